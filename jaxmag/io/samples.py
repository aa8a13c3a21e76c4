"""One source's good samples, marked with what is to be subtracted from them."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxmag.errors import InputError
from jaxmag.geometry.bodies import is_earth
from jaxmag.geometry.time import days_from_year
from jaxmag.harmonics.time_varying import CoreModel
from jaxmag.io.checks.full_field import check_full_field
from jaxmag.io.logs.lines import with_lines
from jaxmag.io.records import named_vector, read_records, without_bad_rows
from jaxmag.io.tables.column_reader import ColumnReader
from jaxmag.io.tables.table import kept_rows, sampled_rows
from jaxmag.observations.core_field import LEAST_CORE_FIELD_NT
from jaxmag.observations.preparing.preparation import EXTERNAL
from jaxmag.observations.preparing.quality import SCALARS, VECTOR, apply_flags, blank
from jaxmag.observations.preparing.solar_wind import WIND, merging_rate, without_marks

# A total field under this much of the file's typical one is a dropout.
_LEAST_OF_TYPICAL = 0.1
# The Earth's core field is weakest, at 22,000 nT, over South America.
_WEAKEST_CORE_FIELD_NT = 20_000
# The typical field is the median of at most this many rows, which is far quicker than that of all.
_TYPICAL_OF_ROWS = 100_000


class Samples(NamedTuple):
    """A table's usable samples, and the solar wind that VirES added to its rows, if it did.

    The `wind` is the merging field of each moment, by MJD2000.
    """

    frame: pd.DataFrame
    wind: pd.Series | None


def read_samples(
    reader: ColumnReader,
    counts: Counter[str],
    *,
    core: CoreModel | None,
    subtract: Sequence[str] = (),
    use_flags: bool = True,
) -> Samples:
    """Read a table's usable samples. The number that each step removes is added to `counts`.

    Full fields are checked against the `core` model, if there is one.
    """
    counts["read"] += reader.table.rows
    reader = without_bad_rows(reader, counts, is_raw=True, use_flags=use_flags)
    table, layout = reader.table, reader.layout
    samples, tilt, lacks_height = read_records(reader, allow_unplaced=True, is_raw=True)
    if "latitude_2" in samples:
        raise InputError(f"{table.source} holds differences, so it is prepared already.")
    measured = [name for name in VECTOR + SCALARS if name in samples]
    if not measured:
        raise InputError(
            f"{table.source}: none of {', '.join(table.columns)} is a known measurement. Name one, "
            f"as in {reader.advice('total_field', 'NAME')}."
        )
    for name in subtract:
        earlier = samples.reindex(columns=EXTERNAL, fill_value=0.0).to_numpy()
        samples[EXTERNAL] = earlier + named_vector(reader, tilt, name)
    samples["has_external"] = any(name in samples for name in EXTERNAL)
    samples, wind = _without_wind(samples)
    _fill_in_epoch(reader, samples)
    if use_flags:
        apply_flags(samples, counts)
    if layout.checks and layout.base_level in (None, "none"):
        samples, measured = _without_false_anomalies(reader, samples, measured)
    is_full = _drop_dropouts(samples, layout.reference_radius_km, counts)
    is_full |= layout.base_level == "none"
    samples = _usable(samples, measured, lacks_height, counts)
    if layout.checks and core is not None:
        check_full_field(reader, samples, core, is_full)
    if layout.checks:
        samples = with_lines(reader, samples)
    if not is_full:
        counts["already residuals, so no core field subtracted"] += len(samples)
        if "total_field" in samples and "total_field_anomaly" not in samples:
            samples = samples.rename(columns={"total_field": "total_field_anomaly"})
    return Samples(samples.assign(is_full_field=is_full), wind)


def _fill_in_epoch(reader: ColumnReader, samples: pd.DataFrame) -> None:
    if (epoch := reader.layout._epoch) is None:
        return
    days = samples.reindex(columns=["mjd2000"])["mjd2000"]
    # A date in a heading may be that of the export.
    if (is_open := days.isna() | ("date" in reader.table.assumed)).any():
        samples["mjd2000"] = days.mask(is_open, float(days_from_year(epoch)))
    else:
        reader.note("Every row has a time, so --epoch serves only to complete or to check it.")


def _without_false_anomalies(
    reader: ColumnReader, samples: pd.DataFrame, measured: list[str]
) -> tuple[pd.DataFrame, list[str]]:
    """Some programs head the full field "anomaly". Its size gives it away."""
    anomaly, total = SCALARS
    if (
        anomaly not in samples
        or total in samples
        or not is_earth(reader.layout.reference_radius_km)
    ):
        return samples, measured
    if not samples[anomaly].iloc[sampled_rows(len(samples))].median() > _WEAKEST_CORE_FIELD_NT:
        return samples, measured
    name = reader.roles[anomaly]
    if reader.is_named(anomaly):
        reader.note(f"Take care: {name!r} is as large as the core field. See --base-level.")
        return samples, measured
    reader.note(f"{name!r} is far too large for an anomaly, so it is taken for the total field.")
    return samples.rename(columns={anomaly: total}), [*(set(measured) - {anomaly}), total]


def _drop_dropouts(samples: pd.DataFrame, radius_km: float, counts: Counter[str]) -> bool:
    """Blank total fields that are far too small. Return whether the rest hold a core field."""
    fields = samples[[name for name in (*VECTOR, "total_field") if name in samples]]
    sizes = fields[:: 1 + len(fields) // _TYPICAL_OF_ROWS].abs().max(axis=1)
    sizes = sizes if (sizes > 0).any() else fields.abs().max(axis=1)
    # A sensor that has lost its lock writes 0, and may do so for most of a log.
    typical = sizes[sizes > 0].median()
    is_full = bool(typical > LEAST_CORE_FIELD_NT)
    if is_full and "total_field" in samples and is_earth(radius_km):
        is_dropout = samples["total_field"] < _LEAST_OF_TYPICAL * typical
        if is_dropout.any():
            counts["impossible total field (scalar only)"] += blank(samples, SCALARS, is_dropout)
    return is_full


def _usable(
    samples: pd.DataFrame, measured: list[str], lacks_height: int, counts: Counter[str]
) -> pd.DataFrame:
    """The samples that have a position and a measurement, without their flags."""
    is_placed = np.ones(len(samples), bool)
    for name in ("latitude", "longitude", "radius_km"):
        is_placed &= ~np.isnan(samples[name].to_numpy())
    has_value = np.any([~np.isnan(samples[name].to_numpy()) for name in measured], axis=0)
    counts["no position"] += int((~is_placed).sum()) - lacks_height
    counts["no height"] += lacks_height
    counts["no good measurement"] += int((is_placed & ~has_value).sum())
    samples = samples[[name for name in samples if not str(name).startswith("flags")]]
    if (is_usable := is_placed & has_value).all():
        return samples
    return pd.DataFrame(kept_rows(dict(samples.items()), is_usable), copy=False)


def _without_wind(samples: pd.DataFrame) -> tuple[pd.DataFrame, pd.Series | None]:
    wind = None
    if "merging_field" not in samples and all(name in samples for name in ("mjd2000", *WIND)):
        rate = merging_rate(*(samples[name].to_numpy() for name in WIND))
        wind = pd.Series(rate, samples["mjd2000"].to_numpy())
    if "imf_bz" in samples:
        samples["imf_bz"] = without_marks("imf_bz", samples["imf_bz"].to_numpy())
    return samples.drop(columns=["imf_by", "wind_speed"], errors="ignore"), wind


def platform_of(source: str) -> str:
    """Name the platform from the file's name, the only place where level 1b files give it."""
    name = Path(source).name
    if name.startswith("SW_") and "_MAG" in name:
        return name.partition("_MAG")[2][:1]
    return "CHAMP" if name.upper().startswith(("CH_", "CH-")) else name.partition(".")[0]
