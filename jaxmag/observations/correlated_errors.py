"""A Gaussian-process model of errors that are correlated along tracks, and its whitening.

Two data of one component on one track, a lag t apart, have the covariance

    white^2 [t = 0] + smooth^2 exp(-t^2 / (2 smooth_scale^2)) + rough^2 exp(-t / rough_scale)
        + (e . e') exp(-t / external_scale).

Here e and e' are the two data's directions, times the external field's rms along each axis.

Whitening turns such errors into independent ones of unit variance. It uses Vecchia's (1988)
approximation, in which each datum is predicted from a limited number of earlier ones.
"""

from dataclasses import dataclass, fields
from functools import cached_property, partial
from typing import Any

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
    is_traced,
    namespace,
    to_device,
    total,
    with_fields,
)
from jaxmag.compiling import compiled
from jaxmag.errors import InputError
from jaxmag.geometry.bodies import EARTH_RADIUS_KM
from jaxmag.memory import on_accelerator, require_device_memory, require_memory
from jaxmag.native.library import instruction_set
from jaxmag.observations.block_covariance import (
    AMPLITUDES,
    LATITUDES,
    SCALES,
    Sampling,
    innovations,
    rounded_entries,
    whitening_entries,
)
from jaxmag.observations.classes import KINDS, data_type, magnetic_latitude
from jaxmag.observations.data import COMPONENTS, Observations
from jaxmag.observations.tracks import Tracks
from jaxmag.passes import in_passes
from jaxmag.scattering import added_at
from jaxmag.sizes import padded, rounded_up
from jaxmag.solvers.covariance.scattered import one_blas_thread
from jaxmag.solvers.covariance.whitening import TARGETS, Factor, as_whole_numbers, sequence_blocks

# By default, a datum is predicted from as many earlier data as this many time steps hold.
_REMEMBERED_STEPS = 12
# The fewest and most of those earlier data. More are closer to the exact covariance, but each
# block's factorisation grows as the cube of its size.
_NEIGHBOURS = (24, 72)
# Blocks of 48 members that are factored at once, or fewer larger ones. Their matrices then stay in
# the processor's cache.
_BLOCKS_AT_ONCE = 256
# On a card, this many times more hide the cost of a launch.
_TIMES_MORE_ON_A_CARD = 16
# From this many data on, the factor is most of a run's memory, and is kept in 16 bits.
FEWEST_FOR_16_BITS = 500_000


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
        tracked = TrackedData.of(data, reference_radius_km, self)
        return tracked.sigma(tracked.variances(self), data.sigma)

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


