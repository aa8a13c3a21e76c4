"""Which lines of a survey are tie lines: the few that run across their neighbours."""

import numpy as np
import pandas as pd

from jaxmag.arrays import Array
from jaxmag.geometry.stations import cells_of_sizes

# The usual heading is that within a square of this many line spacings, which holds about one tie.
_SQUARE = 10.0
# The data of a square have a usual heading if the mean of their doubled angles is this long. Then
# at most a third of them run across it.
_CLEAR_HEADING = 1 / 3


def on_tie_lines(places: Array, line: Array, spacings: Array) -> Array:
    """For data at places [datum, 2] on these numbered lines, with the line spacing around each."""

    def means(values: Array, group: Array) -> Array:
        sums = np.bincount(group, values.real) + 1j * np.bincount(group, values.imag)
        return sums[group] / np.bincount(group)[group]

    points = places @ [1, 1j]
    headings = np.exp(1j * np.angle(means((points - means(points, line)) ** 2, line)))
    usual = means(headings, pd.factorize(cells_of_sizes(places, _SQUARE * spacings))[0])
    return means(headings * usual.conj(), line).real < -_CLEAR_HEADING
