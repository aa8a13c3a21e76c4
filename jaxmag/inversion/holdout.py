"""Leaving data out of a fit, to see how well it predicts them.

A point's neighbours along its line predict it too well, so whole lines, tracks or blocks go.
"""

import re

import numpy as np
import pandas as pd

from jaxmag.arrays import Array
from jaxmag.errors import InputError
from jaxmag.observations.data import Observations
from jaxmag.observations.thinning import joint_codes

_TRACK_GAP_DAYS = 300 / 86_400
_BLOCKS, _RECORDS_PER_BLOCK = 2000, 4


def held_out(
    data: Observations, fraction: float, by: str = "auto"
) -> tuple[Observations, Observations | None, str]:
    """The data less that share of their units, those units if there are any, and their names."""
    if not fraction:
        return data, None, ""
    is_held, names = np.zeros(data.records, bool), []
    if by == "records":
        order = np.random.default_rng(0).permutation(data.records)
        is_held, names = order < round(fraction * data.records), [by]
    else:
        for platform in np.unique(data.platform):
            own = np.flatnonzero(data.platform == platform)
            name, unit = _units(data, own, by, 1 / fraction)
            is_held[own] = np.floor((unit + 1) * fraction + 0.5) > np.floor(unit * fraction + 0.5)
            names.append(name)
    rows = is_held[data.record]
    if not rows.any():
        return data, None, ""
    return data.select(~rows), data.select(rows), " and ".join(dict.fromkeys(names))


def _units(data: Observations, own: Array, by: str, fewest: float) -> tuple[str, Array]:
    """The first kind of unit that these records have enough of, and each record's number."""
    for name, numbered in (("lines", _lines), ("tracks", _tracks)):
        if by in (name, "auto"):
            unit = numbered(data, own)
            if unit is not None and (by == name or unit.max() + 1 >= fewest):
                return name, unit
            if by == name:
                column = "line" if name == "lines" else "time"
                raise InputError(f"--holdout-by {by} needs a {column} for every record.")
    return "blocks", _blocks(data, own)


def _lines(data: Observations, own: Array) -> Array | None:
    """In the order of their labels, which is usually that across the survey."""
    codes = data.line_codes()[own]
    if codes.min() < 0:
        return None

    def natural(code: int) -> list[str | int]:
        pieces = re.split(r"(\d+)", data.line_names[code])
        return [int(piece) if number % 2 else piece for number, piece in enumerate(pieces)]

    used, rank = sorted(pd.unique(codes), key=natural), np.zeros(len(data.line_names), int)
    rank[used] = np.arange(len(used))
    return rank[codes]


def _tracks(data: Observations, own: Array) -> Array | None:
    days = data.mjd2000[own]
    if np.isnan(days).any():
        return None
    order, unit = np.argsort(days), np.zeros(len(own), int)
    unit[order[1:]] = np.cumsum(np.diff(days[order]) > _TRACK_GAP_DAYS)
    return unit


def _blocks(data: Observations, own: Array) -> Array:
    """Numbered at random."""
    places = data.positions[own].unit_vectors()
    places = places @ np.linalg.eigh(np.cov(places.T, bias=True))[1][:, 1:]
    places -= places.min(axis=0)
    side, wanted = places.max() / 100 + 1e-12, min(_BLOCKS, max(len(own) // _RECORDS_PER_BLOCK, 20))
    while (block := joint_codes(*np.floor(places / side).T)).max() >= wanted:
        side *= 1.3
    return np.random.default_rng(0).permutation(block.max() + 1)[block]


def holdout_table(held: Observations, residuals: Array) -> pd.DataFrame:
    """By platform: the count, rms and rms misfit of data that the fit did not see."""
    squares = pd.DataFrame({"data_rms_nt": held.values**2, "rms_nt": residuals**2})
    groups = squares.groupby(np.array(held.platform_names)[held.platform[held.record]])
    return (groups.mean() ** 0.5).assign(count=groups.size()).rename_axis("platform").reset_index()
