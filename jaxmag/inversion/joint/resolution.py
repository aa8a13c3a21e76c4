"""Which data fix which degrees, from their local information and the priors."""

from typing import NamedTuple

import numpy as np

from jaxmag.arrays import Array, total
from jaxmag.observations.information import Information

_SWEEPS = 6


class Resolution(NamedTuple):
    """Means over places and directions, each as [data set, group of degrees].

    `shares` are of the model's inverse variance, and the rest is the prior's. The estimate of a
    false coefficient has the variance `noise`, plus `gain` times that of the true one. `by_place`
    has all the sets' share, as [place, group].
    """

    shares: Array
    noise: Array
    gain: Array
    by_place: Array


def resolve(information: list[Information], sizes: Array, crust: Array, false: Array) -> Resolution:
    """For groups of `sizes` coefficients, with the variances `crust` and `false` [set, group].

    The first may be [place, 1, group]. Sparse data tell less than their density says, since the
    degrees alias. So each set's weights are lowered by its leverage at each place (Sollich 1999).
    """
    kept = [np.ones(len(own.number)) for own in information]
    for _ in range(_SWEEPS):
        weights = [own.density * k[:, None, None] for own, k in zip(information, kept, strict=True)]
        telling = [w / (1 + w * variance) for w, variance in zip(weights, false, strict=True)]
        together, found = total(telling), []
        for index, (weight, variance) in enumerate(zip(weights, false, strict=True)):
            # The model's variance without this set.
            unknown = crust / (1 + crust * np.maximum(together - telling[index], 0))
            spread = 1 + weight * (unknown + variance)
            freedom = (1 - 1 / spread).mean(axis=1) @ sizes
            kept[index] /= kept[index] + freedom / np.maximum(information[index].number, 1e-9)
            found.append((unknown, spread))
    parts = []
    for index, (unknown, spread) in enumerate(found):
        weight, scale = weights[index], (false[index] / spread) ** 2
        share = telling[index] * crust / (1 + crust * together)
        terms = (share, scale * weight * (1 + weight * unknown), scale * weight**2)
        parts.append([term.mean(axis=(0, 1)) for term in terms])
    shares, noise, gain = np.swapaxes(parts, 0, 1)
    return Resolution(shares, noise, gain, (1 - 1 / (1 + crust * together)).mean(axis=1))
