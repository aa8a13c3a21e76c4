"""The covariance of correlated errors within blocks of data, and the rows that whiten them.

`correlated_errors.py` has the equation. The native copy is in native/src/track_blocks.h.
"""

from typing import NamedTuple, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxmag.arrays import Array, einsum, namespace, total
from jaxmag.observations.classes import KINDS
from jaxmag.observations.data import COMPONENTS
from jaxmag.solvers.covariance.vecchia import factor_rows, factor_rows_in_turn
from jaxmag.solvers.covariance.whitening import TARGETS

# Degrees of latitude between the knots of the amplitudes' splines. Wider ones would blur the
# auroral zones, and closer ones leave fewer data to fit each amplitude.
KNOT_SPACING = 7.5
LATITUDES = np.arange(-90, 91, KNOT_SPACING)
AMPLITUDES = ("white_nt", "smooth_nt", "rough_nt")
SCALES = ("smooth_scale", "rough_scale", "external_scale")


class ErrorTables(Protocol):
    """A `CorrelatedErrors`, as far as it is needed here."""

    def _in_full(self, platforms: int) -> dict[str, Array]:
        """Each of its numbers, broadcast to the whole of its table."""


class Sampling(eqx.Module):
    """What the covariance needs to know of each datum.

    Data of one `team` differ only in which satellite of a formation measured them. A `direction`
    is what the datum sees of a uniform field. `spike` adds independent error, in nT.
    """

    track: Array
    clock: Array
    type: Array
    team: Array
    latitude: Array
    direction: Array
    white_factor: Array
    spike: Array
    platforms: int = eqx.field(static=True)

    def at(self, members: Array) -> "Sampling":
        """The same description for the data with these indices."""
        return jax.tree.map(lambda values: values[members], self)

    def amplitudes(self, errors: ErrorTables) -> tuple[Array, ...]:
        """White, smooth, rough, and external as [..., 3]."""
        full, xp = errors._in_full(self.platforms), namespace(errors, self)
        place = (self.latitude + 90) / KNOT_SPACING
        knot, offset = xp.round(place).astype(np.int32), place - xp.round(place)
        splines = ((0.5 - offset) ** 2 / 2, 0.75 - offset**2, (0.5 + offset) ** 2 / 2)
        first, last = self.type * len(LATITUDES), len(LATITUDES) - 1
        index = [first + xp.clip(knot + shift, 0, last) for shift in (-1, 0, 1)]
        white, smooth, rough = (
            total(w * xp.reshape(full[name], -1)[i] for w, i in zip(splines, index, strict=True))
            for name in AMPLITUDES
        )
        external = self.direction * xp.asarray(full["external_nt"])[self.platform]
        return white * self.white_factor, smooth, rough, external

    @property
    def platform(self) -> Array:
        return self.type // (len(KINDS) * len(COMPONENTS))

    def parts(self, errors: ErrorTables) -> "Parts":
        """The error model's numbers at each datum. The data must be arranged as [block, member]."""
        full = errors._in_full(self.platforms)
        scales = tuple(jnp.asarray(full[name])[self.platform] for name in SCALES)
        white, smooth, rough, external = self.amplitudes(errors)
        return Parts(white, smooth, rough, external, scales, jnp.full(white.shape, full["shared"]))

    def covariance(self, parts: "Parts") -> Array:
        """The covariance in nT^2 within each block, as [block, member, member]."""
        smooth, rough, external = (jnp.exp(-power) for power in self._powers(parts))
        along = _pairs(parts.smooth) * smooth + _pairs(parts.rough) * rough
        uniform = total(_pairs(parts.external[..., axis]) for axis in range(3))
        matrices = along * self._sharing(parts) + uniform * external * _same(self.track)
        return (
            matrices
            + jnp.eye(along.shape[1])[None]
            * (parts.white**2 + self.spike.astype(float) ** 2)[:, None]
        )

    def pull_back(self, parts: "Parts", slope: Array) -> "Parts":
        """The gradient of a cost with respect to `parts`, by the chain rule.

        `slope` is twice the cost's symmetric gradient with respect to the covariance. This is
        written out because automatic differentiation takes five times as long. Data that share a
        track must share their scales, among which the gradient is spread.
        """

        def times(matrices: Array, vectors: Array) -> Array:
            return jnp.sum(matrices * vectors[:, None], axis=2)

        powers, sharing = self._powers(parts), self._sharing(parts)
        smooth, rough, external = (slope * jnp.exp(-p) * _same(self.track) for p in powers)
        along = (smooth * _pairs(parts.smooth), rough * _pairs(parts.rough))
        uniform = external * total(_pairs(parts.external[..., axis]) for axis in range(3))
        by_scale = (2 * along[0] * sharing, along[1] * sharing, uniform)
        is_shared = _same(self.team) & ~_same(self.type)
        return Parts(
            jnp.diagonal(slope, axis1=1, axis2=2) * parts.white,
            times(smooth * sharing, parts.smooth),
            times(rough * sharing, parts.rough),
            einsum("bij,bjk->bik", external, parts.external),
            tuple(
                jnp.sum(matrices * power, axis=2) / (2 * scale)
                for matrices, power, scale in zip(by_scale, powers, parts.scales, strict=True)
            ),
            jnp.sum((along[0] + along[1]) * is_shared, axis=2) / 2,
        )

    def _powers(self, parts: "Parts") -> tuple[Array, ...]:
        """The correlations are exp(-power)."""
        since = self.clock - self.clock[:, -TARGETS, None]
        lags = [jnp.abs(t[:, :, None] - t[:, None]) for t in (since / s for s in parts.scales)]
        return lags[0] ** 2 / 2, lags[1], lags[2]

    def _sharing(self, parts: "Parts") -> Array:
        share = jnp.where(_same(self.type), 1, parts.shared[:, :, None])
        return share * (_same(self.team) & _same(self.track))


