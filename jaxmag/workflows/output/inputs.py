"""A run's inputs: the files that must never be replaced, and the objects that must be stored."""

import os
import tomllib
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import tomli_w

from jaxmag.bases.model import Model
from jaxmag.errors import InputError
from jaxmag.harmonics.gauss import GaussCoefficients
from jaxmag.inversion.record import Record
from jaxmag.io.coefficients.shc import write_shc
from jaxmag.io.files import is_same_file, read_lines
from jaxmag.io.observations import write_observations
from jaxmag.io.stored.model_file import write_model
from jaxmag.observations.data import Observations
from jaxmag.workflows.settings.base import Settings
from jaxmag.workflows.settings.run_file import FORMAT_VERSION

WRITERS: dict[type, Callable[..., None]] = {
    Observations: write_observations,
    Model: write_model,
    GaussCoefficients: write_shc,
}
_CORE_REMARK = (
    "# The stored observations do not hold the core model of their scalar anomalies.\n"
    "# To repeat the run, core and epoch must name the one that was used.\n"
)


def named_inputs(
    settings: dict[str, Any], files: Sequence[str]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The settings with a file name in place of each object that can be stored, and the objects."""
    named, inputs = dict(settings), {}
    for key in files:
        if type(value := settings.get(key)) in WRITERS:
            is_table = isinstance(value, Observations)
            stem = "observations" if is_table else key.replace("model", "field")
            name = stem + (".shc" if isinstance(value, GaussCoefficients) else ".nc")
            named[key], inputs[name] = [name] if key == "data" else name, value
    if isinstance(named.get("data"), list):
        named["data"] = [*named["data"]]
        for index, entry in enumerate(named["data"]):
            if isinstance(entry, dict) and isinstance(entry.get("file"), Observations):
                inputs[name := f"observations_{index + 1}.nc"] = entry["file"]
                named["data"][index] = entry | {"file": name}
    return named, inputs


def input_files(settings: Settings) -> tuple[str, ...]:
    """All the files that the settings name.

    A run.toml beside a model.nc is a part of that result, and may repeat or resume the run in
    place. It may take its basis from that model.nc, since the new one holds the basis too.
    """
    files = {name: list(_paths(getattr(settings, name))) for name in settings.files}
    if settings.config is not None:
        model = Path(settings.config).with_name("model.nc")
        if not model.exists():
            files["config"] = [str(Path(settings.config).resolve())]
        elif "basis_file" in files:
            files["basis_file"] = [f for f in files["basis_file"] if not is_same_file(f, model)]
    return tuple(path for paths in files.values() for path in paths)


def run_toml(record: Record) -> str:
    """The text of run.toml."""
    heading = {"format_version": FORMAT_VERSION, "command": record.command}
    has_scalars = any(
        getattr(value, "core_direction", None) is not None for value in record.inputs.values()
    )
    return (_CORE_REMARK if has_scalars else "") + tomli_w.dumps(heading | record.stated())


def _paths(value: Any) -> Iterator[str]:
    if isinstance(value, str | os.PathLike):
        yield os.fspath(value)
    elif isinstance(value, list | tuple):
        for entry in value:
            yield from _paths(entry)
    elif isinstance(value, dict):
        yield from _paths([value.get("file"), value.get("core")])


def is_edited(run_file: Path) -> bool:
    """Whether it has anything that a new run.toml would not keep, such as a user's comments."""
    try:
        text = "\n".join(read_lines(run_file)).replace(_CORE_REMARK, "")
        values = tomllib.loads(text)
    except (InputError, tomllib.TOMLDecodeError):
        return True
    return "format_version" not in values or text.count("#") > tomli_w.dumps(values).count("#")
