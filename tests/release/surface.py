"""The public surface as lines of text, which a release keeps as its list.

python -m tests.release.surface > tests/release/COMMIT.txt
"""

import dataclasses
import inspect

import typer

import jaxmag as jm
from jaxmag.cli.main import app


def arguments(name, function):
    """Each argument with its place, if it may be given by position, and its default."""
    yield name
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        if parameter.name == "self" or parameter.name.startswith("_"):
            continue
        yield f"{name}({parameter.name})"
        if parameter.kind == parameter.POSITIONAL_OR_KEYWORD:
            yield f"{name}({parameter.name}) at {place}"
        if parameter.default is not parameter.empty:
            yield f"{name}({parameter.name}) is optional"
        elif parameter.kind not in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            yield f"{name}({parameter.name}) is required"


def python_surface():
    for name in jm.__all__:
        public = getattr(jm, name)
        if not callable(public) or inspect.isclass(public) and issubclass(public, Exception):
            yield name
            continue
        yield from arguments(name, public)
        if not inspect.isclass(public):
            continue
        fields = dataclasses.fields(public) if dataclasses.is_dataclass(public) else ()
        for member in sorted({*dir(public), *(field.name for field in fields)}):
            if member.startswith("_"):
                continue
            if inspect.isroutine(value := getattr(public, member, None)) and callable(value):
                yield from arguments(f"{name}.{member}", value)
            else:
                yield f"{name}.{member}"


def command_surface():
    for name, command in typer.main.get_command(app).commands.items():
        for parameter in command.params:
            for flag in (*parameter.opts, *parameter.secondary_opts):
                yield f"jaxmag {name} {flag}"
                if parameter.required:
                    yield f"jaxmag {name} {flag} is required"


def surface():
    return [*python_surface(), *command_surface()]


if __name__ == "__main__":
    print(*surface(), sep="\n")  # noqa: T201
