"""One source's good samples, marked with what is to be subtracted from them."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from jaxmag.errors import InputError
from jaxmag.geometry.bodies import is_earth
from jaxmag.geometry.positions import COORDINATE_LIMITS
from jaxmag.geometry.time import days_from_year
from jaxmag.io.notes import note
from jaxmag.io.records import named_vector, to_records
from jaxmag.io.tables.columns import Layout
from jaxmag.io.tables.table import Table
from jaxmag.observations.core_field import LEAST_CORE_FIELD_NT
from jaxmag.observations.preparing.preparation import EXTERNAL
from jaxmag.observations.preparing.quality import SCALARS, VECTOR, apply_flags, blank
from jaxmag.observations.preparing.solar_wind import WIND, merging_field, without_marks

# A total field under this much of the file's typical one is a dropout.
_LEAST_OF_TYPICAL = 0.1


def read_samples(
    table: Table,
    layout: Layout,
    subtract: Sequence[str],
    use_flags: bool,
    epoch: float | None,
    counts: Counter[str],
) -> pd.DataFrame:
    """Read a table's usable samples. The number that each step removes is added to `counts`."""
    samples = to_records(table, layout, allow_unplaced=True)
    if "latitude_2" in samples:
        raise InputError(f"{table.source} holds differences, so it is prepared already.")
    measured = [name for name in VECTOR + SCALARS if name in samples]
    if not measured:
        raise InputError(
            f"{table.source}: none of {', '.join(table.columns)} is a known measurement. Name one, "
            "as in --columns total_field=NAME."
        )
    for name in subtract:
        earlier = samples.reindex(columns=EXTERNAL, fill_value=0.0).to_numpy()
        samples[EXTERNAL] = earlier + named_vector(table, layout, name)
    samples["has_external"] = any(name in samples for name in EXTERNAL)
    samples = _with_wind(samples)
    if epoch is not None:
        days = samples.reindex(columns=["mjd2000"])["mjd2000"]
        # A date in a heading may be that of the export.
        if (is_open := days.isna() | ("date" in table.assumed)).any():
            samples["mjd2000"] = days.mask(is_open, float(days_from_year(epoch)))
        else:
            note(table.source, "Every row has a time, so --epoch is not used.")
    counts["read"] += len(samples)
    if use_flags:
        apply_flags(samples, counts)
    largest = samples.reindex(columns=[*VECTOR, "total_field"]).abs().max(axis=1)
    is_full = bool(largest.median() > LEAST_CORE_FIELD_NT)
    if is_full and "total_field" in samples:
        is_dropout = samples["total_field"] < _LEAST_OF_TYPICAL * largest.median()
        if is_earth(layout.reference_radius_km) and is_dropout.any():
            counts["impossible total field (scalar only)"] += blank(samples, SCALARS, is_dropout)
    is_usable = samples[list(COORDINATE_LIMITS)].notna().all(axis=1)
    is_usable &= samples[measured].notna().any(axis=1)
    counts["no position or no good measurement"] += int((~is_usable).sum())
    samples = samples.loc[
        is_usable, [name for name in samples if not str(name).startswith("flags")]
    ]
    if not is_full:
        counts["already residuals, so no core field subtracted"] += len(samples)
        if "total_field" in samples and "total_field_anomaly" not in samples:
            samples = samples.rename(columns={"total_field": "total_field_anomaly"})
    return samples.assign(is_full_field=is_full)


def _with_wind(samples: pd.DataFrame) -> pd.DataFrame:
    """The merging field, from the solar wind that VirES adds to the samples."""
    if "merging_field" not in samples and all(name in samples for name in ("mjd2000", *WIND)):
        samples["merging_field"] = merging_field(
            *(samples[n].to_numpy() for n in ("mjd2000", *WIND))
        )
    if "imf_bz" in samples:
        samples["imf_bz"] = without_marks("imf_bz", samples["imf_bz"].to_numpy())
    return samples.drop(columns=["imf_by", "wind_speed"], errors="ignore")


def platform_of(source: str) -> str:
    """Name the platform from the file's name, the only place where level 1b files give it."""
    name = Path(source).name
    if name.startswith("SW_") and "_MAG" in name:
        return name.partition("_MAG")[2][:1]
    return "CHAMP" if name.upper().startswith(("CH_", "CH-")) else name.partition(".")[0]
