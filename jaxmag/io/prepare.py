"""From many raw files to one table of observations, a batch at a time so that memory stays flat."""

import tempfile
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from jaxmag.errors import InputError
from jaxmag.geometry.bodies import is_earth
from jaxmag.geometry.positions import COORDINATE_LIMITS
from jaxmag.geometry.sun import DARK_ELEVATION
from jaxmag.geometry.time import days_from_year
from jaxmag.io.columns import Layout
from jaxmag.io.extras import chaos_external
from jaxmag.io.files import PathLike
from jaxmag.io.indices import read_indices
from jaxmag.io.models import ModelSource, as_core
from jaxmag.io.records import read_tables, to_records
from jaxmag.io.table import Table
from jaxmag.io.table_writer import check_table_target, write_batches
from jaxmag.observations.core_field import CORE_DEGREE, LEAST_CORE_FIELD_NT, core_part
from jaxmag.observations.data import COMPONENTS
from jaxmag.observations.preparation import EXTERNAL, SIGMAS, Preparation
from jaxmag.observations.quality import SCALARS, VECTOR, apply_flags
from jaxmag.observations.selection import Selection
from jaxmag.observations.selection import preset as preset_selection

Source: TypeAlias = PathLike | pd.DataFrame | xr.Dataset
_PRESET_KINDS = {"lcs1": ["along-track", "east-west"], "vervelidou": ["east-west"]}
_SAMPLES_PER_BATCH = 300_000
_SECOND = [f"{name}_2" for name in COORDINATE_LIMITS]
_WRITTEN = [
    "mjd2000",
    "platform",
    *COORDINATE_LIMITS,
    *_SECOND,
    *COMPONENTS,
    *SIGMAS,
    "qd_latitude",
]


@dataclass(frozen=True)
class _Spooled:
    path: Path
    samples: int
    first: float
    last: float


