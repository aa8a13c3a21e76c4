"""The size of the crust's short wavelengths, place by place on the planet's own surface.

Over old continents they have many times the power that they have over the oceans. One spectrum
for the globe would damp the first too hard, and leave the noise in the second.
"""

from functools import cached_property

import numpy as np

from jaxmag.arrays import Array, to_device
from jaxmag.bases.harmonics.basis import Harmonics
from jaxmag.geometry.grids import surface_grid
from jaxmag.harmonics.gauss import vector_order
from jaxmag.observations.information import PLACES, by_coefficient
from jaxmag.solvers.linear.extra_terms import WithTerms
from jaxmag.solvers.operators import (
    Chain,
    LinearOperator,
    OnlyComponent,
    Scaled,
    Stacked,
    apply,
    apply_adjoint,
)

# Below this degree a place holds too few coefficients to tell its level.
LEAST_DEGREE = 240
# The levels take over the prior from this degree on, and hold this much of it at the most.
_FIRST_DEGREE, _LARGEST_PART = 60, 0.97
# Each level is drawn to 1 by this many degrees of freedom, and kept within these limits.
_PULL, _LIMITS = 5.0, (0.05, 100.0)
# Levels are used once their logarithms have this much more variance than chance gives.
_LEAST_VARIANCE = 0.2
_ACCURACY = 1e-4


class LocalLevels:
    """A part of each degree is held to the spectrum times a level, at each place on the surface.

    `degrees` stand for groups of `sizes` coefficients. `factors` are the spectrum's inverse
    standard deviations, of the basis's parameters and then of any others.
    """

    def __init__(self, basis: Harmonics, degrees: Array, sizes: Array) -> None:
        self._basis, self._degrees, self._sizes = basis, degrees, sizes
        ratio = basis.body.reference_radius_km / basis.body.surface_radius_km(PLACES.latitude)
        self._at_surface = self._part(degrees) * ratio[:, None] ** (2 * degrees + 4)

    def precision(self, levels: Array) -> Array:
        """The prior's inverse variance over the spectrum's, as [place, group]."""
        return 1 - self._part(self._degrees) + self._at_surface / levels[:, None]

    def penalty(self, factors: Array, levels: Array) -> tuple[LinearOperator, Array]:
        """The operator whose results are squared, and about the diagonal that this gives."""
        basis, others, place = self._basis, len(factors) - len(self._n), self._sampling[1]
        rest = Scaled(factors * np.sqrt(1 - np.pad(self._part(self._n), (0, others))))
        local: LinearOperator = Chain(self._whitened(factors), Scaled(levels[place] ** -0.5))
        local = WithTerms(local, None, others) if others else local
        mean = by_coefficient(
            self.precision(levels)[:, None], self._degrees, basis.lowest, basis.highest
        )
        diagonal = factors**2 * np.pad(mean, (0, others), constant_values=1)
        return Stacked((rest, local), (len(factors), len(place))), diagonal

    def squares(self, model: Array, factors: Array, levels: Array) -> Array:
        """What each coefficient adds to the penalty, times the spectrum's variance."""
        whitened, place = self._whitened(factors), self._sampling[1]
        slope = np.asarray(
            apply_adjoint(whitened, np.asarray(apply(whitened, model)) / levels[place])
        )
        return model * (model * (1 - self._part(self._n)) + slope / factors[: len(model)] ** 2)

    def estimated(
        self, model: Array, factors: Array, shares: Array, levels: Array | None
    ) -> tuple[Array | None, float]:
        """The next levels and the rms move of their logarithms, or None if the globe is all alike.

        `shares` [place, group] are the data's of the model.
        """
        field = np.asarray(apply(self._whitened(factors), model))
        squares = np.bincount(self._sampling[1], field**2, PLACES.size) + _PULL

        def freedom(held: Array) -> Array:
            return (shares * held) @ self._sizes / PLACES.size + _PULL

        if levels is None:
            expected, local = freedom(self._at_surface), freedom(self._part(self._degrees))
            excess = np.log(squares / expected) ** 2 - 2 / local
            if np.average(excess, weights=local) < _LEAST_VARIANCE:
                return None, 0.0
        else:
            local = freedom(self._at_surface / levels[:, None] / self.precision(levels))
        fresh = np.clip(squares / local, *_LIMITS)
        change = np.log(fresh if levels is None else fresh / levels)
        return fresh, float(np.sqrt(np.average(change**2, weights=local)))

    def _part(self, n: Array) -> Array:
        rise = (n - _FIRST_DEGREE) / (0.6 * max(self._basis.highest, LEAST_DEGREE) - _FIRST_DEGREE)
        return _LARGEST_PART * np.clip(rise, 0, 1)

    def _whitened(self, factors: Array) -> LinearOperator:
        """To values whose squares sum to the levels' part of the penalty, where those are 1."""
        n, (field, place) = self._n, self._sampling
        scale = factors[: len(n)] * np.sqrt(self._part(n) * (2 * n + 1) / len(place)) / (n + 1)
        return Chain(Scaled(scale), field)

    @cached_property
    def _n(self) -> Array:
        return vector_order(self._basis.lowest, self._basis.highest)[1]

    @cached_property
    def _sampling(self) -> tuple[LinearOperator, Array]:
        """B_r at even points that are twice as many as the coefficients, and the place of each."""
        from scipy.spatial import KDTree

        points = surface_grid(2 * (self._basis.highest + 1) ** 2, self._basis.body)
        place = KDTree(PLACES.unit_vectors()).query(points.unit_vectors(), workers=-1)[1]
        field = self._basis.operator(points, "fast", _ACCURACY, radial=True)
        return to_device(Chain(field, OnlyComponent())), place
