"""The size of the crust's short wavelengths, place by place.

Over old continents they have many times the power that they have over the oceans. One spectrum
for the globe would damp the first too hard, and leave the noise in the second.
"""

from functools import cached_property

import numpy as np

from jaxmag.arrays import Array, to_device
from jaxmag.bases.harmonics import Harmonics
from jaxmag.geometry.bodies import Body
from jaxmag.geometry.grids import surface_grid
from jaxmag.harmonics.gauss import vector_order
from jaxmag.observations.information import PLACES
from jaxmag.solvers.extra_terms import WithTerms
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
    """The prior's inverse variance at a place is the spectrum's times 1 - part + part / level.

    `factors` are the spectrum's inverse standard deviations, of the basis and then of other terms.
    """

    def __init__(self, basis: Harmonics) -> None:
        self._basis, self._n = basis, vector_order(basis.lowest, basis.highest)[1]

    def part(self, n: Array) -> Array:
        """By degree."""
        rise = (n - _FIRST_DEGREE) / (0.6 * max(self._basis.highest, LEAST_DEGREE) - _FIRST_DEGREE)
        return _LARGEST_PART * np.clip(rise, 0, 1)

    def precision(self, levels: Array, n: Array) -> Array:
        """That factor, as [place, degree]."""
        return 1 + self.part(n) * (1 / levels[:, None] - 1)

    def penalty(self, factors: Array, levels: Array) -> tuple[LinearOperator, Array]:
        """The operator whose results are squared, and about the diagonal that this gives."""
        others, (_, place) = len(factors) - len(self._n), self._sampling
        part = np.pad(self.part(self._n), (0, others))
        local: LinearOperator = Chain(self._whitened(factors), Scaled(levels[place] ** -0.5))
        parts = (
            Scaled(factors * np.sqrt(1 - part)),
            WithTerms(local, None, others) if others else local,
        )
        diagonal = factors**2 * (1 + part * (np.mean(1 / levels) - 1))
        return Stacked(parts, (len(factors), len(place))), diagonal

    def squares(self, model: Array, factors: Array, levels: Array) -> Array:
        """What each coefficient adds to the penalty, times the spectrum's variance."""
        whitened, place = self._whitened(factors), self._sampling[1]
        slope = apply_adjoint(whitened, np.asarray(apply(whitened, model)) / levels[place])
        return model * (
            model * (1 - self.part(self._n)) + np.asarray(slope) / factors[: len(model)] ** 2
        )

    def estimated(
        self, model: Array, factors: Array, freedom: Array, is_in_use: bool
    ) -> Array | None:
        """From the levels' `freedom` at each place. None if they would be all alike."""
        field = np.asarray(apply(self._whitened(factors), model))
        squares = np.bincount(self._sampling[1], field**2, PLACES.size)
        levels = np.clip((squares + _PULL) / (freedom + _PULL), *_LIMITS)
        excess = np.log(levels) ** 2 - 2 / (freedom + _PULL)
        return levels if is_in_use or freedom @ excess > _LEAST_VARIANCE * freedom.sum() else None

    def _whitened(self, factors: Array) -> LinearOperator:
        """To values whose squares sum to the levels' part of the penalty, where those are 1."""
        n, (field, place) = self._n, self._sampling
        scale = factors[: len(n)] * np.sqrt(self.part(n) * (2 * n + 1) / len(place)) / (n + 1)
        return Chain(Scaled(scale), field)

    @cached_property
    def _sampling(self) -> tuple[LinearOperator, Array]:
        """B_r at even points that are twice as many as the coefficients, and the place of each."""
        from scipy.spatial import KDTree

        basis = self._basis
        sphere = Body.sphere(basis.body.reference_radius_km)
        points = surface_grid(2 * (basis.highest + 1) ** 2, sphere)
        place = KDTree(PLACES.unit_vectors()).query(points.unit_vectors(), workers=-1)[1]
        field = basis.operator(points, "fast", _ACCURACY, radial=True)
        return to_device(Chain(field, OnlyComponent())), place