def prepare(
    sources: Source | Sequence[Source],
    out: PathLike,
    *,
    core: ModelSource | None = "igrf",
    core_degree: int = CORE_DEGREE,
    external: PathLike | None = None,
    subtract: Sequence[str] = (),
    preset: str | None = None,
    selection: Selection | str | None = None,
    dark: bool = False,
    kp: PathLike | None = None,
    dst: PathLike | None = None,
    rc: PathLike | None = None,
    solar_wind: PathLike | None = None,
    kinds: Sequence[str] | None = None,
    pair: tuple[str, str] = ("A", "C"),
    lag_s: float = 15.0,
    use_flags: bool = True,
    platforms: Sequence[str] = (),
    epoch: float | None = None,
    layout: Layout | None = None,
    overwrite: bool = False,
    on_progress: Callable[[str, float], None] = lambda text, done: None,
) -> pd.DataFrame:
    """Turn raw files into observations ready to invert, as `jaxmag prepare` does.

    Args:
        sources: One or a list of files, DataFrames and Datasets.
        out: The table to write, as .csv, .csv.gz or .nc.
        core: Subtracted from the sources that still hold the core field. None subtracts nothing.
        core_degree: Its highest degree.
        external: A CHAOS .mat file, whose magnetospheric field is subtracted too.
        subtract: NEC vectors in the sources, such as "B_NEC_MMA", to subtract as well.
        preset: "kother", "lcs1" or "vervelidou", for that paper's selection and kinds.
        selection: Rules that add to the preset's or override them, or a preset's name for its rules
            alone.
        dark: Whether the Sun must be 10 degrees below the horizon.
        kp: A Kp file, for rules whose index is not a column of the sources.
        dst: A Dst file.
        rc: An RC file.
        solar_wind: A table of time, merging_field and imf_bz.
        kinds: Any of "field", "along-track" and "east-west". The default is the preset's, or
            "field".
        pair: The platforms of east-west differences, first minus second.
        lag_s: Of along-track differences, in seconds.
        use_flags: Whether to apply the quality flags.
        platforms: A name for each source, or one for all.
        epoch: The decimal year of samples with no time.
        layout: What the tables do not say themselves.
        overwrite: Whether to replace an existing file.
        on_progress: Called with a line of text and the fraction that is done.

    Returns:
        How many samples each step removed.

    Example:
        >>> raw = pd.DataFrame({"lat": [50], "lon": 10, "radius_km": 6800, "F": 40_000})
        >>> jm.prepare(raw, "ready.csv", epoch=2020).iloc[-1].tolist()[0]
        'records written'
    """
    check_table_target(out, overwrite)
    sources = (
        list(sources)
        if isinstance(sources, Sequence) and not isinstance(sources, str)
        else [sources]
    )
    layout, kinds = layout or Layout(), kinds or _PRESET_KINDS.get(preset or "", ["field"])
    if len(platforms) not in (0, 1, len(sources)):
        raise InputError(f"There are {len(sources)} files and {len(platforms)} platform names.")
    model = None if core is None else core_part(as_core(core), core_degree)
    guide = model or (as_core("igrf") if is_earth(layout.reference_radius_km) else None)
    steps = Preparation(
        core=model,
        guide=guide,
        external=None if external is None else chaos_external(external),
        selection=_rules(preset, selection, dark),
        indices=read_indices(kp=kp, dst=dst, rc=rc, solar_wind=solar_wind),
        kinds=tuple(kinds),
        pair=pair,
        lag_s=lag_s,
    )
    counts: Counter[str] = Counter({"read": 0})
    Path(out).parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".jaxmag-", dir=Path(out).parent) as folder:
        spooled: list[_Spooled] = []
        names: set[str] = set()
        for number, source in enumerate(sources):
            for table in read_tables(source, layout):
                on_progress(f"Reading {table.source}", number / len(sources) / 2)
                samples = _samples(table, layout, subtract, use_flags, epoch, counts)
                if platforms or "platform" not in samples:
                    samples["platform"] = (
                        platforms[number % len(platforms)] if platforms else _platform(table.source)
                    )
                samples["platform"] = samples["platform"].astype("category")
                if (
                    samples["is_full_field"].any()
                    and model is None
                    and not samples["has_external"].any()
                ):
                    raise InputError(
                        f"{table.source}: the data hold the core field, so a core model is needed."
                    )
                names |= set(samples["platform"].cat.categories)
                days = samples.get("mjd2000", pd.Series([0.0])).fillna(0)
                spooled.append(
                    _Spooled(
                        Path(folder, f"{len(spooled)}.raw"), len(samples), days.min(), days.max()
                    )
                )
                samples.to_pickle(spooled[-1].path)
        if "east-west" in kinds and not set(pair) <= names:
            raise InputError(
                f"East-west differences need the platforms {pair}, and there are "
                f"{sorted(names)}. See --pair."
            )
        batches = list(_batches([part for part in spooled if part.samples]))
        paths = [Path(folder, f"{number}.ready") for number in range(len(batches))]
        used: set[str] = set()
        written = 0
        for number, (batch, path) in enumerate(zip(batches, paths, strict=True)):
            on_progress(
                f"Preparing batch {number + 1} of {len(batches)}", (1 + number / len(batches)) / 2
            )
            records = (
                steps(_joined(batch, counts), counts)
                .reindex(columns=_WRITTEN)
                .dropna(axis=1, how="all")
            )
            used, written = used | set(records), written + len(records)
            records.to_pickle(path)
        table_of_counts = pd.DataFrame(
            [*counts.items(), ("records written", written)], columns=["step", "samples"]
        )
        if not written:
            raise InputError(f"No sample is left.\n{table_of_counts.to_string(index=False)}")
        columns = [name for name in _WRITTEN if name in used]
        write_batches(
            out, (pd.read_pickle(path).reindex(columns=columns) for path in paths), overwrite
        )
    return table_of_counts


