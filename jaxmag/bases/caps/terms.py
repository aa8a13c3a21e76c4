"""The R-SCHA terms at points, and direct sums of them.

Terms are indexed [m, j, cos or sin], with j over the internal Legendre terms, the external
ones and the Mehler terms. The potential of each is alpha R(r) Theta(theta) (cos, sin)(m phi).
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxmag.arrays import Array, einsum, map_blocks, namespace, product, scan, sum_blocks
from jaxmag.geometry.caps import Cap
from jaxmag.geometry.positions import Positions
from jaxmag.memory import block_size


class CapTerms(eqx.Module):
    """The tables of one truncation. `index` [m, j, cos or sin] is each term's parameter, or -1."""

    degrees: Array
    tau: Array
    series: Array
    index: Array
    place: Array
    cap: Cap = eqx.field(static=True)
    radii_km: tuple[float, float] = eqx.field(static=True)

    def radial(self, log_ratio: Array) -> tuple[Array, Array]:
        """-alpha dR/dr and -alpha R / r at log(r / alpha), each as [m, j, point].

        Each R is scaled so that the larger of the term's components is about 1 nT at most.
        """
        xp, x = namespace(self, log_ratio), log_ratio[None, None]
        n, tau = self.degrees[..., None], self.tau[None, :, None]
        thickness = float(np.log(self.radii_km[1] / self.radii_km[0]))
        internal = xp.exp(-(n + 2) * x) / (n + 1)
        external = xp.exp((n - 1) * (x - thickness)) / (n + 1)
        if xp is jnp:
            # Or each concatenation below would work the exponentials out again.
            internal, external = jax.lax.optimization_barrier((internal, external))
        safe = xp.where(tau > 0, tau, 1)
        envelope = xp.exp(-1.5 * x) / safe
        wave = envelope * (xp.cos(tau * x) + xp.sin(tau * x) / (2 * safe))
        # R has no slope on either sphere, and for p = 0 none anywhere.
        wave_slope = envelope * (tau + 1 / (4 * safe)) * xp.sin(tau * x)
        wave = xp.where(tau > 0, wave, xp.exp(-x) * float(np.radians(self.cap.half_angle)))
        wave, wave_slope = (xp.broadcast_to(a, (len(n), *a.shape[1:])) for a in (wave, wave_slope))
        return (
            xp.concatenate([(n + 1) * internal, -n * external, wave_slope], axis=1),
            -xp.concatenate([internal, external, wave], axis=1),
        )

    def by_term(self, angular: Array, axis: int) -> Array:
        """Repeat the Legendre functions, which internal and external terms share."""
        legendre = angular[(slice(None),) * axis + (slice(self.degrees.shape[1]),)]
        return namespace(angular).concatenate([legendre, angular], axis)

    def unpack(self, parameters: Array) -> Array:
        """Arrange the parameters as [m, j, cos or sin], with zeros for unused terms."""
        return jnp.append(parameters, jnp.zeros(1, parameters.dtype))[self.index]

    def pack(self, terms: Array) -> Array:
        """The adjoint of `unpack`, along the first three axes."""
        return terms.reshape(-1, *terms.shape[3:])[self.place]

    def __call__(self, points: Positions, along: Array) -> Array:
        """The field along local vectors for each term, as [m, j, cos or sin, point]."""
        inside, along = self.cap.view(points, along)
        place = 2 * (90 - inside.latitude) / self.cap.half_angle - 1

        def raise_order(pair: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
            return (pair[1], 2 * place * pair[1] - pair[0]), pair[0]

        length = self.series.shape[-1]
        polynomials = scan(raise_order, (jnp.ones_like(place), place), length=length)[1]
        angular = product(self.series.reshape(-1, length), polynomials).reshape(
            *self.series.shape[:3], -1
        )
        value, slope, over_sine = self.by_term(angular, 2)
        upward, sideways = self.radial(jnp.log(points.radius_km / self.radii_km[0]))
        up, south, east = along.T[:, None, None]
        in_phase = upward * value * up + sideways * slope * south
        across = sideways * over_sine * east
        angle = (
            jnp.arange(len(self.degrees), dtype=place.dtype)[:, None, None]
            * jnp.radians(inside.longitude)[None, None]
        )
        # Small tables of the waves keep a slow concatenation out of the largest array.
        waves = jnp.stack([jnp.cos(angle), jnp.sin(angle), -jnp.sin(angle), jnp.cos(angle)], axis=2)
        waves, in_phase, across = jax.lax.optimization_barrier((waves, in_phase, across))
        return in_phase[:, :, None] * waves[:, :, :2] + across[:, :, None] * waves[:, :, 2:]


class DirectCap(eqx.Module):
    """Every term at every point. It is differentiable in the points."""

    terms: CapTerms
    points: Positions
    components: int = eqx.field(static=True)

    def _rows(self, coordinates: Array) -> Array:
        points = Positions(
            latitude=coordinates[:, 0], longitude=coordinates[:, 1], radius_km=coordinates[:, 2]
        )
        axes = jnp.eye(3, dtype=coordinates.dtype)[: self.components]
        return jax.vmap(lambda axis: self.terms(points, jnp.broadcast_to(axis, coordinates.shape)))(
            axes
        )

    def mv(self, parameters: Array) -> Array:
        coefficients = self.terms.unpack(parameters)
        return map_blocks(
            lambda block: einsum("imjsp,mjs->pi", self._rows(block), coefficients), *self._blocks()
        )

    def rmv(self, field: Array) -> Array:
        size, coordinates = self._blocks()
        terms = sum_blocks(
            lambda f, block: einsum("imjsp,pi->mjs", self._rows(block), f), size, field, coordinates
        )
        return self.terms.pack(terms)

    def _blocks(self) -> tuple[int, Array]:
        return max(32, block_size(self.terms.index.size)), jnp.stack(
            jax.tree.leaves(self.points), axis=1
        )
