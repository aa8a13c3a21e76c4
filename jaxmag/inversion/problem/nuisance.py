"""Terms that are estimated with the field and kept out of it: offsets and an external field."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxmag.arrays import Array, total, with_fields
from jaxmag.errors import InputError
from jaxmag.geometry.time import datetime_from_days
from jaxmag.harmonics.on_host import by_order
from jaxmag.observations.data import COMPONENTS, Observations
from jaxmag.observations.thinning import joint_codes
from jaxmag.observations.tracks import Tracks

OFFSETS = ("none", "line", "track", "dataset", "survey")
# Every datum stores an entry for each of the n (n + 2) external coefficients, and none is damped.
# Higher degrees would cost much memory, and could take up crustal signal.
_MOST_EXTERNAL_DEGREE = 6
_VALUE = {"offsets": "offset_nt", "external": "value_nt", "drifts": "drift_nt"}


@dataclass(frozen=True)
class Terms:
    """One kind of nuisance terms, with their sparse design matrix.

    Datum i depends on the consecutive terms from `first[i]` on, with the factors `entries[i]`. A
    `first` of -1 means that it depends on none. `labels` has a row for each term. With `rms_nt` the
    terms have a Gaussian prior of that size, one for all or for each, and without it they are free.
    """

    kind: str
    first: Array
    entries: Array
    labels: pd.DataFrame
    rms_nt: Any = None

    @property
    def size(self) -> int:
        return len(self.labels)


def plan_nuisance(
    data: Observations, radius_km: float, offsets: str, degree: int, hours: float | None
) -> tuple[Terms, ...]:
    """The nuisance terms that these arguments of `invert` ask for."""
    if offsets not in OFFSETS:
        raise InputError(f"offsets must be one of {OFFSETS}, not {offsets!r}.")
    if hours is not None and not (degree and 0 < hours < np.inf):
        raise InputError("--external-hours must be above 0, and needs an --external-degree.")
    if not 0 <= degree <= _MOST_EXTERNAL_DEGREE:
        raise InputError(f"--external-degree must be from 0 to {_MOST_EXTERNAL_DEGREE}.")
    terms = [external_terms(data, radius_km, degree, hours)] if degree else []
    if offsets != "none":
        terms.append(offset_terms(data, offsets, radius_km, np.ones(data.records, bool)))
    return tuple(terms)


def offset_terms(data: Observations, by: str, radius_km: float, is_levelled: Array) -> Terms:
    """A constant for each platform and component and, as `by` says, each line or track.

    Only the records marked in `is_levelled` get one. Differences do not, as an offset cancels in
    them.
    """
    if by == "track":
        unit = Tracks.of(data, radius_km).passes()
    else:
        unit = data.line_codes() if by == "line" else np.zeros(data.records, int)
    rows = np.flatnonzero((is_levelled & (unit >= 0) & (data.second_site < 0))[data.record])
    if not len(rows):
        needs = {"line": " with a line column", "track": " with times or lines"}.get(by, "")
        low = "" if is_levelled.all() else "near-surface "
        raise InputError(f"--offsets {by} needs {low}data{needs}, other than differences.")
    record, group = data.record[rows], np.full(data.size, -1, np.int32)
    group[rows] = joint_codes(data.platform[record], unit[record], data.component[rows])
    labels = _labels(data, rows[np.unique(group[rows], return_index=True)[1]])
    if by != "line" and not (by == "track" and any(labels["line"])):
        labels = labels.drop(columns="line")
    if by == "track":
        days = pd.Series(data.mjd2000[record]).groupby(group[rows])
        labels = labels.assign(start=_times(days.min()), end=_times(days.max()))
    return Terms("offsets", group, 1.0 * (group >= 0)[:, None], labels)


def external_terms(data: Observations, radius_km: float, degree: int, hours: float | None) -> Terms:
    """The coefficients q and s of an external potential, in the planet's frame."""
    names, entries = _external_design(data, radius_km, degree)
    if hours is None:
        return Terms("external", np.zeros(data.size, np.int32), entries, names)
    if np.isnan(data.mjd2000).all():
        raise InputError("--external-hours needs data with times.")
    days = data.mjd2000[data.record]
    bins, number = np.unique(
        np.floor(days[np.isfinite(days)] * 24 / hours + 1e-9), return_inverse=True
    )
    first = np.full(data.size, -1, np.int32)
    first[np.isfinite(days)] = number * len(names)
    spans = pd.DataFrame(
        {"start": _times(bins * hours / 24), "end": _times((bins + 1) * hours / 24)}
    )
    return Terms("external", first, entries * (first >= 0)[:, None], spans.merge(names, "cross"))