def _rules(preset: str | None, selection: Selection | str | None, dark: bool) -> Selection:
    """The preset's, with those of the selection in their place."""
    own = preset_selection(selection) if isinstance(selection, str) else selection or Selection()
    if dark and own.max_sun_elevation is None:
        own = replace(own, max_sun_elevation=DARK_ELEVATION)
    given = {
        name: rule for name, rule in vars(own).items() if rule is not None and rule is not False
    }
    return replace(Selection() if preset is None else preset_selection(preset), **given)


def _samples(
    table: Table,
    layout: Layout,
    subtract: Sequence[str],
    use_flags: bool,
    epoch: float | None,
    counts: Counter[str],
) -> pd.DataFrame:
    """One source's good samples, marked with what is to be subtracted from them."""
    samples = to_records(table, layout, allow_unplaced=True)
    if "latitude_2" in samples:
        raise InputError(f"{table.source} holds differences, so it is prepared already.")
    measured = [name for name in VECTOR + SCALARS if name in samples]
    if not measured:
        raise InputError(
            f"{table.source}: none of {', '.join(table.columns)} is a known measurement. "
            "See --columns."
        )
    for name in subtract:
        roles = ",".join(
            f"{role}={name}_{axis}"
            for role, axis in zip(("north", "east", "down"), "NEC", strict=True)
        )
        vector = to_records(table, replace(layout, columns=roles), allow_unplaced=True)[
            VECTOR
        ].to_numpy()
        samples[EXTERNAL] = samples.reindex(columns=EXTERNAL, fill_value=0.0).to_numpy() + vector
    samples["has_external"] = any(name in samples for name in EXTERNAL)
    if epoch is not None:
        samples["mjd2000"] = samples.reindex(columns=["mjd2000"])["mjd2000"].fillna(
            float(days_from_year(epoch))
        )
    counts["read"] += len(samples)
    if use_flags:
        apply_flags(samples, counts)
    is_usable = samples[list(COORDINATE_LIMITS)].notna().all(axis=1) & samples[
        measured
    ].notna().any(axis=1)
    counts["no position or no good measurement"] += int((~is_usable).sum())
    samples = samples.loc[
        is_usable, [name for name in samples if not str(name).startswith("flags")]
    ]
    largest = samples.reindex(columns=[*VECTOR, "total_field"]).abs().max(axis=1)
    is_full = bool(largest.median() > LEAST_CORE_FIELD_NT)
    if not is_full:
        counts["already residuals, so no core field subtracted"] += len(samples)
        if "total_field" in samples and "total_field_anomaly" not in samples:
            samples = samples.rename(columns={"total_field": "total_field_anomaly"})
    return samples.assign(is_full_field=is_full)


def _platform(source: str) -> str:
    """Level 1b files name their satellite only in the file name."""
    name = Path(source).name
    if name.startswith("SW_") and "_MAG" in name:
        return name.partition("_MAG")[2][:1]
    return "CHAMP" if name.upper().startswith(("CH_", "CH-")) else name.partition(".")[0]


def _batches(parts: list[_Spooled]) -> Iterator[list[_Spooled]]:
    """Sources that overlap in time stay together, as differences between them need."""
    batch: list[_Spooled] = []
    for part in sorted(parts, key=lambda part: part.first):
        if sum(p.samples for p in batch) >= _SAMPLES_PER_BATCH and part.first > max(
            p.last for p in batch
        ):
            yield batch
            batch = []
        batch.append(part)
    if batch:
        yield batch


def _joined(batch: list[_Spooled], counts: Counter[str]) -> pd.DataFrame:
    in_given_order = sorted(batch, key=lambda part: int(part.path.stem))
    samples = pd.concat([pd.read_pickle(part.path) for part in in_given_order], ignore_index=True)
    for part in batch:
        part.path.unlink()
    samples["platform"] = samples["platform"].astype("category")
    is_repeat = np.zeros(len(samples), bool)
    if len(batch) > 1 and "mjd2000" in samples:
        is_repeat = (
            samples.duplicated(["platform", "mjd2000", *COORDINATE_LIMITS]).to_numpy()
            & samples["mjd2000"].notna()
        )
    counts["repeated in another file"] += int(is_repeat.sum())
    return samples[~is_repeat]
