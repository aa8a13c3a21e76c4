"""The field of dipoles at any places, at points at any other places, by the fast multipole method.

Sources may lie above some of the points, and both may crowd in places or leave wide gaps. The time
grows in proportion to their number (Greengard and Rokhlin 1987). A cell of magnetised rock is a
dipole from afar, so the operator serves cells too, with a sparse correction for the nearest.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxmag.arrays import Array
from jaxmag.bases.multipoles.expansions import Expansions
from jaxmag.bases.multipoles.near_field import NearField
from jaxmag.bases.multipoles.octree import Tiles, interactions
from jaxmag.bases.multipoles.solids import padded_terms
from jaxmag.bases.multipoles.translations import Translations
from jaxmag.native.library import instruction_set
from jaxmag.scattering import taken
from jaxmag.solvers.operators import InPrecision, LinearOperator

# For each relative rms error: the expansions' degree, and from how many edges on boxes are far
# apart. They met it for random dipoles in layers and in volumes, under data at several heights.
_CHOICES = {
    4e-2: (5, 2), 1e-2: (7, 2), 2.5e-3: (9, 2), 7e-4: (11, 2), 5e-5: (9, 8**0.5),
    6e-6: (11, 8**0.5), 6e-7: (13, 8**0.5), 8e-8: (15, 8**0.5), 2e-9: (19, 8**0.5),
    0: (23, 8**0.5),
}  # fmt: skip
# Two boxes are divided if they hold more pairs than this times the square of the number of terms.
# The direct sums and the expansions then take about the same time.
_PAIRS_PER_ENTRY = 1.0
# A product's seconds on two cores, for each point or source and each term.
_SECONDS = 2.5e-9
# A plan's bytes for each of those.
_BYTES = 4.0
# The JAX code takes this many times as long on a processor.
_SLOWER_IN_JAX = 8
# An operator that errs by this much does not feel float32's rounding, which is 1,000 times less.
_FINEST_WITH_ROUNDED_NEAR_FIELD = 2e-4


class Tiling(eqx.Module):
    """From [point, axis] to [tile, slot, axis]. The adjoint only gathers too."""

    members: Array
    slots: Array

    @classmethod
    def of(cls, tiles: Tiles) -> "Tiling":
        filled = np.flatnonzero(tiles.members >= 0)
        slots = np.empty(len(filled), np.int32)
        slots[tiles.members.ravel()[filled]] = filled
        return cls(tiles.members, slots)

    def mv(self, vectors: Array) -> Array:
        gathered = taken(vectors, jnp.maximum(self.members, 0))
        return jnp.where(self.members[..., None] >= 0, gathered, 0)

    def rmv(self, tiled: Array) -> Array:
        return taken(tiled.reshape(-1, 3), self.slots)


class DipoleField(eqx.Module):
    """From moments m [source, axis] to sums of (3 (m . r) r / r^2 - m) / r^3 as [point, axis]."""

    source_tiling: Tiling
    point_tiling: Tiling
    of_sources: Expansions
    at_points: Expansions
    translations: Translations
    near: LinearOperator

    @classmethod
    def planned(cls, sources: Array, points: Array, tolerance: float) -> "DipoleField":
        """For places [n, axis] and a relative rms error. It is quickest if the last axis is up."""
        degree, nearest = _choice(tolerance)
        most_pairs = _PAIRS_PER_ENTRY * padded_terms(degree) ** 2
        plan = interactions(points, sources, nearest, most_pairs)
        return cls(
            Tiling.of(plan.sources.tiles),
            Tiling.of(plan.points.tiles),
            Expansions.planned(plan.sources, degree),
            Expansions.planned(plan.points, degree),
            Translations.planned(plan, degree, nearest),
            NearField.planned(plan),
        )

    def mv(self, moments: Array) -> Array:
        tiled = self.source_tiling.mv(moments)
        return self._at_points(tiled, self.translations.mv(self.of_sources.rmv(tiled)))

    def shifted(self, moments: Array, shifts: Array) -> list[Array]:
        """The field at the points after each of these small `shifts` [shift, axis].

        Each point keeps its box, so the operator's error changes as smoothly as the field does.
        """
        tiled = self.source_tiling.mv(moments)
        expansions = self.translations.mv(self.of_sources.rmv(tiled))

        def moved(shift: Array) -> "DipoleField":
            places = self.at_points.places + shift[None, :, None]
            return eqx.tree_at(
                lambda field: (field.at_points.places, field.near.points.places),
                self,
                (places, places),
            )

        return [moved(shift)._at_points(tiled, expansions) for shift in shifts]

    def _at_points(self, tiled: Array, expansions: Array) -> Array:
        return self.point_tiling.rmv(self.near.mv(tiled) - self.at_points.mv(expansions))

    def rmv(self, field: Array) -> Array:
        tiled = self.point_tiling.mv(field)
        far = self.of_sources.mv(self.translations.rmv(self.at_points.rmv(tiled)))
        return self.source_tiling.rmv(self.near.rmv(tiled) - far)


def with_rounded_near_field(operator: LinearOperator, tolerance: float) -> LinearOperator:
    """The operator with the direct sums of any `DipoleField` in float32, if the tolerance allows.

    They are most of a product's time, and float32 takes under half as long. The strong fields of
    deep sources go through the expansions, which keep their digits. The result is linear only to
    rounding, so it suits a fit but not its derivatives.
    """

    def is_near(part: Any) -> bool:
        return isinstance(part, NearField)

    if tolerance < _FINEST_WITH_ROUNDED_NEAR_FIELD:
        return operator
    return jax.tree.map(
        lambda part: InPrecision(part, np.float32) if is_near(part) else part,
        operator,
        is_leaf=is_near,
    )


def product_cost(count: int, tolerance: float) -> tuple[float, float]:
    """For so many points and sources together: a product's seconds and the bytes, roughly."""
    degree, nearest = _choice(tolerance)
    work = count * padded_terms(degree) * nearest**2 / 4
    return _SECONDS * work * (1 if instruction_set() else _SLOWER_IN_JAX), _BYTES * work


def _choice(tolerance: float) -> tuple[int, float]:
    return next(choice for error, choice in _CHOICES.items() if error <= tolerance)
