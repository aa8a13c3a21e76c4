"""Core-field models: Gauss coefficients that are piecewise polynomials in time."""

from functools import partial

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxmag.arrays import Array, as_float, is_traced, require_concrete, total
from jaxmag.compiling import jit
from jaxmag.errors import InputError
from jaxmag.geometry.bodies import EARTH_RADIUS_KM
from jaxmag.geometry.positions import PointValues, Positions
from jaxmag.geometry.time import days_from_year, year_from_days
from jaxmag.harmonics.gauss import GaussCoefficients, check_radii
from jaxmag.harmonics.synthesis import cartesian_field
from jaxmag.native.library import instruction_set
from jaxmag.passes import in_passes

# Every call is padded to one size, so that it compiles once. A larger size wastes more work on
# padding, and a smaller one needs more calls.
_POINTS_PER_CALL = 4096
# Above this many points the padding matters little, so the calls are made longer.
_MANY_POINTS = 500_000
# Coefficients that leave a straight line by less than this in all are taken as linear in time.
_STRAIGHT_NT = 1e-6


class TimeVaryingCoefficients(eqx.Module):
    """Gauss coefficients that are piecewise polynomials in time, as .shc files define them.

    Args:
        snapshots: In nT, indexed [time, g or h, degree, order].
        days: Their times as MJD2000.
        order: Each piece is the polynomial through this many snapshots from its start.
        step: A new piece starts after this many snapshots.
        reference_radius_km: The radius that the coefficients refer to.
    """

    snapshots: Float[Array, "time 2 degree order"] = eqx.field(converter=as_float)
    days: Float[Array, " time"] = eqx.field(converter=as_float)
    order: int = eqx.field(static=True, default=2, kw_only=True)
    step: int = eqx.field(static=True, default=1, kw_only=True)
    reference_radius_km: float = eqx.field(static=True, default=EARTH_RADIUS_KM, kw_only=True)

    def __check_init__(self) -> None:
        if len(self.days) != len(self.snapshots) or not np.all(np.diff(self.days) > 0):
            raise InputError("A time-varying model needs one snapshot a time, in rising order.")
        if not (1 <= self.order <= len(self.days) and self.step >= 1):
            raise InputError(
                f"{len(self.days)} snapshots cannot make pieces of order {self.order}."
            )

    @property
    def degree(self) -> int:
        """The highest degree held."""
        return int(self.snapshots.shape[2] - 1)

    @property
    def span(self) -> tuple[float, float]:
        """The first and last decimal calendar year that the model covers."""
        first, last = year_from_days(self.days[[0, -1]])
        return float(first), float(last)

    def band(self, lowest: int, highest: int) -> "TimeVaryingCoefficients":
        """Keep only some degrees.

        Args:
            lowest: The first one kept.
            highest: The last one kept.

        Returns:
            The model, with zeros below the band.
        """
        bands = [GaussCoefficients(s).band(lowest, highest).coefficients for s in self.snapshots]
        return eqx.tree_at(lambda model: model.snapshots, self, np.stack(bands))

    def __add__(self, static: GaussCoefficients) -> "TimeVaryingCoefficients":
        parts = (
            GaussCoefficients(s, reference_radius_km=self.reference_radius_km)
            for s in self.snapshots
        )
        sums = np.stack([(part + static).coefficients for part in parts])
        return eqx.tree_at(lambda model: model.snapshots, self, sums)

    def at(self, year: float) -> GaussCoefficients:
        """Take the field at one time.

        Args:
            year: A decimal calendar year within `span`.

        Returns:
            A static model.
        """
        if not 1 <= year <= 9999:
            raise InputError(f"The epoch must be a decimal year, not {year}.")
        days = days_from_year([year])
        first = int(self._piece_starts(days)[0])
        values = np.tensordot(self._weights(first, days)[0], self._piece(first), 1)
        return GaussCoefficients(values, reference_radius_km=self.reference_radius_km)

    def field(self, positions: Positions, *, mjd2000: PointValues) -> Float[Array, "*point 3"]:
        """Evaluate the field, each point at its own time.

        Args:
            positions: Of any shape.
            mjd2000: Days since 2000-01-01.

        Returns:
            (B_r, B_theta, B_phi) in nT on a new last axis.
        """
        require_concrete("The choice of time pieces", "Use at(year).field.", mjd2000)
        points = positions.flatten()
        check_radii(points.radius_km, self.reference_radius_km)
        days = np.broadcast_to(as_float(mjd2000), positions.shape).reshape(-1)
        starts = self._piece_starts(days)
        if is_traced(points):
            return self._traced_field(points, days, starts).reshape(*positions.shape, 3)
        field, native = np.empty((points.size, 3)), instruction_set()
        # Calls of one size compile once. Longer ones pay if the sums are quick or the points many.
        size = _POINTS_PER_CALL * (8 if native or points.size > _MANY_POINTS else 1)
        for first in np.flatnonzero(np.bincount(starts)):
            members = np.flatnonzero(starts == first)
            for start in range(0, len(members), size):
                index = members.take(np.arange(start, start + size).clip(max=len(members) - 1))
                blend = self._blend(int(first), days[index])
                field[index] = _blended_field(
                    *blend, self.reference_radius_km, points[index], native
                )
        return field.reshape(*positions.shape, 3)

    def check_times(self, days: Float[Array, "*point"]) -> None:
        """Raise InputError for times that are missing or outside the model's span.

        Args:
            days: As MJD2000.
        """
        # The slack covers epochs that files round to a few decimals.
        inside = (days >= self.days[0] - 0.1) & (days <= self.days[-1] + 0.1)
        if not inside.all():
            value = days[~inside][0]
            when = (
                f"The time {year_from_days(value):.3f}" if np.isfinite(value) else "A missing time"
            )
            raise InputError(
                f"{when} is outside the model's span, {self.span[0]:.3f} to {self.span[1]:.3f}."
            )

    def _traced_field(self, points: Positions, days: Array, starts: Array) -> Array:
        field = jnp.zeros((points.size, 3))
        for first in np.unique(starts):
            members = np.flatnonzero(starts == first)
            blend = self._blend(int(first), days[members])
            part = _blended_field(*blend, self.reference_radius_km, points[members], None)
            field = field.at[members].set(part)
        return field

    def _blend(self, first: int, days: Array) -> tuple[Array, Array]:
        """Snapshots, and their weights at these times. Over a short span two are enough."""
        piece, start, span = self._piece(first), days.min(), max(np.ptp(days), 1e-9)
        if self.order <= 2:
            return piece, self._weights(first, days)
        fractions = np.linspace(0, 1, self.order + 1)
        samples = np.einsum("ts,s...->t...", self._weights(first, start + span * fractions), piece)
        line = samples[0] + fractions[:, None, None, None] * (samples[-1] - samples[0])
        if np.abs(samples - line).sum() > _STRAIGHT_NT:
            return piece, self._weights(first, days)
        fraction = (days - start) / span
        return samples[[0, -1]], np.stack([1 - fraction, fraction], axis=1)

    def _piece(self, first: int) -> Array:
        return self.snapshots[first : first + self.order]

    def _piece_starts(self, days: Array) -> Array:
        self.check_times(days)
        starts = np.arange(0, len(self.days) - self.order + 1, self.step)
        breaks = self.days[starts[1:]]
        return in_passes(lambda days: starts[np.searchsorted(breaks, days, "right")], days)

    def _weights(self, first: int, days: Array) -> Array:
        """Lagrange weights of a piece's snapshots, as [time, snapshot]."""
        nodes = self.days[first : first + self.order]
        weights = np.ones((len(days), self.order))
        for i, node in enumerate(nodes):
            for other in np.delete(nodes, i):
                weights[:, i] *= (days - other) / (node - other)
        return weights


@partial(jit, static_argnames="native")
def _blended_field(
    snapshots: Array, weights: Array, radius_km: float, points: Positions, native: str | None
) -> Array:
    fields = cartesian_field(snapshots, points.unit_vectors(), radius_km / points.radius_km, native)
    return points.to_local(total(weights[:, i, None] * fields[:, i] for i in range(len(snapshots))))


CoreModel = GaussCoefficients | TimeVaryingCoefficients
