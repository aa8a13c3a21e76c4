"""Settings that are declared once, and serve as flags and as the keys of run.toml."""

import inspect
import math
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self, get_args, get_origin

import tomli_w
import typer
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from jaxmag.cli.options import OutFolder, Overwrite
from jaxmag.errors import InputError

FORMAT_VERSION = 1
_Config = Annotated[Path | None, typer.Option(help="A run.toml. Flags override it.")]
_Resume = Annotated[bool, typer.Option("--resume", help="Go on from the folder's checkpoint.")]


def setting(default: Any, text: str, **limits: Any) -> Any:
    """A field with its help text."""
    return Field(default, description=text, **limits)


class Settings(BaseModel):
    """Defaults yield to run.toml, and that to flags. Each yields to a preset in the next."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    command: ClassVar[str]
    # The setting that is given without a flag, and those that may name files.
    argument: ClassVar[str]
    files: ClassVar[tuple[str, ...]]
    presets: ClassVar[dict[str, dict[str, Any]]] = {}

    @classmethod
    def gather(cls, config: Path | None, flags: dict[str, Any]) -> Self:
        """Merge and check."""
        values: dict[str, Any] = {}
        given = {name: value for name, value in flags.items() if value not in (None, [], ())}
        for layer, folder in ((cls._read(config), config and config.parent), (given, None)):
            located = {
                name: _located(layer[name], folder or Path()) for name in cls.files if name in layer
            }
            values |= cls.presets.get(str(layer.get("preset")), {}) | layer | located
        if cls.argument not in values:
            raise InputError(
                f"{cls.argument.upper()} is missing. Give it, or a --config that has it."
            )
        try:
            return cls(**values)
        except ValidationError as error:
            first = error.errors()[0]
            name = str(first["loc"][0])
            is_flag = name in given or config is None
            where = f"--{name.replace('_', '-')}" if is_flag else f"{config}, {name}"
            if first["type"] == "missing":
                raise InputError(f"{where} is missing.") from None
            cause = (
                "there is no such setting" if first["type"] == "extra_forbidden" else first["msg"]
            )
            raise InputError(f"{where}: {cause} (given: {values.get(name)!r}).") from None

    @classmethod
    def _read(cls, config: Path | None) -> dict[str, Any]:
        from jaxmag.io.files import read_lines

        if config is None:
            return {}
        try:
            values = tomllib.loads("\n".join(read_lines(config)))
        except tomllib.TOMLDecodeError as error:
            raise InputError(f"{config}: {error}.") from None
        if (version := values.pop("format_version", FORMAT_VERSION)) != FORMAT_VERSION:
            raise InputError(f"{config} has format version {version!r}. It needs a later jaxmag.")
        if (command := values.pop("command", cls.command)) != cls.command:
            raise InputError(f"{config} is for jaxmag {command}, not jaxmag {cls.command}.")
        return {name.replace("-", "_"): value for name, value in values.items()}

    def used(self) -> dict[str, Any]:
        """Every setting that has a value."""
        return self.model_dump(exclude_none=True)

    def toml(self) -> str:
        """The text of run.toml."""
        return tomli_w.dumps(
            {"format_version": FORMAT_VERSION, "command": self.command, **self.used()}
        )


def _located(value: Any, folder: Path) -> Any:
    """Absolute paths, so that run.toml works from any folder. Built-in names stay."""
    if isinstance(value, list | tuple):
        return [_located(entry, folder) for entry in value]
    path = folder / str(value)
    return str(path.resolve()) if path.exists() else value


def as_command(kind: type[Settings], run: Callable[..., None]) -> Callable[..., None]:
    """A typer command with a flag for each setting, which calls run(settings, out, ...)."""
    own = {
        "out": (OutFolder, inspect.Parameter.empty),
        "config": (_Config, None),
        "overwrite": (Overwrite, False),
    }
    if "resume" in inspect.signature(run).parameters:
        own["resume"] = (_Resume, False)
    for name, field in kind.model_fields.items():
        choices = _choices(field.annotation)
        shown = field.default not in (None, [], False) and not field.is_required()
        text = f"{field.description} Default: {field.default}." if shown else field.description
        if name == kind.argument:
            marker = typer.Argument(help=text, metavar=name.upper(), show_default=False)
        else:
            marker = typer.Option(help=text, metavar="|".join(choices) or None, show_default=False)
        own[name] = (Annotated[_flag_type(field.annotation) | None, marker], None)

    def command(**values: Any) -> None:
        flags = {name: values.pop(name) for name in kind.model_fields}
        run(kind.gather(values.pop("config"), flags), **values)

    parameters = [
        inspect.Parameter(
            name, inspect.Parameter.KEYWORD_ONLY, annotation=annotation, default=default
        )
        for name, (annotation, default) in own.items()
    ]
    command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    command.__annotations__ = {name: annotation for name, (annotation, _) in own.items()}
    command.__doc__ = run.__doc__
    return command


def _members(annotation: Any) -> list[Any]:
    if get_origin(annotation) in (list, Literal, None):
        return [annotation]
    return [member for member in get_args(annotation) if member is not type(None)]


def _choices(annotation: Any) -> tuple[str, ...]:
    members = _members(annotation)
    return get_args(members[0]) if len(members) == 1 and get_origin(members[0]) is Literal else ()


def _flag_type(annotation: Any) -> Any:
    """Choices and unions reach the command as text, and the settings check them."""
    members = _members(annotation)
    return members[0] if len(members) == 1 and not _choices(annotation) else str


def json_ready(value: Any) -> Any:
    """NaN as null, which JSON needs."""
    if isinstance(value, dict):
        return {key: json_ready(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [json_ready(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