class Parts(NamedTuple):
    """The numbers of `CorrelatedErrors` at each datum."""

    white: Array
    smooth: Array
    rough: Array
    external: Array
    scales: tuple[Array, ...]
    shared: Array


def _pairs(values: Array) -> Array:
    return values[:, :, None] * values[:, None]


def _same(labels: Array) -> Array:
    return labels[:, :, None] == labels[:, None]


def whitening_entries(errors: ErrorTables, sampling: Sampling, members: Array) -> Array:
    """The rows that whiten each block's targets, as [block, target, member]."""
    gathered = sampling.at(members)
    return factor_rows_in_turn(gathered.covariance(gathered.parts(errors)), members, TARGETS)


def innovations(entries: Array, values: Array) -> tuple[Array, Array]:
    """From values [block, member]: the targets' whitened ones, and the logs of their factors."""
    diagonal = jnp.diagonal(entries[:, :, -TARGETS:], axis1=1, axis2=2)
    return jnp.sum(entries * values[:, None], axis=2), jnp.log(jnp.where(diagonal > 0, diagonal, 1))


def rounded_entries(gathered: Sampling, parts: Parts, members: Array, kernels: str) -> Array:
    """`whitening_entries` in float32, by the native kernels if `kernels` names any."""
    if not kernels:
        return factor_rows(gathered.covariance(parts), members, TARGETS).astype(np.float32)
    entries = jax.ShapeDtypeStruct((len(members), TARGETS, members.shape[1]), np.float32)
    columns = native_columns(gathered, parts, members)
    return jax.ffi.ffi_call("jaxmag_whitening", entries)(columns, instruction_set=kernels)


def native_columns(gathered: Sampling, parts: Parts, members: Array) -> Array:
    """[column, block, member], in the order of the fields of the native kernels' Member."""
    fixed = (members >= 0, gathered.track, gathered.type, gathered.team, gathered.clock)
    external = jnp.moveaxis(parts.external, -1, 0)
    fitted = (*parts[:3], *external, *parts.scales, parts.shared)
    return jnp.stack([jnp.asarray(part, float) for part in (*fixed, gathered.spike, *fitted)])


def parts_of_columns(columns: Array) -> Parts:
    """From the last ten of `native_columns`."""
    white, smooth, rough = columns[:3]
    external = jnp.moveaxis(columns[3:6], 0, -1)
    return Parts(white, smooth, rough, external, tuple(columns[6:9]), columns[9])
