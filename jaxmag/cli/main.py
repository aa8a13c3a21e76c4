"""The jaxmag command."""

import sys
from typing import Annotated

import typer

from jaxmag import __version__
from jaxmag.cli import (
    demo,
    devices,
    fit_spectrum,
    grid,
    invert,
    predict,
    prepare,
    regional,
    simulate,
    spectrum,
    susceptibility,
)
from jaxmag.cli.console import say
from jaxmag.cli.settings import as_command
from jaxmag.errors import InputError

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
app.command()(demo.demo)
app.command()(simulate.simulate)
app.command()(prepare.prepare)
app.command("invert")(as_command(invert.InvertSettings, invert.run))
app.command("regional")(as_command(regional.RegionalSettings, regional.run))
app.command("susceptibility")(as_command(susceptibility.SusceptibilitySettings, susceptibility.run))
app.command()(predict.predict)
app.command()(grid.grid)
app.command()(spectrum.spectrum)
app.command()(fit_spectrum.fit_spectrum)
app.command()(devices.devices)


@app.callback(invoke_without_command=True)
def _root(
    version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False,
) -> None:
    """Models of a planet's crustal magnetic field and its sources."""
    if version:
        print(f"jaxmag {__version__}")
        raise typer.Exit


def main(arguments: list[str] | None = None) -> None:
    """Run a command. Bad input exits with 2, and a failure of the machine with 1."""
    try:
        app(arguments, prog_name="jaxmag")
    except InputError as error:
        say(f"Error: {error}")
        sys.exit(2)
    except (OSError, MemoryError) as error:
        say(
            f"Error: {error or 'out of memory'}. Files that were finished, checkpoints "
            "too, are intact."
        )
        sys.exit(1)
