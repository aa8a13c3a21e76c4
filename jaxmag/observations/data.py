"""Measurements of the crustal field, with their positions, uncertainties and labels."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Protocol

import equinox as eqx
import jax
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxmag.arrays import Array, ArrayLike, as_float, is_traced, namespace
from jaxmag.compiling import jit
from jaxmag.errors import InputError
from jaxmag.geometry.positions import PointValues, Positions
from jaxmag.geometry.time import datetime_from_days
from jaxmag.observations.labels import encode, joined_labels, line_fields
from jaxmag.observations.projection import Projections, directions_at, joined_projections
from jaxmag.observations.rows import COMPONENTS as COMPONENTS
from jaxmag.observations.rows import SCALAR as SCALAR
from jaxmag.observations.rows import Rows
from jaxmag.observations.tabulation import to_frame
from jaxmag.passes import in_passes


class HasField(Protocol):
    """Any static model."""

    @property
    def reference_radius_km(self) -> float: ...

    def field(self, positions: Positions, *, tolerance: float = ...) -> Array: ...


class Observations(eqx.Module):
    """Records, each with one to four data. Make them with `from_columns` or `read_observations`.

    A datum, or row, is one component of one record. An unknown sigma or time is NaN.

    Attributes:
        sites: The records' positions, then the second positions of the differences.
        core_direction: By site, the core field's local unit vector, on which scalar anomalies are
            projected.
        second_site: By record, an index into `sites`, or -1 if it is no difference.
        mjd2000: By record, days since 2000-01-01.
        qd_latitude: By record, quasi-dipole latitude in degrees.
        platform: By record, an index into `platform_names`.
        record: By datum, the record that it belongs to.
        component: By datum, 0 to 3 for b_r, b_theta, b_phi and total_field_anomaly.
        values: By datum, in nT.
        sigma: By datum, in nT.
        platform_names: The names of the data sets.
        line: By record, an index into `line_names`, or -1. None if no record has a line.
        line_names: The labels of flight lines or tracks.
        clearance_km: By record, its height above the ground, or NaN. None if no record has one.
    """

    sites: Positions
    core_direction: Float[Array, "site 3"] | None
    second_site: Int[Array, " record"]
    mjd2000: Float[Array, " record"]
    qd_latitude: Float[Array, " record"]
    platform: Int[Array, " record"]
    record: Int[Array, " datum"]
    component: Int[Array, " datum"]
    values: Float[Array, " datum"]
    sigma: Float[Array, " datum"]
    platform_names: tuple[str, ...] = eqx.field(static=True)
    line: Int[Array, " record"] | None = eqx.field(default=None, kw_only=True)
    line_names: tuple[str, ...] = eqx.field(static=True, default=(), kw_only=True)
    clearance_km: Float[Array, " record"] | None = eqx.field(default=None, kw_only=True)
    _projections: Projections = eqx.field(static=True, default=(), kw_only=True)

    @classmethod
    def from_columns(
        cls,
        positions: Positions,
        *,
        b_r: PointValues | None = None,
        b_theta: PointValues | None = None,
        b_phi: PointValues | None = None,
        total_field_anomaly: PointValues | None = None,
        sigma: PointValues | dict[str, Any] = np.nan,
        second: Positions | None = None,
        is_difference: Bool[ArrayLike, "*#point"] = True,
        mjd2000: PointValues = np.nan,
        qd_latitude: PointValues = np.nan,
        platform: Any = "",
        line: Any = "",
        clearance_km: PointValues | None = None,
    ) -> "Observations":
        """Make observations from arrays, with NaN where a component is missing.

        Args:
            positions: One for each record.
            b_r: Upward, in nT.
            b_theta: Southward, in nT.
            b_phi: Eastward, in nT.
            total_field_anomaly: Along the core field, in nT. `with_core` then gives its direction.
            sigma: In nT: one number, one for each record, or a dict of either by component name.
            second: Second positions. The values are then first minus second.
            is_difference: Which records those apply to.
            mjd2000: Days since 2000-01-01.
            qd_latitude: Quasi-dipole latitude in degrees.
            platform: The data set's name, for all or for each record.
            line: The label of each record's flight line or track.
            clearance_km: The height above the ground, which a survey's sources then follow.

        Returns:
            The observations.
        """
        positions = positions.flatten()
        count = positions.size

        def column(name: str, values: Any) -> Array:
            values = as_float(np.nan if values is None else values).reshape(-1)
            if len(values) not in (1, count):
                raise InputError(f"{name} has {len(values):,} values for {count:,} positions.")
            return np.broadcast_to(values, count)

        given = (b_r, b_theta, b_phi, total_field_anomaly)
        if is_traced(given, sigma):
            raise InputError("Build the observations first, then pass traced values to `updated`.")
        sigmas = sigma if isinstance(sigma, dict) else dict.fromkeys(COMPONENTS, sigma)
        if unknown := set(sigmas) - set(COMPONENTS):
            raise InputError(f"sigma names {sorted(unknown)}, but the components are {COMPONENTS}.")
        measured = [column(*pair) for pair in zip(COMPONENTS, given, strict=True)]
        present = np.stack([~np.isnan(values) for values in measured], axis=1)
        cell = np.flatnonzero(present)
        record = in_passes(lambda cell: (cell >> 2).astype(np.int32), cell)
        component = in_passes(lambda cell: (cell & 3).astype(np.int8), cell)

        def by_datum(columns: list[Array]) -> Array:
            return in_passes(
                lambda record, component: component.choose([c[record] for c in columns]),
                record,
                component,
            )

        second_site = np.full(count, -1, np.int32)
        if second is not None:
            if second.size != count:
                raise InputError(f"There are {second.size:,} second positions for {count:,} first.")
            paired = np.flatnonzero(np.broadcast_to(is_difference, count))
            second_site[paired] = count + np.arange(len(paired))
            positions = Positions.concatenate([positions, second.flatten()[paired]])
        names, codes = encode(platform)
        return cls(
            positions,
            None,
            second_site,
            column("mjd2000", mjd2000),
            column("qd_latitude", qd_latitude),
            np.broadcast_to(codes, count),
            record,
            component,
            by_datum(measured),
            by_datum([column("sigma", sigmas.get(name)) for name in COMPONENTS]),
            names,
            **line_fields(line, count),
            clearance_km=None if clearance_km is None else column("clearance_km", clearance_km),
        )

    def __check_init__(self) -> None:
        if len(self.values) == 0:
            raise InputError("There are no measurements: every value is missing.")
        if not is_traced(self.values) and not np.isfinite(self.values).all():
            raise InputError("Measured values must be finite.")
        if not is_traced(self.sigma) and np.any(wrong := (self.sigma <= 0) | np.isinf(self.sigma)):
            row = int(np.argmax(wrong))
            raise InputError(
                f"Record {self.record[row]}: sigma is {self.sigma[row]}, not positive."
            )

    def __repr__(self) -> str:
        counts = "" if is_traced(self.component) else np.bincount(self.component, minlength=4)
        parts = [
            f"{count:,} {name}" for count, name in zip(counts, COMPONENTS, strict=False) if count
        ]
        return f"Observations({self.records:,} records: {', '.join(parts)})"

    @property
    def size(self) -> int:
        """The number of data."""
        return len(self.values)

    @property
    def records(self) -> int:
        """The number of records."""
        return len(self.second_site)

    @property
    def positions(self) -> Positions:
        """Each record's first position."""
        return self.sites[: self.records]

    def line_codes(self) -> Int[Array, " record"]:
        """Number the lines.

        Returns:
            `line`, or -1 for every record if there is none.
        """
        return np.full(self.records, -1, np.int32) if self.line is None else self.line

    def updated(
        self,
        *,
        values: Float[ArrayLike, "#datum"] | None = None,
        sigma: Float[ArrayLike, "#datum"] | None = None,
        sites: Positions | None = None,
    ) -> "Observations":
        """Replace arrays. The new ones may be traced.

        Args:
            values: In nT.
            sigma: In nT.
            sites: As many as before. Scalar anomalies take the core field's direction there.

        Returns:
            A copy.
        """
        changes: dict[str, Any] = {}
        for name, new in (("values", values), ("sigma", sigma)):
            if new is not None:
                if np.shape(new) not in ((), (self.size,)):
                    raise InputError(f"{name} has the shape {np.shape(new)} for {self.size} data.")
                changes[name] = namespace(new).broadcast_to(as_float(new), (self.size,))
        if sites is not None:
            if sites.shape != self.sites.shape:
                raise InputError(f"There are {self.sites.size} sites, not {sites.shape}.")
            changes |= {"sites": sites, "core_direction": directions_at(self, sites)}
        return replace(self, **changes)

    def select(self, keep: Bool[Array, " datum"]) -> "Observations":
        """Keep only some data.

        Args:
            keep: True for each datum to keep.

        Returns:
            Those data, with the records that they belong to.
        """
        keep = np.asarray(keep)
        if keep.dtype != bool or keep.shape != (self.size,):
            raise InputError(f"A selection needs {self.size} booleans, one for each datum.")
        rows, is_used = np.flatnonzero(keep), np.zeros(self.records, bool)
        is_used[record := self.record[rows]] = True
        second = self.second_site[used := np.flatnonzero(is_used)]
        sites = np.concatenate([used, second[second >= 0]])
        renumbered = np.empty(self.records, np.int32)
        renumbered[used] = np.arange(len(used))
        return Observations(
            self.sites[sites],
            None if self.core_direction is None else self.core_direction[sites],
            np.where(second >= 0, len(second) + np.cumsum(second >= 0) - 1, -1).astype(np.int32),
            self.mjd2000[used],
            self.qd_latitude[used],
            self.platform[used],
            renumbered[record],
            self.component[rows],
            self.values[rows],
            self.sigma[rows],
            self.platform_names,
            line=None if self.line is None else self.line[used],
            line_names=self.line_names,
            clearance_km=None if self.clearance_km is None else self.clearance_km[used],
            _projections=self._projections,
        )

    @classmethod
    def concatenate(cls, parts: Sequence["Observations"]) -> "Observations":
        """Join data sets.

        Args:
            parts: The sets, in order.

        Returns:
            One set.
        """
        if len(parts) == 1:
            return parts[0]

        def joined(name: str) -> Array:
            return np.concatenate([getattr(part, name) for part in parts])

        def by_site(arrays: list[Any]) -> Any:
            def join(*leaves: Array) -> Array:
                ends = [np.split(a, [p.records]) for a, p in zip(leaves, parts, strict=True)]
                return np.concatenate([end[0] for end in ends] + [end[1] for end in ends])

            return jax.tree.map(join, *arrays)

        directions = None
        if any(part.core_direction is not None for part in parts):
            directions = by_site([part._directions() for part in parts])
        names, codes = joined_labels([(part.platform_names, part.platform) for part in parts])
        line_names, lines = joined_labels([(part.line_names, part.line_codes()) for part in parts])
        projected = [(p.platform_names, p._projections) for p in parts if p._has_scalars]
        starts = np.cumsum([0, *(part.records for part in parts)], dtype=np.int32)
        paired = joined("second_site") >= 0
        return cls(
            by_site([part.sites for part in parts]),
            directions,
            np.where(paired, starts[-1] + np.cumsum(paired) - 1, -1).astype(np.int32),
            joined("mjd2000"),
            joined("qd_latitude"),
            codes,
            np.concatenate([p.record + start for p, start in zip(parts, starts, strict=False)]),
            joined("component"),
            joined("values"),
            joined("sigma"),
            names,
            line=lines if line_names else None,
            line_names=line_names,
            clearance_km=_joined_clearances(parts),
            _projections=joined_projections(projected, names),
        )

    def rows(self) -> Rows:
        """The operator from the field at the sites to the data."""
        if self.core_direction is None and not is_traced(self.component) and self._has_scalars:
            raise InputError(
                "Scalar anomalies need a core model: call with_core(data, core) first."
            )
        given = (self.component, self.record, self.second_site, self.core_direction)
        return Rows.of(*given, self.sites.size)

    def predicted(self, model: HasField, **options: Any) -> Float[Array, " datum"]:
        """Evaluate a model as these data measure it.

        Args:
            model: Any static model.
            options: They go to its `field`.

        Returns:
            One value in nT for each datum.
        """
        return jit(Rows.mv)(self.rows(), model.field(self.sites, **options))

    def to_frame(self) -> pd.DataFrame:
        """Tabulate the data.

        Returns:
            One row for each record, in the columns that `read_observations` reads.
        """
        frame = to_frame(self)
        if "mjd2000" in frame:
            frame["mjd2000"] = datetime_from_days(frame["mjd2000"].to_numpy())
        return frame.rename(columns={"mjd2000": "time"})

    @property
    def _has_scalars(self) -> bool:
        return bool(np.any(self.component == SCALAR))

    def _directions(self) -> Array:
        if self.core_direction is not None:
            return self.core_direction
        if self._has_scalars:
            raise InputError("Give every set with scalar anomalies its core model before joining.")
        return np.zeros((self.sites.size, 3))


def _joined_clearances(parts: Sequence[Observations]) -> Array | None:
    if all(part.clearance_km is None for part in parts):
        return None
    return np.concatenate(
        [np.full(p.records, np.nan) if p.clearance_km is None else p.clearance_km for p in parts]
    )