def _external_design(
    data: Observations, radius_km: float, degree: int
) -> tuple[pd.DataFrame, Array]:
    sites, rows, columns = data.sites, data.rows(), {}
    on_sphere = with_fields(sites, radius_km=np.ones(sites.size))
    for m, up, south, east in by_order(on_sphere, 1.0, degree):
        cosine, sine = (wave(m * np.radians(sites.longitude)) for wave in (np.cos, np.sin))
        for n in range(max(m, 1), degree + 1):
            parts = np.stack([-n / (n + 1) * up[n - m], south[n - m], east[n - m]], axis=1)
            parts *= (sites.radius_km[:, None] / radius_km) ** (n - 1)
            waves = {"q": (cosine, cosine, sine), "s": (sine, sine, -cosine)}
            for name in ("q", "s") if m > 0 else ("q",):
                field = parts * np.stack(waves[name], axis=1)
                ends = zip(rows.site, rows.along, strict=True)
                columns[n, m, name] = total(
                    np.sum(field[site] * along, axis=1) for site, along in ends
                )
    names = pd.DataFrame(sorted(columns), columns=["degree", "order", "term"])
    return names, np.column_stack([columns[key] for key in sorted(columns)])


def joined(terms: Sequence[Terms]) -> tuple[Array, Array]:
    """The column indices and entries [datum, k] of the design matrix of all the terms together."""
    starts = np.cumsum([0, *(part.size for part in terms)])
    index = [
        start + np.maximum(part.first, 0)[:, None] + np.arange(part.entries.shape[1])
        for part, start in zip(terms, starts, strict=False)
    ]
    return np.hstack(index).astype(np.int32), np.hstack([part.entries for part in terms])


def sparse_design(terms: Sequence[Terms]) -> Any:
    """The design matrix [datum, term] of all the terms, as a sparse array of SciPy."""
    from scipy import sparse

    index, entries = joined(terms)
    starts = np.arange(0, index.size + 1, index.shape[1])
    shape = (len(index), sum(part.size for part in terms))
    return sparse.csr_array((entries.ravel(), index.ravel(), starts), shape)


def tables(terms: Sequence[Terms], values: Array) -> dict[str, pd.DataFrame]:
    """For each kind of term, a table of its labels and estimated values."""
    pieces = np.split(values, np.cumsum([part.size for part in terms]))
    return {
        part.kind: part.labels.assign(**{_VALUE[part.kind]: piece})
        for part, piece in zip(terms, pieces, strict=False)
    }


def nuisance_at(
    offsets: pd.DataFrame | None,
    external: pd.DataFrame | None,
    data: Observations,
    radius_km: float,
) -> Array:
    """What these tables add to other data. A line, track or time that they lack gets nothing."""
    added = np.zeros(data.size)
    if offsets is not None and "start" not in offsets:
        found = _labels(data, np.arange(data.size)).merge(offsets, how="left")["offset_nt"]
        added += found.fillna(0).to_numpy() * (data.second_site < 0)[data.record]
    if external is not None:
        entries = _external_design(data, radius_km, external["degree"].max())[1]
        values = external["value_nt"].to_numpy().reshape(-1, entries.shape[1])
        number = np.zeros(data.size, int)
        if "start" in external:
            ends = (pd.to_datetime(external[end][:: entries.shape[1]]) for end in ("start", "end"))
            times = pd.DatetimeIndex(datetime_from_days(data.mjd2000))
            spans = (end.dt.as_unit(times.unit) for end in ends)
            number = pd.IntervalIndex.from_arrays(*spans, "left").get_indexer(times)[data.record]
        added += np.sum(entries * values[number], axis=1) * (number >= 0)
    return added


def _times(days: Any) -> Array:
    return np.datetime_as_string(datetime_from_days(np.asarray(days) + 1e-9), "ms")


def _labels(data: Observations, rows: Array) -> pd.DataFrame:
    record = data.record[rows]
    return pd.DataFrame(
        {
            "platform": np.array(data.platform_names)[data.platform[record]],
            "line": np.array([*data.line_names, ""])[data.line_codes()[record]],
            "component": np.array(COMPONENTS)[data.component[rows]],
        }
    )
