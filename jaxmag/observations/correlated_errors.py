"""A Gaussian-process model of errors that are correlated along tracks, and its whitening.

Two data of one component on one track, a lag t apart, have the covariance

    white^2 [t = 0] + smooth^2 exp(-t^2 / (2 smooth_scale^2)) + rough^2 exp(-t / rough_scale)
        + (e . e') exp(-t / external_scale).

Here e and e' are the two data's directions, times the external field's rms along each axis.

Whitening turns such errors into independent ones of unit variance. It uses Vecchia's (1988)
approximation, in which each datum is predicted from a limited number of earlier ones.
"""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxmag.arrays import (
    Array,
    ArrayLike,
    as_float,
    einsum,
    is_traced,
    namespace,
    total,
    with_fields,
)
from jaxmag.compiling import compiled
from jaxmag.errors import InputError
from jaxmag.geometry.bodies import EARTH_RADIUS_KM
from jaxmag.memory import require_device_memory, require_memory
from jaxmag.observations.classes import KINDS, data_type, magnetic_latitude
from jaxmag.observations.data import COMPONENTS, Observations
from jaxmag.observations.tracks import Tracks
from jaxmag.solvers.covariance.scattered import one_blas_thread
from jaxmag.solvers.covariance.vecchia import factor_rows
from jaxmag.solvers.covariance.whitening import TARGETS, Factor, sequence_blocks

# Degrees of latitude between the knots of the amplitudes' splines. Wider ones would blur the
# auroral zones, and closer ones leave fewer data to fit each amplitude.
KNOT_SPACING = 7.5
LATITUDES = np.arange(-90, 91, KNOT_SPACING)
AMPLITUDES = ("white_nt", "smooth_nt", "rough_nt")
SCALES = ("smooth_scale", "rough_scale", "external_scale")
# By default, a datum is predicted from as many earlier data as this many time steps hold.
_REMEMBERED_STEPS = 12
# The fewest and most of those earlier data. More are closer to the exact covariance, but each
# block's factorisation grows as the cube of its size.
_NEIGHBOURS = (24, 72)
# Blocks of 48 members that are factored in one call, or fewer larger ones. It bounds memory.
_BLOCKS_PER_CALL = 256


def _numbers(default: float) -> Any:
    return eqx.field(default=default, converter=as_float, kw_only=True)


