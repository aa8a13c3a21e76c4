"""From many raw files to one table of observations, a batch at a time so that memory stays flat."""

import os
import tempfile
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TypeAlias

import pandas as pd
import xarray as xr

from jaxmag.errors import InputError
from jaxmag.geometry.bodies import is_earth
from jaxmag.geometry.positions import COORDINATE_LIMITS
from jaxmag.geometry.sun import DARK_ELEVATION
from jaxmag.io.coefficients.chaos import chaos_external
from jaxmag.io.files import PathLike
from jaxmag.io.indices import read_indices
from jaxmag.io.local_metres import LOCAL_COLUMNS, with_local_metres
from jaxmag.io.models import ModelSource, as_core
from jaxmag.io.notes import noted
from jaxmag.io.samples import platform_of, read_samples
from jaxmag.io.sources import read_tables
from jaxmag.io.spool import Spool
from jaxmag.io.tables.layout import Layout, each_layout, given_system, planet_of
from jaxmag.io.tables.positions import OTHER_PLANET
from jaxmag.io.tables.roles import column_reader
from jaxmag.io.tables.writer import check_table_target, write_batches
from jaxmag.observations.core_field import CORE_DEGREE, core_part
from jaxmag.observations.data import COMPONENTS
from jaxmag.observations.preparing.preparation import SIGMAS, Preparation
from jaxmag.observations.preparing.selection import Selection
from jaxmag.observations.preparing.selection import preset as preset_selection

