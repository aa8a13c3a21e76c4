"""Any model's field on a regular grid."""

import numpy as np

from jaxmag.arrays import Array
from jaxmag.bases.model import FieldModel, Model
from jaxmag.errors import InputError
from jaxmag.geometry.grids import regular_axes
from jaxmag.geometry.positions import Positions
from jaxmag.memory import require_memory


def field_grid(model: FieldModel, altitude_km: float, spacing: float) -> tuple[Array, Array, Array]:
    """Latitudes, longitudes and the field [latitude, longitude, component] on a sphere.

    A regional model gets the grid around its region, with NaN outside it.
    """
    radius_km = model.reference_radius_km + altitude_km
    if not 0.4 < radius_km / model.reference_radius_km < 15:
        raise InputError(f"An altitude of {altitude_km:g} km is out of range. Is it in metres?")
    latitude, longitude = regular_axes(spacing)
    cap = model.basis.cap if isinstance(model, Model) else None
    if cap is not None:
        latitude, longitude = cap.crop(latitude, longitude)
    require_memory(300 * len(latitude) * len(longitude), "This grid", "Use a wider spacing.")
    if not isinstance(model, Model):
        field = model.grid(latitude=latitude, longitude=longitude, radius_km=radius_km)
        return latitude, longitude, np.asarray(field)
    nodes = Positions(latitude=latitude[:, None], longitude=longitude[None], radius_km=radius_km)
    if not (inside := model.basis.covers(nodes)).any():
        raise InputError(f"No node of this grid lies in the model's cone, {model.basis.extent()}.")
    field = np.full((*nodes.shape, 3), np.nan)
    field[inside] = model.field(nodes[inside])
    return latitude, longitude, field
