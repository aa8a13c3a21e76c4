"""The inversion commands: a flag for each setting of the function that does the work."""

import inspect
from collections.abc import Callable
from typing import Annotated, Any, Literal, get_args, get_origin

import typer

import jaxmag as jm
from jaxmag.cli.options import OutFolder
from jaxmag.workflows.machine.compiled_code import keep_compiled_code
from jaxmag.workflows.settings.base import Settings

# Switches that have no --no- form.
_ONE_WAY = ("overwrite", "resume")


def as_command(kind: type[Settings], function: str, text: str) -> Callable[..., None]:
    """A typer command that calls this public function, which is loaded only then."""
    flags: dict[str, tuple[Any, Any]] = {}
    for name, field in kind.model_fields.items():
        choices = _choices(field.annotation)
        shown = field.default not in (None, [], False, "") and not field.is_required()
        words = f"{field.description} Default: {field.default}." if shown else field.description
        if name == kind.argument:
            marker = typer.Argument(help=words, metavar=name.upper(), show_default=False)
        else:
            spelled = [f"--{name}"] if name in _ONE_WAY else []
            metavar = "|".join(choices) or None
            marker = typer.Option(*spelled, help=words, metavar=metavar, show_default=False)
        flags[name] = (Annotated[_flag_type(field.annotation) | None, marker], None)
    flags["out"] = (OutFolder, inspect.Parameter.empty)

    def command(**values: Any) -> None:
        keep_compiled_code()
        getattr(jm, function)(**values)

    parameters = [
        inspect.Parameter(
            name, inspect.Parameter.KEYWORD_ONLY, annotation=annotation, default=default
        )
        for name, (annotation, default) in flags.items()
    ]
    command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    command.__annotations__ = {name: annotation for name, (annotation, _) in flags.items()}
    command.__doc__ = text
    return command


def _members(annotation: Any) -> list[Any]:
    if get_origin(annotation) in (list, Literal, None):
        return [annotation]
    return [member for member in get_args(annotation) if member is not type(None)]


def _choices(annotation: Any) -> tuple[str, ...]:
    members = _members(annotation)
    return get_args(members[0]) if len(members) == 1 and get_origin(members[0]) is Literal else ()


def _flag_type(annotation: Any) -> Any:
    """All but plain numbers and switches reach the function as text, and the settings check it."""
    first, *others = _members(annotation)
    if first == list[Any]:
        return list[str]
    return first if not others and first in (bool, int, float, list[float]) else str
