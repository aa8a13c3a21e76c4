"""Observations from a pandas table with one record a row."""

import numpy as np
import pandas as pd

from jaxmag.geometry.positions import COORDINATE_LIMITS, Positions
from jaxmag.observations.data import COMPONENTS, Observations


def positions_of(frame: pd.DataFrame, suffix: str = "") -> Positions:
    """The table's positions, or with "_2" its second ones, which default to the first."""
    columns = {name: frame[name + suffix] for name in COORDINATE_LIMITS}
    if suffix:
        columns = {name: column.fillna(frame[name]) for name, column in columns.items()}
    return Positions(**{name: column.to_numpy() for name, column in columns.items()})


def from_frame(frame: pd.DataFrame) -> Observations:
    """From jaxmag's columns. Records with no measurement are left out."""
    measured = [name for name in COMPONENTS if name in frame]
    if not (has_value := frame[measured].notna().any(axis=1)).all() and has_value.any():
        frame = frame[has_value]
    shared = frame.get("sigma", pd.Series(np.nan, frame.index))
    is_difference = frame["latitude_2"].notna().to_numpy() if "latitude_2" in frame else np.False_
    return Observations.from_columns(
        positions_of(frame),
        **{name: frame[name].to_numpy() for name in measured},
        sigma={
            name: frame.get(f"sigma_{name}", shared).fillna(shared).to_numpy() for name in measured
        },
        second=positions_of(frame, "_2") if is_difference.any() else None,
        is_difference=is_difference,
        mjd2000=frame.get("mjd2000", np.nan),
        qd_latitude=frame.get("qd_latitude", np.nan),
        platform=pd.Categorical(frame["platform"]) if "platform" in frame else "",
        line=pd.Categorical(frame["line"]) if "line" in frame else "",
        clearance_km=frame["clearance_m"].to_numpy() / 1000 if "clearance_m" in frame else None,
    )