class CorrelatedErrors(eqx.Module):
    """Errors that are the sum of four independent parts. Every number can be differentiated.

    Two parts run along each component of a track. At a lag t, the smooth one correlates by
    exp(-t^2 / 2 scale^2), and the rough one by exp(-t / scale). The external part is a uniform
    field that all satellites see, and forgets its past like the rough one. Scales are in seconds,
    or in km for lines that have no times, and are one number or one for each platform.

    An amplitude is one number, or an array that broadcasts to [platform, field or difference,
    component, 25]. The last axis weighs quadratic B-splines in quasi-dipole latitude, or else in
    latitude, from -90 to 90 degrees.

    Args:
        white_nt: The amplitude of the independent part. A datum with a given sigma scales it by
            that sigma over those around it.
        smooth_nt: That of the smooth part.
        rough_nt: That of the rough part.
        external_nt: The rms of the external field. It broadcasts to [platform, (x, y, z)].
        smooth_scale: See above.
        rough_scale: See above.
        external_scale: See above.
        shared: How much of the smooth and rough variance side-by-side satellites have in common.
        neighbours: How many earlier data predict each datum. More are slower and closer to the
            exact covariance. The default is 24 to 72, by how many data share a moment.

    Example:
        >>> errors = jm.CorrelatedErrors(white_nt=0.15, smooth_nt=1.0, smooth_scale=150)
        >>> data = jm.simulate("wmmhr", degrees=(16, 18), fraction=0.001)
        >>> errors.sigma(data)[:2].round(2).tolist()
        [1.01, 1.01]
    """

    white_nt: Float[ArrayLike, "..."] = eqx.field(converter=as_float, kw_only=True)
    smooth_nt: Float[ArrayLike, "..."] = _numbers(0.0)
    rough_nt: Float[ArrayLike, "..."] = _numbers(0.0)
    external_nt: Float[ArrayLike, "..."] = _numbers(0.0)
    smooth_scale: Float[ArrayLike, "..."] = _numbers(150.0)
    rough_scale: Float[ArrayLike, "..."] = _numbers(600.0)
    external_scale: Float[ArrayLike, "..."] = _numbers(14_400.0)
    shared: Float[ArrayLike, ""] = _numbers(0.9)
    neighbours: int | None = eqx.field(static=True, default=None, kw_only=True)

    def __check_init__(self) -> None:
        if self.neighbours is not None and self.neighbours < 1:
            raise InputError(f"neighbours must be 1 or more, not {self.neighbours}.")
        for name, values in self._numbers().items():
            if is_traced(values):
                continue
            is_strict = name in (*SCALES, "white_nt")
            if not np.all(np.isfinite(values) & (values > 0 if is_strict else values >= 0)):
                raise InputError(f"{name} must be {'above 0' if is_strict else '0 or more'}.")
        if not is_traced(self.shared) and (
            np.ndim(self.shared) or np.any(as_float(self.shared) > 1)
        ):
            raise InputError("shared must be one number from 0 to 1.")

    def sigma(
        self, data: Observations, *, reference_radius_km: float = EARTH_RADIUS_KM
    ) -> Float[Array, " datum"]:
        """Give the size of all four parts together.

        Args:
            data: With times or lines.
            reference_radius_km: Of the planet, which tells satellites from low platforms.

        Returns:
            In nT for each datum. One that is on no track keeps its own sigma.
        """
        return TrackedData.of(data, reference_radius_km, self).sigma(self, data.sigma)

    def log_likelihood(
        self,
        data: Observations,
        residuals: Float[ArrayLike, " datum"],
        *,
        reference_radius_km: float = EARTH_RADIUS_KM,
    ) -> Float[Array, ""]:
        """Say how likely some errors are under this model, if they are normal.

        Args:
            data: With times or lines. They cannot be traced. Data on no track are left out.
            residuals: The errors in nT.
            reference_radius_km: As for `sigma`.

        Returns:
            The logarithm of the density, in Vecchia's approximation.
        """
        tracked = TrackedData.of(data, reference_radius_km, self)
        if np.shape(residuals) != (data.size,):
            raise InputError(f"There are {np.shape(residuals)} residuals for {data.size} data.")
        members = tracked.members
        entries = whitening_entries(self, tracked.sampling, members)
        scaled, logs = innovations(entries, jnp.asarray(residuals)[members])
        return logs.sum() - (jnp.sum(scaled**2) + len(tracked.tracks.order) * np.log(2 * np.pi)) / 2

    def _numbers(self) -> dict[str, Any]:
        return {f.name: getattr(self, f.name) for f in fields(self) if f.name != "neighbours"}

    def _as_lists(self) -> dict[str, Any]:
        """The arguments that make it again."""
        listed = {name: np.asarray(values).tolist() for name, values in self._numbers().items()}
        return listed | {"neighbours": self.neighbours}

    def _in_full(self, platforms: int) -> dict[str, Array]:
        table = (platforms, len(KINDS), len(COMPONENTS), len(LATITUDES))
        shapes: dict[str, Any] = dict.fromkeys(AMPLITUDES, table) | dict.fromkeys(SCALES, platforms)
        shapes |= {"external_nt": (platforms, 3), "shared": ()}
        full, xp = {}, namespace(self)
        for name, values in self._numbers().items():
            try:
                full[name] = xp.broadcast_to(values, shapes[name])
            except ValueError:
                raise InputError(f"{name} must broadcast to the shape {shapes[name]}.") from None
        return full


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

    def amplitudes(self, errors: CorrelatedErrors) -> tuple[Array, ...]:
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

    def parts(self, errors: CorrelatedErrors) -> "Parts":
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
        return matrices + jnp.eye(along.shape[1])[None] * (parts.white**2 + self.spike**2)[:, None]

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


def whitening_entries(errors: CorrelatedErrors, sampling: Sampling, members: Array) -> Array:
    """The rows that whiten each block's targets, as [block, target, member]."""
    gathered = sampling.at(members)
    return factor_rows(gathered.covariance(gathered.parts(errors)), members, TARGETS)


def innovations(entries: Array, values: Array) -> tuple[Array, Array]:
    """From values [block, member]: the targets' whitened ones, and the logs of their factors."""
    diagonal = jnp.diagonal(entries[:, :, -TARGETS:], axis1=1, axis2=2)
    return jnp.sum(entries * values[:, None], axis=2), jnp.log(jnp.where(diagonal > 0, diagonal, 1))