Source: TypeAlias = PathLike | pd.DataFrame | xr.Dataset
_PRESET_KINDS = {"lcs1": ["along-track", "east-west"], "vervelidou": ["east-west"]}
_SECOND = [f"{name}_2" for name in COORDINATE_LIMITS]
_WRITTEN = [
    "mjd2000",
    "platform",
    "line",
    *COORDINATE_LIMITS,
    *_SECOND,
    *COMPONENTS,
    *SIGMAS,
    "qd_latitude",
    "clearance_m",
    *LOCAL_COLUMNS,
]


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
    solar_wind: PathLike | Sequence[PathLike] | None = None,
    kinds: Sequence[str] | None = None,
    pair: tuple[str, str] = ("A", "C"),
    lag_s: float = 15.0,
    use_flags: bool = True,
    platforms: Sequence[str] = (),
    epoch: float | None = None,
    layout: Layout | Sequence[Layout] | None = None,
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
        rc: An RC file, for the selection and for `external`.
        solar_wind: One or a list of OMNI files, or tables with times and the solar wind or
            merging_field.
        kinds: Any of "field", "along-track" and "east-west". The default is the preset's, or
            "field".
        pair: The platforms of east-west differences, first minus second.
        lag_s: Of along-track differences, in seconds.
        use_flags: Whether to apply the quality flags.
        platforms: A name for each source, or one for all.
        epoch: The decimal year of samples with no time.
        layout: What the tables do not say themselves: for all, or one for each source.
        overwrite: Whether to replace an existing file.
        on_progress: Called with a line of text and the fraction that is done.

    Returns:
        How many samples each step removed. Its attrs["assumptions"] say what was assumed of the
        files, and are stored in a .nc or beside a .csv.

    Example:
        >>> raw = pd.DataFrame({"lat": [50], "lon": 10, "radius_km": 6800, "F": 40_000})
        >>> jm.prepare(raw, "ready.csv", epoch=2020).iloc[-1].tolist()[0]
        'records written'
    """
    sources = (
        list(sources)
        if isinstance(sources, Sequence) and not isinstance(sources, str)
        else [sources]
    )
    winds = [solar_wind] if isinstance(solar_wind, str | os.PathLike) else list(solar_wind or ())
    check_table_target(out, overwrite, [*sources, core, external, kp, dst, rc, *winds])
    radius_km, kinds = planet_of(layout), kinds or _PRESET_KINDS.get(preset or "", ["field"])
    if len(platforms) not in (0, 1, len(sources)):
        raise InputError(f"There are {len(sources)} files and {len(platforms)} platform names.")
    with noted() as of_models:
        is_default = isinstance(core, str) and core == "igrf"
        if core is None or is_default and not is_earth(radius_km):
            model = None
        else:
            model = core_part(as_core(core, radius_km), core_degree)
        guide = model or (as_core("igrf") if is_earth(radius_km) else None)
        steps = Preparation(
            core=model,
            guide=guide,
            external=None if external is None else chaos_external(external, rc),
            selection=_rules(preset, selection, dark),
            indices=read_indices(kp=kp, dst=dst, rc=rc, solar_wind=winds),
            kinds=tuple(kinds),
            pair=pair,
            lag_s=lag_s,
        )
    counts: Counter[str] = Counter({"read": 0})
    Path(out).parent.mkdir(parents=True, exist_ok=True)
    with (
        tempfile.TemporaryDirectory(prefix=".jaxmag-", dir=Path(out).parent) as folder,
        noted() as of_files,
    ):
        spool = Spool(Path(folder))
        names: set[str] = set()
        for number, source_layout in enumerate(each_layout(layout, [epoch] * len(sources))):
            for table in read_tables(sources[number], source_layout):
                on_progress(f"Reading {table.source}", number / len(sources) / 2)
                samples, wind = read_samples(
                    column_reader(table, source_layout), counts, core=model, subtract=subtract,
                    use_flags=use_flags,
                )  # fmt: skip
                samples = with_local_metres(samples, given_system(source_layout), radius_km)
                is_used = guide is not None and (
                    samples["is_full_field"].any() or "mjd2000" in samples
                )
                if is_used and (samples["radius_km"] < 0.9 * radius_km).any():
                    raise InputError(
                        f"{table.source}: the data lie far inside a planet of {radius_km:g} km. "
                        + OTHER_PLANET
                    )
                if platforms or "platform" not in samples:
                    samples["platform"] = (
                        platforms[number % len(platforms)]
                        if platforms
                        else platform_of(table.source)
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
                spool.add(samples, wind)
        if "east-west" in kinds and not set(pair) <= names:
            raise InputError(
                f"East-west differences need the platforms {pair}, and there are "
                f"{sorted(names)}. See --pair."
            )
        batches = spool.batches()
        paths = [Path(folder, f"{number}.ready") for number in range(len(batches))]
        used: set[str] = set()
        written = 0
        for number, (batch, path) in enumerate(zip(batches, paths, strict=True)):
            on_progress(
                f"Preparing batch {number + 1} of {len(batches)}", (1 + number / len(batches)) / 2
            )
            records = steps(spool.joined(batch, counts), counts)
            records = records.filter(_WRITTEN).dropna(axis=1, how="all")
            used, written = used | set(records), written + len(records)
            records.to_pickle(path)
        table_of_counts = pd.DataFrame(
            [*counts.items(), ("records written", written)], columns=["step", "samples"]
        )
        if not written:
            raise InputError(f"No sample is left.\n{table_of_counts.to_string(index=False)}")
        columns, notes = [name for name in _WRITTEN if name in used], [*of_models, *of_files]
        write_batches(out, (_ready(path, columns) for path in paths), overwrite, notes)
    table_of_counts.attrs["assumptions"] = notes
    return table_of_counts


def _ready(path: Path, columns: list[str]) -> pd.DataFrame:
    records = pd.read_pickle(path).reindex(columns=columns)
    if "line" in records and (records["line"].hasnans or records["line"].dtype != "category"):
        records["line"] = records["line"].astype(object).fillna("").astype("category")
    return records


def _rules(preset: str | None, selection: Selection | str | None, dark: bool) -> Selection:
    """Return the preset's selection rules, overridden by those that `selection` sets."""
    overrides = (
        preset_selection(selection) if isinstance(selection, str) else selection or Selection()
    )
    if dark and overrides.max_sun_elevation is None:
        overrides = replace(overrides, max_sun_elevation=DARK_ELEVATION)
    given = {
        name: rule
        for name, rule in vars(overrides).items()
        if rule is not None and rule is not False
    }
    return replace(Selection() if preset is None else preset_selection(preset), **given)
