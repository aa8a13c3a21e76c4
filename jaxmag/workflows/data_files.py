"""The data files of a run, each of which may have settings of its own."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, ValidationError

from jaxmag.errors import InputError
from jaxmag.io.models import name_of
from jaxmag.io.observations import Part
from jaxmag.io.tables.layout import Layout
from jaxmag.workflows.models import on_planet
from jaxmag.workflows.settings.argument_types import Numbers, PerFile, Place, Span
from jaxmag.workflows.settings.commands import TableSettings
from jaxmag.workflows.settings.layouts import layouts

# These settings say how to read a table, so they no longer apply once its data have been read and
# stored.
READING = (
    "columns", "ignore", "height", "crs", "base_level", "missing", "frame", "date_order", "sigma"
)  # fmt: skip
# The origin places the results too, so it stays with stored data.
_OF_LAYOUT = (*READING[:-1], "origin")
_FIELD_OF_LAYOUT = {"height": "height_m"}


class _Entry(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)

    file: Any
    columns: str | None = None
    ignore: PerFile = []
    height: str | float | None = None
    crs: Any = None
    origin: Place | None = None
    base_level: float | str | None = None
    missing: Numbers = []
    frame: Literal["geodetic", "geocentric"] | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    sigma: float | None = None
    epoch: float | None = None
    core: Any = None
    trust: Span | None = None
    grid_values: Literal["auto", "means", "nodes"] | None = None


def data_entries(data: list[Any]) -> list[dict[str, Any]]:
    """Turn each source into a dictionary of its "file" and the settings given for that file."""
    entries = []
    for number, source in enumerate(data, 1):
        # An xarray Dataset is a mapping too.
        if not isinstance(source, Mapping) or hasattr(source, "data_vars"):
            entries.append({"file": source})
            continue
        given = {str(n).replace("-", "_"): v for n, v in source.items() if v is not None}
        try:
            checked = _Entry(**given)
        except ValidationError as error:
            first = error.errors()[0]
            known = f"a file's own settings are {', '.join(_Entry.model_fields)}"
            cause = known if first["type"] == "extra_forbidden" else first["msg"]
            raise InputError(f"data, entry {number}, {first['loc'][0]}: {cause}.") from None
        entries.append({name: getattr(checked, name) for name in given})
    return entries


def how_to_read(
    settings: TableSettings, entries: list[dict[str, Any]]
) -> tuple[Layout | list[Layout], list[Any], list[Any]]:
    """Return the layouts, each file's sigma, and each file's core model and epoch.

    A setting given for one file overrides the setting of the whole run.
    """
    count, radius_km, flags = len(entries), settings.reference_radius, _OF_LAYOUT
    layout = layouts(count, **settings.picked(*flags, "checks"), reference_radius_km=radius_km)
    if any(flag in entry for entry in entries for flag in flags):
        shared = layout if isinstance(layout, list) else [layout] * count
        layout = [_layout_of_entry(*pair) for pair in zip(shared, entries, strict=True)]
    sigmas: Any = settings.sigma
    if len(sigmas) not in (0, 1, count):
        raise InputError(f"There are {count} data files and {len(sigmas)} sigmas.")

    def loaded(core: Any) -> Any:
        if name_of(core) in ("none", "igrf"):
            return None if name_of(core) == "none" else core
        return on_planet(core, radius_km)

    core = loaded(settings.core)
    return (
        layout,
        [
            e.get("sigma", sigmas[i % len(sigmas)] if sigmas else None)
            for i, e in enumerate(entries)
        ],
        [
            (loaded(e["core"]) if "core" in e else core, e.get("epoch", settings.epoch))
            for e in entries
        ],
    )


def _layout_of_entry(shared: Layout, entry: dict[str, Any]) -> Layout:
    file_layout = layouts(1, **{flag: entry.get(flag) for flag in _OF_LAYOUT})
    names = {_FIELD_OF_LAYOUT.get(flag, flag) for flag in _OF_LAYOUT if flag in entry}
    # A file's own system takes the place of the run's, in whichever way each is given.
    names |= {"crs", "origin"} if names & {"crs", "origin"} else set()
    given = {name: getattr(file_layout, name) for name in names}
    return replace(shared, **given, _shared=shared._shared - names)


def entries_to_store(entries: list[dict[str, Any]], parts: list[Part]) -> list[dict[str, Any]]:
    """Replace each entry's file by the data read from it, so that the run can be repeated."""
    return [
        ({"grid_values": "nodes"} if part.are_nodes else {})
        | {name: value for name, value in entries[part.source].items() if name not in READING}
        | {"file": part.data}
        for part in parts
    ]
