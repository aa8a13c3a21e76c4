"""Results in the local metres that their data came in."""

from typing import Any

import pandas as pd

from jaxmag.geometry.bodies import body_of_radius

LOCAL_COLUMNS = ("x_m", "y_m")
# To a tenth of a millimetre, which gives back the user's own numbers and not the rounding errors.
_DECIMALS = 4


def with_local_metres(records: pd.DataFrame, crs: Any, radius_km: float) -> pd.DataFrame:
    """The records with the columns x_m and y_m, if `crs` is a system of local metres."""
    if crs is None or not len(records):
        return records
    # pyproj is slow to load.
    from jaxmag.geometry.map_frame import MapFrame, map_text
    from jaxmag.geometry.projections import is_local
    from jaxmag.observations.frames import positions_of

    if not is_local(crs):
        return records
    places = MapFrame(body_of_radius(radius_km), map_text(crs)).places(positions_of(records))
    return records.assign(**dict(zip(LOCAL_COLUMNS, places.round(_DECIMALS).T + 0.0, strict=False)))