@compiled
def _rounded_entries(errors: CorrelatedErrors, gathered: Sampling, members: Array) -> Array:
    return factor_rows(gathered.covariance(gathered.parts(errors)), members, TARGETS).astype(
        np.float32
    )


@dataclass(frozen=True)
class TrackedData:
    """A data set made ready for any `CorrelatedErrors` with these neighbours."""

    tracks: Tracks
    neighbours: int | None = None

    @classmethod
    def of(cls, data: Observations, radius_km: float, errors: Any = None) -> "TrackedData":
        tracks = Tracks.of(data, radius_km)
        if not tracks.is_tracked.any():
            raise InputError(
                "Correlated errors need tracks: a time for each record, or a line column."
            )
        if isinstance(errors, CorrelatedErrors):
            errors._in_full(len(data.platform_names))
        return cls(tracks, getattr(errors, "neighbours", None))

    @cached_property
    def members(self) -> Array:
        order = self.tracks.order
        steps = _REMEMBERED_STEPS * round(self.tracks.rows_per_step)
        count = self.neighbours or int(np.clip(steps, *_NEIGHBOURS))
        what = f"Correlated errors of {len(order):,} data"
        for require in (require_memory, require_device_memory):
            require(len(order) * (10.0 * count + 200), what, "Use --errors independent.")
        return sequence_blocks(order, count)

    @cached_property
    def sampling(self) -> Sampling:
        tracks, data = self.tracks, self.tracks.data
        rows, types, latitude = data.rows(), data_type(data), magnetic_latitude(data)
        platform, per_platform = data.platform[data.record], len(KINDS) * len(COMPONENTS)
        typical = pd.Series(data.sigma).groupby(types * 40 + latitude // 5).transform("median")
        ends = zip(rows.site, rows.along, strict=True)
        return Sampling(
            track=tracks.track[data.record].astype(np.int32),
            clock=np.nan_to_num(tracks.clock)[data.record],
            type=types.astype(np.int32),
            team=(types + per_platform * (tracks.formation[platform] - platform)).astype(np.int32),
            latitude=latitude,
            direction=total(data.sites[site].to_cartesian(along) for site, along in ends),
            white_factor=np.nan_to_num(data.sigma / typical.to_numpy(), nan=1),
            spike=np.zeros(data.size),
            platforms=len(data.platform_names),
        )

    def sigma(self, errors: CorrelatedErrors, plain: Array) -> Array:
        """By datum, the rms of all the parts together, or `plain` if it is on no track."""
        *along, external = self.sampling.amplitudes(errors)
        variance = total(part**2 for part in along) + (external**2).sum(axis=-1)
        return namespace(errors).where(self.tracks.is_tracked, variance**0.5, plain)

    @one_blas_thread
    def factor(
        self,
        errors: CorrelatedErrors,
        plain: Array,
        spike: Array | None = None,
        unspiked: Factor | None = None,
    ) -> Factor:
        """The whitening of the data under this error model.

        A datum on no track has the sigma `plain`. `spike` adds independent error in nT. Given the
        `unspiked` factor, only the blocks that hold a spike are computed again.
        """
        members, sampling, to_compute = self.members, self.sampling, np.arange(len(self.members))
        entries = np.empty((len(members), TARGETS, members.shape[1]), np.float32)
        if spike is not None:
            sampling = with_fields(sampling, spike=spike)
            if unspiked is not None:
                entries[:], to_compute = (
                    unspiked.entries,
                    np.flatnonzero(spike[members].any(axis=1)),
                )
        size = min(len(members), max(1, _BLOCKS_PER_CALL * 48**2 // members.shape[1] ** 2))
        for block_indices in (
            to_compute[start : start + size] for start in range(0, len(to_compute), size)
        ):
            padded = members[np.resize(block_indices, size)]
            made = _rounded_entries(errors, sampling.at(padded), padded)
            entries[block_indices] = np.asarray(made)[: len(block_indices)]
        if not np.isfinite(entries).all():
            raise InputError("The errors' covariance is singular. Give white_nt a larger value.")
        return Factor(members, entries, np.where(self.tracks.is_tracked, 0, 1 / plain))
