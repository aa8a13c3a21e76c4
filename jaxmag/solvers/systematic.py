"""Systematic sampling with unequal chances.

The items' chances are laid end to end, and an item is drawn if it covers one of the marks 0.5,
1.5, 2.5 and so on. So the sample is spread evenly along the items' order, and is repeatable.
"""

import numpy as np

from jaxmag.arrays import Array

# Each round hands the excess of the certain items on to the others. Little is left after this many.
_CAPPING_ROUNDS = 4


def capped_chances(odds: Array, count: float) -> Array:
    """Chances in proportion to `odds`, none above 1, that add up to about `count`."""
    chances = np.array(odds, float)
    for _ in range(_CAPPING_ROUNDS):
        chances *= count / chances.sum()
        np.minimum(chances, 1, out=chances)
    return chances


def systematic_sample(chances: Array) -> Array:
    """The indices of the items that are drawn, given each one's chance from 0 to 1."""
    ends = np.cumsum(chances)
    return np.searchsorted(ends, np.arange(int(ends[-1] + 0.5)) + 0.5)