@dataclass(frozen=True)
class TrackedData:
    """A data set made ready for any `CorrelatedErrors` with these neighbours."""

    tracks: Tracks
    neighbours: int | None = None
    #: Whether a large factor may be kept in 16 bits.
    may_round: bool = False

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

    @property
    def members(self) -> Array:
        """The blocks, as `sequence_blocks` gives them."""
        return self._rounded_members[: -(-len(self.tracks.order) // TARGETS)]

    @cached_property
    def _rounded_members(self) -> Array:
        """With empty blocks at the end, so that similar data share their programs."""
        order = self.tracks.order
        steps = _REMEMBERED_STEPS * round(self.tracks.rows_per_step)
        count = self.neighbours or int(np.clip(steps, *_NEIGHBOURS))
        what = f"Correlated errors of {len(order):,} data"
        for require in (require_memory, require_device_memory):
            require(len(order) * (10.0 * count + 200), what, "Use --errors independent.")
        return padded(sequence_blocks(order, count), -(-rounded_up(len(order)) // TARGETS), -1)

    @cached_property
    def sampling(self) -> Sampling:
        """With its arrays on the device, and rounded up in length."""
        tracks, data = self.tracks, self.tracks.data
        rows, types, latitude = data.rows(), data_type(data), magnetic_latitude(data)
        platform, per_platform = data.platform[data.record], len(KINDS) * len(COMPONENTS)
        typical = pd.Series(data.sigma).groupby(types * 40 + latitude // 5).transform("median")
        directions = (
            in_passes(lambda site, along: data.sites[site].to_cartesian(along), *end)
            for end in zip(rows.site, rows.along, strict=True)
        )
        sampling = Sampling(
            track=tracks.track[data.record].astype(np.int32),
            clock=np.nan_to_num(tracks.clock)[data.record],
            type=types.astype(np.int32),
            team=(types + per_platform * (tracks.formation[platform] - platform)).astype(np.int32),
            latitude=latitude,
            direction=total(directions).astype(np.float32),
            white_factor=np.nan_to_num(data.sigma / typical.to_numpy(), nan=1).astype(np.float32),
            spike=np.zeros(data.size, np.float32),
            platforms=len(data.platform_names),
        )
        with jax.ensure_compile_time_eval():
            length = rounded_up(data.size)
            return jax.tree.map(lambda part: to_device(padded(part, length, None)), sampling)

    def variances(self, errors: CorrelatedErrors) -> Array:
        """Those of the white, smooth, rough and external parts, as [part, datum]."""
        variances = _variances(self.sampling, errors)
        return namespace(variances).asarray(variances)[:, : self.tracks.data.size]

    def sigma(self, variances: Array, plain: Array) -> Array:
        """By datum, the rms of all the parts together, or `plain` if it is on no track."""
        return namespace(variances).where(
            self.tracks.is_tracked, variances.sum(axis=0) ** 0.5, plain
        )

    @one_blas_thread
    def factor(
        self,
        errors: CorrelatedErrors,
        plain: Array,
        spike: Array | None = None,
        spent: Factor | None = None,
        only_spikes_differ: bool = False,
    ) -> Factor:
        """The whitening of the data under this error model.

        A datum on no track has the sigma `plain`. `spike` adds independent error in nT. The entries
        are most of a run's memory, so they are written over those of a `spent` factor. If that was
        of the same model without spikes, only the blocks that hold one are computed again.
        """
        members, sampling = self._rounded_members, self.sampling
        due = np.arange(len(self.members))
        if spike is not None:
            sampling = with_fields(
                sampling, spike=padded(spike.astype(np.float32), len(sampling.spike))
            )
            if only_spikes_differ:
                due = np.flatnonzero((spike != 0)[self.members].any(axis=1))
        size = max(1, _BLOCKS_AT_ONCE * 48**2 // members.shape[1] ** 2)
        size = min(len(members), size * (_TIMES_MORE_ON_A_CARD if on_accelerator() else 1))
        # The list has one length whatever is due, so that one program serves.
        batches = np.resize(due.astype(np.int32), (-(-len(members) // size), size))
        given = (errors, sampling, members, batches, np.int32(-(-len(due) // size)))
        shape = (len(members), TARGETS, members.shape[1])
        stored: tuple[Array, Array]
        if spent is None:
            is_large = len(self.tracks.order) >= FEWEST_FOR_16_BITS
            kind = np.int16 if is_large and self.may_round else np.float32
            stored = (jnp.zeros(shape, kind), jnp.ones(shape[:2], np.float32))
        else:
            stored = (spent.entries, spent.units)
        entries, units, squares = _factored(given, stored, instruction_set() or "")
        if not np.isfinite(np.sum(squares := np.asarray(squares, float)[: len(plain)])):
            raise InputError("The errors' covariance is singular. Give white_nt a larger value.")
        plain = np.where(self.tracks.is_tracked, 0, 1 / plain)
        return Factor(members, entries, units, plain, squares + plain**2)


@partial(compiled, is_brief=True)
def _variances(sampling: Sampling, errors: CorrelatedErrors) -> Array:
    *along, external = sampling.amplitudes(errors)
    return jnp.stack([*(part**2 for part in along), total(part**2 for part in external.T)])


@partial(compiled, donates=True)
def _factored(
    given: tuple[Any, ...], stored: tuple[Array, Array], kernels: str
) -> tuple[Array, Array, Array]:
    """The entries and units with the first `count` batches made anew, and W'W's diagonal."""
    errors, sampling, members, batches, count = given

    def remake(batch: Array, stored: Any) -> tuple[Array, Array]:
        blocks, (entries, units) = batches[batch], stored
        chosen = members[blocks]
        gathered = sampling.at(chosen)
        made = rounded_entries(gathered, gathered.parts(errors), chosen, kernels)
        if entries.dtype == np.int16:
            made, their_units = as_whole_numbers(made)
            units = units.at[blocks].set(their_units)
        return entries.at[blocks].set(made), units

    entries, units = jax.lax.fori_loop(0, count, remake, stored)
    squares = total((entries[:, row] * units[:, row, None]) ** 2 for row in range(TARGETS))
    return entries, units, added_at(len(sampling.spike), jnp.maximum(members, 0), squares)
