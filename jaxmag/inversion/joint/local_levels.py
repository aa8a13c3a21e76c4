"""A prior variance for the crust's short wavelengths that varies from place to place.

Over old continents they have many times the power that they have over the oceans. One spectrum for
the globe would damp the continents too hard, and leave noise in the oceans. So a fraction p(n) of
each degree's penalty is summed over the planet's surface, and divided by a local level:

    penalty = sum_k (1 - p) (g_k / s_k)^2 + sum_points u^2 / level(place)

The g_k are Gauss coefficients, and s_k their standard deviations under the spectrum. u is the
radial field of sqrt(p) g / s, scaled so that on a sphere its squares add up to the rest of the
spectrum's penalty. The levels are variance components, updated as by MacKay (1992):

    level = (the place's sum of u^2 + pull) / (its degrees of freedom + pull)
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
# The levels' fraction of the penalty rises from zero at this degree. Longer wavelengths span
# several places, and so have no level at any one of them.
_FIRST_DEGREE = 60
# The levels never take the whole penalty, so that the global spectrum still restrains the model
# where a level is very high.
_LARGEST_PART = 0.97
# Each level is drawn toward 1 by this many degrees of freedom, so that a place without data keeps
# the global spectrum.
_PULL = 5.0
# The bounds of a level. Without the lower one, a quiet place could be damped ever harder in each
# round. Without the upper one, bad data could free a place from the prior.
_LIMITS = (0.05, 100.0)
# Levels are used once their logarithms have this much more variance than chance gives.
_LEAST_VARIANCE = 0.2
# The relative error of the fast transform to the surface. It enters only the prior, which is known
# far less closely than this.
_ACCURACY = 1e-4


class LocalLevels:
    """Estimates the local levels, and builds the penalty that they imply.

    `degrees` stand for groups of `sizes` coefficients. In the methods, `factors` are the prior's
    inverse standard deviations: those of the basis's parameters, and then of any others.
    """

    def __init__(self, basis: Harmonics, degrees: Array, sizes: Array) -> None:
        self._basis, self._degrees, self._sizes = basis, degrees, sizes
        ratio = basis.body.reference_radius_km / basis.body.surface_radius_km(PLACES.latitude)
        self._at_surface = self._part(degrees) * ratio[:, None] ** (2 * degrees + 4)

    def precision(self, levels: Array) -> Array:
        """The prior's inverse variance over the spectrum's, as [place, group]."""
        return 1 - self._part(self._degrees) + self._at_surface / levels[:, None]

    def penalty(self, factors: Array, levels: Array) -> tuple[LinearOperator, Array]:
        """The operator whose squared results are the penalty, and roughly its matrix's diagonal."""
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
        """The next levels and the rms change of their logarithms.

        The levels are None if the power is about even over the globe. `shares` [place, group] are
        the fractions of the model that the data fix, as against the prior.
        """
        field = np.asarray(apply(self._whitened(factors), model))
        squares = np.bincount(self._sampling[1], field**2, PLACES.size) + _PULL

        def freedom(penalty_fraction: Array) -> Array:
            return (shares * penalty_fraction) @ self._sizes / PLACES.size + _PULL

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
        """p(n), the fraction of each degree's penalty that the levels take over."""
        rise = (n - _FIRST_DEGREE) / (0.6 * max(self._basis.highest, LEAST_DEGREE) - _FIRST_DEGREE)
        return _LARGEST_PART * np.clip(rise, 0, 1)

    def _whitened(self, factors: Array) -> LinearOperator:
        """The operator from Gauss coefficients to the values u of the module's docstring."""
        n, (field, place) = self._n, self._sampling
        scale = factors[: len(n)] * np.sqrt(self._part(n) * (2 * n + 1) / len(place)) / (n + 1)
        return Chain(Scaled(scale), field)

    @cached_property
    def _n(self) -> Array:
        return vector_order(self._basis.lowest, self._basis.highest)[1]

    @cached_property
    def _sampling(self) -> tuple[LinearOperator, Array]:
        """The operator for B_r at evenly spread surface points, and the place of each point.

        There are about twice as many points as coefficients.
        """
        from scipy.spatial import KDTree

        points = surface_grid(2 * (self._basis.highest + 1) ** 2, self._basis.body)
        place = KDTree(PLACES.unit_vectors()).query(points.unit_vectors(), workers=-1)[1]
        field = self._basis.operator(points, "fast", _ACCURACY, radial=True)
        return to_device(Chain(field, OnlyComponent())), place
