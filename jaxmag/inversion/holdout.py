"""Hold-out validation: leaving data out of a fit, to see how well it predicts them.

A point's neighbours along its line predict it too well, so whole lines, tracks or blocks go.
"""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxmag.arrays import Array
from jaxmag.errors import InputError
from jaxmag.geometry.time import SECONDS_PER_DAY
from jaxmag.inversion.record import Findings
from jaxmag.observations.data import Observations
from jaxmag.observations.thinning import joint_codes
from jaxmag.observations.tracks import TRACK_GAP_S, split_tracks
from jaxmag.processes import Processes

_UNITS = ("auto", "lines", "tracks", "blocks", "records")
# Enough blocks that those left out sample all the ground, and few enough that each is a real gap.
_MOST_BLOCKS = 2000
# Sparse data get larger blocks, so that a block holds at least about this many records.
_RECORDS_PER_BLOCK = 4
# But no fewer than this, or a tenth of them would be only one.
_FEWEST_BLOCKS = 20
# The blocks start at this share of the data's extent, which gives more than are wanted.
_FIRST_SIDE = 100
# They then grow by this factor at a time.
_GROWTH = 1.3


class HoldOut(NamedTuple):
    """The data to fit, those `held` out if there are any, and what units those are."""

    kept: Observations
    held: Observations | None
    units: str


def hold_out(
    data: Observations, fraction: float, by: str = "auto", processes: Processes | None = None
) -> HoldOut:
    """With several processes, each keeps its own share of the data and gets all that are held."""
    check_holdout(fraction, by)
    if not fraction:
        return HoldOut(data, None, "")
    # Each process has a part of every track, so only all the data together show the units.
    processes = processes or Processes()
    shares = processes.gather(data)
    whole = Observations.concatenate(shares)
    is_held, units = mark_held_out(whole, fraction, by)
    first = sum(share.size for share in shares[: processes.index])
    kept = data.select(~is_held[first : first + data.size])
    return (
        HoldOut(kept, whole.select(is_held), units) if is_held.any() else HoldOut(data, None, units)
    )


def check_holdout(fraction: float, by: str) -> None:
    """Refuse arguments that make no sense."""
    if not 0 <= fraction <= 0.5:
        raise InputError(f"holdout is a share of the data from 0 to 0.5, not {fraction!r}.")
    if by not in _UNITS:
        raise InputError(f"holdout_by must be one of {_UNITS}, not {by!r}.")


def mark_held_out(data: Observations, fraction: float, by: str) -> tuple[Array, str]:
    """By datum, whether it is in that share of its platform's units. And what the units are."""
    if by == "records":
        order = np.random.default_rng(0).permutation(data.records)
        if _surround_the_planet(data.positions.unit_vectors()):
            # Several processes may share such data, and then join them in another order.
            points = data.positions
            by_place = np.lexsort(
                (data.mjd2000, points.radius_km, points.longitude, points.latitude)
            )
            order[by_place] = order.copy()
        return (order < round(fraction * data.records))[data.record], by
    is_held, names = np.zeros(data.records, bool), []
    for platform in np.unique(data.platform):
        records = np.flatnonzero(data.platform == platform)
        name, unit = _units(data, records, by, 1 / fraction)
        is_held[records] = np.floor((unit + 1) * fraction + 0.5) > np.floor(unit * fraction + 0.5)
        names.append(name)
    return is_held[data.record], " and ".join(dict.fromkeys(names))


