"""The nodes of a regular grid, and which of them a model holds at."""

from typing import Any

import numpy as np

from jaxmag.arrays import Array
from jaxmag.bases.model import FieldModel, Model, is_of_survey
from jaxmag.errors import InputError
from jaxmag.geometry.grids import regular_axes
from jaxmag.geometry.positions import Positions
from jaxmag.memory import require_memory


def sphere_nodes(model: FieldModel, altitude_km: float, spacing: float) -> Positions:
    """As [latitude, longitude]. A regional model gets the grid around its region."""
    radius_km = model.reference_radius_km + altitude_km
    if not 0.4 < radius_km / model.reference_radius_km < 15:
        raise InputError(f"An altitude of {altitude_km:g} km is out of range. Is it in metres?")
    latitude, longitude = regular_axes(spacing)
    cap = model.basis.cap if isinstance(model, Model) else None
    if cap is not None:
        latitude, longitude = cap.crop(latitude, longitude)
    require_memory(300 * len(latitude) * len(longitude), "This grid", "Use a wider spacing.")
    return Positions(latitude=latitude[:, None], longitude=longitude[None], radius_km=radius_km)


def valid_nodes(
    model: FieldModel, nodes: Positions, is_masked: bool, is_placed: Array, heights: Any
) -> tuple[Array, list[str]]:
    """The placed nodes at which the model holds, and sentences that count the surprising gaps.

    A model does not hold outside its region, too near its sources or, with `is_masked`, far from a
    survey's data. `heights` are NaN at the nodes of a draped map that have no ground.
    """
    basis: Any = model.basis if isinstance(model, Model) else None
    wanted, has_ground = np.array(is_placed), np.isfinite(heights)
    is_clear = wanted if basis is None else wanted & basis.covers(nodes)
    if basis is not None and basis.cap is not None:
        wanted &= is_clear
        # Only the nodes that are not covered can be outside.
        unsure = is_placed & ~is_clear
        wanted[unsure] = basis.cap.contains(nodes[unsure].latitude, nodes[unsure].longitude)
        if not (is_clear | wanted & ~has_ground).any():
            raise InputError(f"No node of this grid lies in the model's cone, {basis.extent()}.")
    if is_masked and is_of_survey(model):
        wanted &= basis.is_near_data(nodes)
    gaps = {
        "lie outside the terrain grid or in its gaps": wanted & ~has_ground,
        "lie below the sources, or too near them": wanted & has_ground & ~is_clear,
    }
    sentences = [
        f"{is_gap.sum():,} of {wanted.sum():,} nodes {cause}, and have no value."
        for cause, is_gap in gaps.items()
        if is_gap.any()
    ]
    if not (is_valid := wanted & has_ground & is_clear).any():
        nothing = "No node of this grid is on the map and near the data. See --no-mask."
        raise InputError(" ".join(sentences) or nothing)
    return is_valid, sentences
