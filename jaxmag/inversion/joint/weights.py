"""What the weights of a joint model's data sets imply: their information, and a preconditioner."""

from typing import NamedTuple

import numpy as np

from jaxmag.arrays import Array, total
from jaxmag.bases.harmonics.basis import Harmonics
from jaxmag.bases.harmonics.preconditioner import (
    HarmonicPreconditioner,
    beyond_blocks,
    blocks_of_rows,
)
from jaxmag.harmonics.band import Band
from jaxmag.harmonics.shells import POINT
from jaxmag.inversion.errors.sigmas import MEDIAN_TO_SIGMA
from jaxmag.inversion.joint.data_sets import DataSet
from jaxmag.inversion.joint.false_head import false_head
from jaxmag.observations.data import Observations
from jaxmag.observations.information import Information, local_information
from jaxmag.solvers.covariance.whitening import Factor


class Weighed(NamedTuple):
    """By data set: its `information`, and the weighted sum of squares of its `signal`, roughly."""

    information: list[Information]
    signal: Array
    preconditioner: HarmonicPreconditioner


def weigh_sets(
    basis: Harmonics,
    sets: tuple[DataSet, ...],
    degrees: Array,
    data: Observations,
    weights: Array,
    whitening: Factor | None,
    shortcuts: bool,
) -> Weighed:
    """Each set's local information at these `degrees`, its signal, and the preconditioner.

    With `whitening`, the weights are those of the whitened rows.
    """
    band, radius_km = Band(basis.lowest, basis.highest), basis.body.reference_radius_km
    datum_weights = weights * (whitening.gains if whitening else 1)
    masks = [data_set.rows(data, radius_km) for data_set in sets]
    pairs = list(zip(sets, masks, strict=True))
    information = [
        local_information(data, datum_weights, mask, radius_km, degrees, data_set.cell)
        for data_set, mask in pairs
    ]
    in_blocks = [_suits_blocks(data_set, basis) for data_set in sets]
    rows = total(mask & used for mask, used in zip(masks, in_blocks, strict=True))
    blocks = blocks_of_rows(band, radius_km, data, weights, rows, whitening)
    if whitening is not None and blocks is not None:
        _calibrate([information[index] for index in np.flatnonzero(in_blocks)], blocks)

    diagonal, false_diagonals, below = np.zeros(band.size), [], band.lowest**2 - 1
    for data_set, of_set, used in zip(sets, information, in_blocks, strict=True):
        whole = np.array(of_set.diagonal(1, band.highest))
        whole[Band(1, data_set.top_degree).size :] = 0
        of_set.density[..., degrees > data_set.top_degree] = 0
        if data_set.false_degree:
            false_diagonals.append(whole[: data_set.false_size].copy())
            whole[: data_set.false_size] = 0
        diagonal += beyond_blocks(whole[below:], band) if used else whole[below:]
    heads = tuple(
        false_head(data_set.false_degree, radius_km, data, datum_weights, mask, shortcuts)
        for data_set, mask in pairs
        if data_set.false_degree
    )
    return Weighed(
        information,
        np.array([_signal(data.values[mask], weights[mask]) for mask in masks]),
        HarmonicPreconditioner(band.lowest, blocks, diagonal, tuple(false_diagonals), heads),
    )


def _signal(values: Array, weights: Array) -> float:
    """The weighted sum of squares of the values, less what their noise would give.

    Sigmas that are yet to be estimated include the signal, so at least half of the sum is kept.
    """
    largest = 4 * MEDIAN_TO_SIGMA * np.median(np.abs(values))
    squares = float(weights @ np.minimum(values**2, largest**2 or np.inf))
    return max(squares - len(values), squares / 2)


def _suits_blocks(data_set: DataSet, basis: Harmonics) -> bool:
    is_plain = data_set.cell == POINT and data_set.top_degree == basis.highest
    return data_set.is_in_orbit and is_plain and not data_set.false_degree


def _calibrate(information: list[Information], blocks: Array) -> None:
    """Scale the information in place, so that by degree it matches the zonal blocks.

    Whitening weighs each wavelength differently, and only the blocks account for that.
    """
    n, diagonal, degrees = (
        np.arange(len(blocks)),
        np.einsum("mnn->mn", blocks),
        information[0].degrees,
    )
    by_degree = (2 * diagonal.sum(axis=0) - diagonal[0]) / (2 * n + 1)
    within = np.minimum(degrees, n[-1])
    local = total(found.density.mean(axis=(0, 1)) for found in information)
    ratio = np.interp(within, n[1:], np.log(by_degree[1:] + 1e-300))
    ratio -= np.interp(within, degrees, np.log(local + 1e-300))
    for found in information:
        found.density[...] *= np.exp(ratio)
