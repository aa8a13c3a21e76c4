"""An approximate resolution analysis of a joint model: which data fix which degrees.

At each place and in each direction, a harmonic is treated as a single unknown with the prior
variance v. A data set measures it with the weight w, and adds a false field of variance u. The
set's effective weight, and its share of the model, are then

    t = w / (1 + w u)        share = t v / (1 + v sum_sets t)

The shares of all the sets add up to the diagonal of the resolution matrix.
"""

from typing import NamedTuple

import numpy as np

from jaxmag.arrays import Array, total
from jaxmag.observations.information import Information

# The weights and the leverages depend on each other, so they are iterated this many times. Too few
# sweeps would leave the information of sparse data overstated.
_SWEEPS = 6


class Resolution(NamedTuple):
    """Means over places and directions, each as [data set, group of degrees].

    `shares` are the fractions of the model's posterior inverse variance that come from each set,
    and the rest comes from the prior. The estimate of a false coefficient has the variance `noise`,
    plus `gain` times the variance of the true one. `by_place` is the share of all the sets
    together, as [place, group].
    """

    shares: Array
    noise: Array
    gain: Array
    by_place: Array


def resolve(
    information: list[Information], sizes: Array, crust: Array, false_variances: Array
) -> Resolution:
    """The resolution of groups of `sizes` coefficients.

    `crust` [group] or [place, 1, group] and `false_variances` [set, group] are the prior variances
    of the crust and of the false fields. Sparse data tell less than their density says, since the
    degrees alias. So each set's weights are lowered by its leverage at each place (Sollich 1999).
    """
    kept = [np.ones(len(of_set.number)) for of_set in information]
    for _ in range(_SWEEPS):
        weights = [
            of_set.density * k[:, None, None] for of_set, k in zip(information, kept, strict=True)
        ]
        effective = [
            w / (1 + w * variance) for w, variance in zip(weights, false_variances, strict=True)
        ]
        together, by_set = total(effective), []
        for index, (weight, variance) in enumerate(zip(weights, false_variances, strict=True)):
            # The model's variance without this set.
            variance_without = crust / (1 + crust * np.maximum(together - effective[index], 0))
            spread = 1 + weight * (variance_without + variance)
            freedom = (1 - 1 / spread).mean(axis=1) @ sizes
            kept[index] /= kept[index] + freedom / np.maximum(information[index].number, 1e-9)
            by_set.append((variance_without, spread))
    parts = []
    for index, (variance_without, spread) in enumerate(by_set):
        weight, scale = weights[index], (false_variances[index] / spread) ** 2
        share = effective[index] * crust / (1 + crust * together)
        terms = (share, scale * weight * (1 + weight * variance_without), scale * weight**2)
        parts.append([term.mean(axis=(0, 1)) for term in terms])
    shares, noise, gain = np.swapaxes(parts, 0, 1)
    return Resolution(shares, noise, gain, (1 - 1 / (1 + crust * together)).mean(axis=1))
