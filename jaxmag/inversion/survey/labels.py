"""Separate lines that share a label, as those of merged surveys or of several days often do."""

from dataclasses import replace

import numpy as np
import pandas as pd

from jaxmag.arrays import Array
from jaxmag.observations.data import Observations
from jaxmag.observations.thinning import joint_codes

# A line's heading is taken over this many records, and a shorter piece is no line.
_HEADING_RECORDS = 8
# Those records lie in a row if their ends are at least this share of their path apart.
_STRAIGHT = 0.8
# Another line begins at least this many steps to the side of the last, or behind its end.
_STEPS_ASIDE = 3.0
# Across a gap, a line may also wander to the side by this share of the gap's length.
_WANDER = 0.2


def with_lines_apart(data: Observations, is_low: Array) -> tuple[Observations, list[str]]:
    """The data with a label for each line, and the labels that were shared.

    The second line that was labelled "7" becomes "7 (2)".
    """
    records = np.flatnonzero(is_low & (data.line_codes() >= 0))
    if len(records) <= 2 * _HEADING_RECORDS:
        return data, []
    codes = data.line_codes().astype(np.int32)
    label = joint_codes(data.platform[records], codes[records])
    order = np.argsort(label, kind="stable")
    records, label = records[order], label[order]
    begins = np.zeros(len(records), int)
    begins[_line_ends(data.positions[records].cartesian(), label) + 1] = 1
    if not begins.any():
        return data, []
    piece = pd.Series(begins).groupby(label).cumsum().to_numpy()
    later, piece = records[piece > 0], piece[piece > 0]
    number = joint_codes(codes[later], piece)
    first = np.unique(number, return_index=True)[1]
    shared = [data.line_names[code] for code in codes[later[first]]]
    added = [f"{name} ({count + 1})" for name, count in zip(shared, piece[first], strict=True)]
    names = pd.Index([*data.line_names, *added], object).unique()
    codes[later] = names.get_indexer(added)[number]
    return replace(data, line=codes, line_names=tuple(names)), [*dict.fromkeys(shared)]


def _line_ends(places: Array, label: Array) -> Array:
    """The records after which their label goes on along another line."""
    count, steps = _HEADING_RECORDS, np.linalg.norm(np.diff(places, axis=0), axis=1)
    path, last = np.append(0, np.cumsum(steps)), np.arange(count, len(steps) - count)
    usual = (path[last] - path[last - count]) / count
    is_jump = (steps[last] > _STEPS_ASIDE * usual) & (
        label[last - count] == label[last + count + 1]
    )
    last, usual = last[is_jump & (usual > 0)], usual[is_jump & (usual > 0)]

    def heading(first: Array) -> Array:
        """Its length is 1 for a straight row, and less for any other."""
        length = path[first + count] - path[first] + 1e-12
        return (places[first + count] - places[first]) / length[:, None]

    before, after, jump = heading(last - count), heading(last + 1), places[last + 1] - places[last]
    are_rows = np.linalg.norm([before, after], axis=2).min(axis=0) > _STRAIGHT
    ahead, aside = np.sum(jump * before, axis=1), np.linalg.norm(np.cross(jump, before), axis=1)
    is_aside = aside > np.maximum(_STEPS_ASIDE * usual, _WANDER * ahead)
    return last[are_rows & (is_aside | (ahead < -count * usual))]