def score(
    split: HoldOut,
    residuals_of: Callable[[Observations], Array],
    judge: Callable[[Observations, Array, str], Findings] = lambda *held: Findings(),
) -> Findings:
    """By platform, the rms of the held data and of their residuals, which are NaN if unknown.

    `judge` adds the method's own word, as `Plan.judge_held_out` does.
    """
    if split.held is None:
        nothing = f"--holdout left nothing out: the data have too few {split.units}."
        return Findings(warnings=[nothing] if split.units else [])
    residuals = residuals_of(split.held)
    is_known, notes = ~np.isnan(residuals), []
    if not is_known.all():
        notes.append(f"{np.sum(~is_known):,} of the data left out lie outside the model.")
    if not is_known.any():
        return Findings(notes=notes)
    held, residuals = split.held.select(is_known), residuals[is_known]
    squares = pd.DataFrame({"data_rms_nt": held.values**2, "rms_nt": residuals**2})
    groups = squares.groupby(np.array(held.platform_names)[held.platform[held.record]])
    table = (groups.mean() ** 0.5).assign(count=groups.size())
    rows = table.rename_axis("platform").reset_index().to_dict("records")
    notes += [
        f"Left out by {split.units}, {row['platform'] or 'data'}: {row['count']:,} data of "
        f"{row['data_rms_nt']:.3g} nT rms are predicted to {row['rms_nt']:.3g} nT."
        for row in rows
    ]
    summary = {"holdout": rows, "holdout_by": split.units}
    findings = Findings(notes=notes, summary=summary, held_out=held.updated(values=residuals))
    return findings + judge(held, residuals, split.units)


def _units(data: Observations, records: Array, by: str, fewest: float) -> tuple[str, Array]:
    """The first kind of unit that these records have enough of, and each record's number."""
    for name, numbered in (("lines", _lines), ("tracks", _tracks)):
        if by in (name, "auto"):
            unit = numbered(data, records)
            if unit is not None and (by == name or unit.max() + 1 >= fewest):
                return name, unit
            if by == name:
                column = "line" if name == "lines" else "time"
                raise InputError(f"--holdout-by {by} needs a {column} for every record.")
    return "blocks", _blocks(data, records)


def _lines(data: Observations, records: Array) -> Array | None:
    """In the order of their labels, which is usually that across the survey."""
    codes = data.line_codes()[records]
    if codes.min() < 0:
        return None

    def natural(code: int) -> list[str | int]:
        pieces = re.split(r"(\d+)", data.line_names[code])
        return [int(piece) if number % 2 else piece for number, piece in enumerate(pieces)]

    used, rank = sorted(pd.unique(codes), key=natural), np.zeros(len(data.line_names), int)
    rank[used] = np.arange(len(used))
    return rank[codes]


def _tracks(data: Observations, records: Array) -> Array | None:
    """A region cuts orbits into passes. Around the whole globe they are cut into halves."""
    days = data.mjd2000[records]
    if np.isnan(days).any():
        return None
    order, unit = np.argsort(days), np.zeros(len(records), int)
    positions = data.positions[records[order]]
    unit[order] = split_tracks(
        days[order],
        TRACK_GAP_S / SECONDS_PER_DAY,
        run=np.zeros(len(records)),
        latitude=positions.latitude,
        ends_at_turns=np.full(len(records), _surround_the_planet(positions.unit_vectors())),
    )
    return unit


def _blocks(data: Observations, records: Array) -> Array:
    """Squares in the plane of a region, or cubes around the globe, numbered at random."""
    places = data.positions[records].unit_vectors()
    if not (is_global := _surround_the_planet(places)):
        places = places @ np.linalg.eigh(np.cov(places.T, bias=True))[1][:, 1:]
    places -= places.min(axis=0)
    side = places.max() / _FIRST_SIDE + 1e-12
    wanted = min(_MOST_BLOCKS, max(len(records) // _RECORDS_PER_BLOCK, _FEWEST_BLOCKS))
    while (block := joint_codes(*np.floor(places / side).T)).max() >= wanted:
        side *= _GROWTH
    if is_global:
        # By place and not by first record, which would depend on the number of processes.
        cubes = np.floor(places / side) @ (2.0 * _FIRST_SIDE) ** np.arange(3)
        block = np.unique(cubes, return_inverse=True)[1]
    return np.random.default_rng(0).permutation(block.max() + 1)[block]


def _surround_the_planet(unit_vectors: Array) -> bool:
    """No hemisphere, and so no cap, has points in all eight octants."""
    return bool(np.bincount((unit_vectors > 0) @ np.array([1, 2, 4]), minlength=8).all())
