"""Observations to and from a pandas table with one record a row."""

import numpy as np
import pandas as pd

from jaxmag.arrays import Array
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
    )


def to_frame(data: Observations) -> pd.DataFrame:
    """In jaxmag's columns, less those that are empty."""

    def by_record(values: Array) -> Array:
        table = np.full((len(COMPONENTS), data.records), np.nan)
        table[data.component, data.record] = values
        return table

    columns = {"mjd2000": data.mjd2000}
    columns |= {name: getattr(data.positions, name) for name in COORDINATE_LIMITS}
    for name in COORDINATE_LIMITS:
        second = getattr(data.sites, name)[data.second_site]
        columns[f"{name}_2"] = np.where(data.second_site >= 0, second, np.nan)
    columns |= zip(COMPONENTS, by_record(data.values), strict=True)
    sigma = by_record(data.sigma)
    shared = np.fmax.reduce(sigma)
    if np.array_equal(shared[data.record], data.sigma, equal_nan=True):
        columns["sigma"] = shared
    else:
        columns |= zip((f"sigma_{name}" for name in COMPONENTS), sigma, strict=True)
    columns["qd_latitude"] = data.qd_latitude
    frame = pd.DataFrame({n: c for n, c in columns.items() if not np.isnan(c).all()}, copy=False)
    if data.line is not None:
        names = pd.Index(dict.fromkeys([*data.line_names, ""]))
        codes = np.where(data.line < 0, names.get_loc(""), data.line)
        frame.insert(int("mjd2000" in frame), "line", pd.Categorical.from_codes(codes, names))
    if any(data.platform_names):
        labels = pd.Categorical.from_codes(data.platform, categories=pd.Index(data.platform_names))
        frame.insert(int("mjd2000" in frame), "platform", labels)
    return frame
