"""Measurements of the crustal field, with their positions, uncertainties and labels."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxmag.arrays import Array, as_float, is_traced, namespace
from jaxmag.errors import InputError
from jaxmag.geometry.positions import Positions
from jaxmag.observations.rows import Rows

COMPONENTS = ("b_r", "b_theta", "b_phi", "total_field_anomaly")
SCALAR = 3


class Observations(eqx.Module):
    """Records, each with one to four data. Make them with `from_columns` or `read_observations`.

    `sites` holds the records' positions, then the second positions of the differences.
    A datum, or row, is one component of one record. An unknown sigma or time is NaN.
    """

    sites: Positions
    # By site: the core field's local unit vector, on which scalar anomalies are projected.
    core_direction: Array | None
    # By record.
    second_site: Array
    mjd2000: Array
    qd_latitude: Array
    platform: Array
    # By row.
    record: Array
    component: Array
    values: Array
    sigma: Array
    platform_names: tuple[str, ...] = eqx.field(static=True)

    @classmethod
    def from_columns(
        cls,
        positions: Positions,
        *,
        b_r: Any = None,
        b_theta: Any = None,
        b_phi: Any = None,
        total_field_anomaly: Any = None,
        sigma: Any = np.nan,
        second: Positions | None = None,
        is_difference: Any = True,
        mjd2000: Any = np.nan,
        qd_latitude: Any = np.nan,
        platform: Any = "",
    ) -> "Observations":
        """From one value a position in nT, with NaN where a component is missing.

        With `second`, the records marked `is_difference` are first minus second. `sigma` is one
        number, one a record, or a dict of either by component name.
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
        table = np.stack([column(*pair) for pair in zip(COMPONENTS, given, strict=True)], axis=1)
        present = ~np.isnan(table)
        record, component = np.nonzero(present)
        spread = np.stack([column("sigma", sigmas.get(name)) for name in COMPONENTS], axis=1)

        second_site = np.full(count, -1, np.int32)
        if second is not None:
            if second.size != count:
                raise InputError(f"There are {second.size:,} second positions for {count:,} first.")
            paired = np.flatnonzero(np.broadcast_to(is_difference, count))
            second_site[paired] = count + np.arange(len(paired))
            positions = Positions.concatenate([positions, second.flatten()[paired]])
        names, codes = _encode(platform)
        return cls(
            positions,
            None,
            second_site,
            column("mjd2000", mjd2000),
            column("qd_latitude", qd_latitude),
            np.broadcast_to(codes, count),
            record.astype(np.int32),
            component.astype(np.int8),
            table[present],
            spread[present],
            names,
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

    def updated(
        self, *, values: Any = None, sigma: Any = None, sites: Positions | None = None
    ) -> "Observations":
        """A copy with other values or sigmas, one a datum, or other sites. They may be traced."""
        changes: dict[str, Any] = {}
        for name, new in (("values", values), ("sigma", sigma)):
            if new is not None:
                if np.shape(new) not in ((), (self.size,)):
                    raise InputError(f"{name} has the shape {np.shape(new)} for {self.size} data.")
                changes[name] = namespace(new).broadcast_to(as_float(new), (self.size,))
        if sites is not None and sites.shape != self.sites.shape:
            raise InputError(f"There are {self.sites.size} sites, not {sites.shape}.")
        return replace(self, **changes, sites=self.sites if sites is None else sites)

    def select(self, keep: Array) -> "Observations":
        """Only the data for which the boolean array `keep` is true."""
        keep = np.asarray(keep)
        if keep.dtype != bool or keep.shape != (self.size,):
            raise InputError(f"A selection needs {self.size} booleans, one for each datum.")
        used = np.bincount(self.record[keep], minlength=self.records) > 0
        second = self.second_site[used]
        sites = np.concatenate([np.flatnonzero(used), second[second >= 0]])
        return Observations(
            self.sites[sites],
            None if self.core_direction is None else self.core_direction[sites],
            np.where(second >= 0, len(second) + np.cumsum(second >= 0) - 1, -1).astype(np.int32),
            self.mjd2000[used],
            self.qd_latitude[used],
            self.platform[used],
            (np.cumsum(used) - 1).astype(np.int32)[self.record[keep]],
            self.component[keep],
            self.values[keep],
            self.sigma[keep],
            self.platform_names,
        )

    @classmethod
    def concatenate(cls, parts: Sequence["Observations"]) -> "Observations":
        """Several sets as one."""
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
        names = tuple(dict.fromkeys(name for part in parts for name in part.platform_names))
        codes = [
            np.array([names.index(n) for n in p.platform_names], np.int32)[p.platform]
            for p in parts
        ]
        starts = np.cumsum([0, *(part.records for part in parts)], dtype=np.int32)
        paired = joined("second_site") >= 0
        return cls(
            by_site([part.sites for part in parts]),
            directions,
            np.where(paired, starts[-1] + np.cumsum(paired) - 1, -1).astype(np.int32),
            joined("mjd2000"),
            joined("qd_latitude"),
            np.concatenate(codes),
            np.concatenate([p.record + start for p, start in zip(parts, starts, strict=False)]),
            joined("component"),
            joined("values"),
            joined("sigma"),
            names,
        )

    def rows(self) -> Rows:
        """The operator from the field at the sites to the data."""
        xp = namespace(self.component, self.core_direction)
        is_scalar = (self.component == SCALAR)[:, None]
        if self.core_direction is None and not is_traced(is_scalar) and is_scalar.any():
            raise InputError(
                "Scalar anomalies need a core model: call with_core(data, core) first."
            )

        def along(site: Array) -> Array:
            axes = xp.eye(4, 3)[self.component]
            if self.core_direction is None:
                return axes
            return xp.where(is_scalar, self.core_direction[site], axes)

        if self.sites.size == self.records:
            return Rows((self.record,), (along(self.record),), self.sites.size)
        second = self.second_site[self.record]
        other = xp.where(second >= 0, second, self.record)
        ends = (along(self.record), along(other) * xp.where(second >= 0, -1.0, 0.0)[:, None])
        return Rows((self.record, other), ends, self.sites.size)

    def predicted(self, model: Any, **options: Any) -> Array:
        """The values that a model gives these data. `options` go to its `field`."""
        return jax.jit(Rows.mv)(self.rows(), model.field(self.sites, **options))

    def _directions(self) -> Array:
        if self.core_direction is not None:
            return self.core_direction
        if np.any(self.component == SCALAR):
            raise InputError("Give every set with scalar anomalies its core model before joining.")
        return np.zeros((self.sites.size, 3))


def _encode(labels: Any) -> tuple[tuple[str, ...], Array]:
    """Distinct names, and each label's place among them. Categoricals are taken as they are."""
    if hasattr(labels, "categories"):
        return tuple(map(str, labels.categories)), np.asarray(labels.codes, np.int32)
    names, codes = np.unique(np.asarray(labels, str).reshape(-1), return_inverse=True)
    return tuple(map(str, names)), codes.astype(np.int32)
