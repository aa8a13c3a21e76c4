"""The field near planned sites, from a fast operator that was planned around each of them.

A field is harmonic, so its values on a small sphere fix it inside (Poisson's integral). The twelve
corners of an icosahedron take that integral exactly up to the quadratic terms. The weights are
polynomials in the move, so they can be traced where the operator's own plan cannot. It works alike
for every basis, and takes twelve times the work for each site.
"""

from dataclasses import dataclass, replace

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxmag.arrays import Array, einsum, total
from jaxmag.geometry.positions import Positions
from jaxmag.inversion.problem.forward import ForwardModel
from jaxmag.observations.data import Observations
from jaxmag.solvers.operators import LinearOperator

_GOLDEN = (1 + 5**0.5) / 2
_CORNERS = np.array(
    [np.roll([0, a, b * _GOLDEN], turn) for turn in range(3) for a in (-1, 1) for b in (-1, 1)]
) / np.hypot(1, _GOLDEN)
# Differences between the corners magnify the operator's error, so it is planned this much finer.
_REFINEMENT = 0.1
# Beside the edge of a regional model, a site's reach is halved at most this often to stay inside.
# A smaller sphere would show only the operator's error.
_MOST_HALVINGS = 5


def site_reach_km(model: ForwardModel, sites: Positions) -> Array:
    """How far each site may move."""
    reach = model.basis._site_reach_km(sites)
    for _ in range(_MOST_HALVINGS if model.basis.cap is not None else 0):
        is_inside = model.basis.covers(_corners(sites, reach)).all(axis=0)
        reach = np.where(is_inside, reach, reach / 2)
    return reach


def _corners(sites: Positions, reach_km: Array) -> Positions:
    """As [corner, site]."""
    return Positions.from_cartesian(sites.cartesian() + _CORNERS[:, None] * reach_km[:, None])


class _Inside(eqx.Module):
    """From the local components at the corners to those at the moved sites."""

    corners: Positions
    weights: Array
    sites: Positions

    def mv(self, values: Array) -> Array:
        field = self.corners.to_cartesian(values.reshape(*self.weights.shape, 3))
        parts = (weight[:, None] * part for weight, part in zip(self.weights, field, strict=True))
        return self.sites.to_local(total(parts))

    def rmv(self, field: Array) -> Array:
        spread = self.weights[..., None] * self.sites.to_cartesian(field)[None]
        return self.corners.to_local(spread).reshape(-1)


@dataclass(frozen=True)
class Stencil:
    """`operator` gives the three components at the `corners` around each site, in a row."""

    centres: Array
    reach_km: Array
    corners: Positions
    operator: LinearOperator

    @classmethod
    def planned(cls, model: ForwardModel, data: Observations, accuracy: float) -> "Stencil":
        reach = site_reach_km(model, data.sites)
        corners = _corners(data.sites, reach)
        vectors = Observations.from_columns(corners, b_r=0.0, b_theta=0.0, b_phi=0.0)
        # A joint model's data sets see different fields, so each corner keeps its site's platform.
        platform = np.append(data.platform, data.platform[data.second_site >= 0])
        vectors = replace(
            vectors, platform=np.tile(platform, len(_CORNERS)), platform_names=data.platform_names
        )
        operator = model.operator(vectors, "fast", max(_REFINEMENT * accuracy, 1e-10))
        return cls(data.sites.cartesian(), reach, corners, operator)

    def interpolation(self, sites: Positions) -> LinearOperator:
        """From the results of `operator` to the field at these sites, as [site, component]."""
        move = (sites.cartesian() - self.centres) / self.reach_km[:, None]
        along, square = einsum("ca,sa->cs", _CORNERS, move), jnp.sum(move**2, axis=1)[None]
        weights = (1 + 3 * along + 2.5 * (3 * along**2 - square)) / len(_CORNERS)
        return _Inside(self.corners, weights, sites)
