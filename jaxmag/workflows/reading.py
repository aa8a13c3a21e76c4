"""Reading a command's tables, with the guards that every method shares."""

import os
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxmag.errors import InputError
from jaxmag.inversion.appraisal.faults import core_field_fault
from jaxmag.inversion.record import Findings
from jaxmag.io.models import name_of
from jaxmag.io.notes import noted
from jaxmag.io.observations import Part, read_parts, with_cores
from jaxmag.io.tables.positions import OTHER_PLANET
from jaxmag.io.tables.table import Share
from jaxmag.observations.data import Observations
from jaxmag.observations.repeats import find_repeats
from jaxmag.processes import Processes
from jaxmag.workflows.console import working
from jaxmag.workflows.data_files import entries_to_store, how_to_read
from jaxmag.workflows.settings.commands import TableSettings

# No datum of a planet lies this far under its reference radius, so such data are of another one.
_DEEPEST_SHARE = 0.9

# From the tables as they were read to the data of each, for a method that treats them apart.
Shaping = Callable[[list[Part]], list[Observations]]


class Read(NamedTuple):
    """If any table came from memory, `to_store` is what lets run.toml repeat the run."""

    data: Observations
    findings: Findings
    to_store: Observations | list[dict[str, Any]] | None


def read_data(
    settings: TableSettings,
    entries: list[dict[str, Any]],
    processes: Processes,
    shape: Shaping | None = None,
) -> Read:
    """This process's share of the observations. `entries` come from `data_entries`."""
    sources, radius_km = [entry["file"] for entry in entries], settings.reference_radius
    if shape is None and any({"trust", "grid_values"} & set(entry) for entry in entries):
        raise InputError("A file's trust and grid_values need jaxmag invert --basis harmonics.")
    layout, sigmas, cores = how_to_read(settings, entries)
    is_in_memory = not all(isinstance(source, str | os.PathLike) for source in sources)
    share = Share(processes.index, processes.size)
    notes: list[str] = []
    to_store: Any = None
    with working("Reading the data", settings.progress), noted() as assumed:
        parts = read_parts(sources, sigmas, layout, share, [epoch for _, epoch in cores])
        if not settings.keep_repeats:
            parts = _without_repeats(parts, processes, notes)
        if shape is not None:
            to_store = entries_to_store(entries, parts) if is_in_memory else None
            shaped = zip(parts, shape(parts), strict=True)
            parts = [part._replace(data=data) for part, data in shaped]
        data = with_cores(parts, cores, radius_km)
        del parts
    _check_crustal(data, radius_km, ", ".join(name_of(source, "The table") for source in sources))
    if is_in_memory and shape is None:
        to_store = Observations.concatenate(processes.gather(data))
    if (limit := settings.reject_above) is not None:
        keep = np.abs(data.values) <= limit
        left_out = processes.total(np.sum(~keep))
        notes.append(f"{left_out:,} data larger than {limit:g} nT were left out.")
        data = data if keep.all() else data.select(keep)
    return Read(
        data, Findings(notes=[*assumed, *notes], summary={"assumptions": assumed}), to_store
    )


def _check_crustal(data: Observations, radius_km: float, names: str) -> None:
    """Refuse data that cannot be of this planet's crustal field."""
    if (highest_km := data.sites.radius_km.max()) < _DEEPEST_SHARE * radius_km:
        raise InputError(
            f"The data lie far inside a planet of {radius_km:g} km: their largest radius_km is "
            f"{highest_km:g}. {OTHER_PLANET}"
        )
    if fault := core_field_fault(data, radius_km, names):
        raise InputError(fault)


def _without_repeats(parts: list[Part], processes: Processes, notes: list[str]) -> list[Part]:
    marks = find_repeats([part.data for part in parts], [part.source for part in parts], processes)
    if not (count := processes.total(sum(int(is_repeat.sum()) for is_repeat in marks))):
        return parts
    pairs = list(zip(parts, marks, strict=True))
    where = ", ".join(dict.fromkeys(part.label for part, is_repeat in pairs if is_repeat.any()))
    notes.append(
        f"{count:,} data{f' of {where}' if where else ''} repeat earlier ones in time, place and "
        "value, and count once. --keep-repeats keeps them."
    )
    kept = [
        part._replace(data=part.data.select(~is_repeat))
        for part, is_repeat in pairs
        if not is_repeat.all()
    ]
    if not kept:
        raise InputError(f"There are too few records to share among {processes.size} processes.")
    return kept
