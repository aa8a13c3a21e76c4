"""Any model's field on a regular grid."""

from typing import Any

import numpy as np

from jaxmag.arrays import Array
from jaxmag.bases.model import FieldModel, Model, field_options, is_of_survey
from jaxmag.errors import InputError
from jaxmag.geometry.grids import regular_axes
from jaxmag.geometry.positions import Positions
from jaxmag.memory import require_memory


def field_grid(
    model: FieldModel, altitude_km: float, spacing: float, is_masked: bool = True
) -> tuple[Positions, Array]:
    """The nodes and the field [latitude, longitude, component] on a sphere.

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
    nodes = Positions(latitude=latitude[:, None], longitude=longitude[None], radius_km=radius_km)
    if isinstance(model, Model):
        return nodes, field_where_held(model, nodes, is_masked, np.ones(nodes.shape, bool))
    return nodes, np.asarray(
        model.grid(latitude=latitude, longitude=longitude, radius_km=radius_km)
    )


def field_where_held(model: FieldModel, nodes: Positions, is_masked: bool, wanted: Array) -> Array:
    """The field at the `wanted` nodes at which the model is valid, and NaN at the others.

    A model is not valid outside its region or, with `is_masked`, far from a survey's data.
    """
    if isinstance(model, Model):
        basis: Any = model.basis
        if not (wanted := wanted & basis.covers(nodes)).any():
            raise InputError(f"No node of this grid lies in the model's cone, {basis.extent()}.")
        if is_masked and is_of_survey(model):
            wanted &= basis.is_near_data(nodes)
    if not wanted.any():
        raise InputError("No node of this grid is on the map and near the data. See --no-mask.")
    field = np.full((*nodes.shape, 3), np.nan)
    field[wanted] = model.field(nodes[wanted], **field_options(model))
    return field
