"""What the weights of a joint model's data sets imply: their information, and a preconditioner."""

from typing import NamedTuple

import numpy as np

from jaxmag.arrays import Array, total
from jaxmag.bases.dense_rows import design_matrix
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
from jaxmag.observations.data import Observations
from jaxmag.observations.information import Information, local_information, thinned
from jaxmag.solvers.covariance.whitening import Factor

_HEAD_DEGREE, _HEAD_RECORDS = 24, 12_000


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
) -> Weighed:
    """At these `degrees`. The weights are those of the rows of any `whitening`."""
    band, radius_km = Band(basis.lowest, basis.highest), basis.body.reference_radius_km
    held = weights * (whitening.gains if whitening else 1)
    marks = [own.rows(data, radius_km) for own in sets]
    pairs = list(zip(sets, marks, strict=True))
    information = [
        local_information(data, held, mark, radius_km, degrees, own.cell) for own, mark in pairs
    ]
    in_blocks = [_suits_blocks(own, basis) for own in sets]
    rows = total(mark & used for mark, used in zip(marks, in_blocks, strict=True))
    blocks = blocks_of_rows(band, radius_km, data, weights, rows, whitening)
    if whitening is not None and blocks is not None:
        _calibrate([information[index] for index in np.flatnonzero(in_blocks)], blocks)

    diagonal, of_false, below = np.zeros(band.size), [], band.lowest**2 - 1
    for own, found, used in zip(sets, information, in_blocks, strict=True):
        whole = np.array(found.diagonal(1, band.highest))
        whole[Band(1, own.top_degree).size :] = 0
        found.density[..., degrees > own.top_degree] = 0
        if own.false_degree:
            of_false.append(whole[: own.false_size].copy())
            whole[: own.false_size] = 0
        diagonal += beyond_blocks(whole[below:], band) if used else whole[below:]
    heads = tuple(_head(basis, own, data, held, mark) for own, mark in pairs if own.false_degree)
    return Weighed(
        information,
        np.array([_signal(data.values[mark], weights[mark]) for mark in marks]),
        HarmonicPreconditioner(band.lowest, blocks, diagonal, tuple(of_false), heads),
    )


def _signal(values: Array, weights: Array) -> float:
    """Sigmas that are yet to be estimated hold the signal too, so at least half counts."""
    largest = 4 * MEDIAN_TO_SIGMA * np.median(np.abs(values))
    squares = float(weights @ np.minimum(values**2, largest**2 or np.inf))
    return max(squares - len(values), squares / 2)


def _suits_blocks(own: DataSet, basis: Harmonics) -> bool:
    is_plain = own.cell == POINT and own.top_degree == basis.highest
    return own.is_in_orbit and is_plain and not own.false_degree


def _calibrate(information: list[Information], blocks: Array) -> None:
    """Whitening weighs each wavelength differently, which only the blocks know."""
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


def _head(basis: Harmonics, own: DataSet, data: Observations, weights: Array, rows: Array) -> Array:
    """The normal matrix of a false field's lowest degrees, from a sample."""
    lowest = Harmonics(1, min(own.false_degree, _HEAD_DEGREE), body=basis.body)
    sample, weights, _ = thinned(data, weights, rows, _HEAD_RECORDS)
    design = np.asarray(design_matrix(lowest, sample.sites, sample.rows()))
    return design.T @ (design * weights[:, None])
