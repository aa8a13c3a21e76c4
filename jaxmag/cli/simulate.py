"""jaxmag simulate: fly simulated orbits over a model."""

from typing import Annotated

import typer

from jaxmag.cli import options
from jaxmag.cli.console import say, working


def simulate(
    model: options.ModelName,
    out: options.OutFile,
    preset: Annotated[
        str, typer.Option(metavar="champ|lcs1", help="Whose orbits, counts and noise.")
    ] = "champ",
    fraction: Annotated[float, typer.Option(help="The share of the published data count.")] = 1.0,
    seed: Annotated[int, typer.Option(help="Of the sampling and the noise.")] = 0,
    noise: Annotated[float, typer.Option(help="A factor on the noise; 0 for none.")] = 1.0,
    degrees: options.Degrees = None,
    reference_radius: options.Radius = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Simulate CHAMP-like or Swarm-like data. Of an Earth model it takes degrees 16 and up."""
    from jaxmag.cli.runtime import configure
    from jaxmag.io.models import as_core
    from jaxmag.io.observations import write_observations
    from jaxmag.io.table_writer import check_table_target
    from jaxmag.observations import simulation

    check_table_target(out, overwrite)
    configure()
    truth = options.crustal_model(model, degrees, reference_radius)
    with working(f"Flying simulated {preset} orbits over {model}"):
        data = simulation.simulate(
            truth, core=as_core("igrf"), preset=preset, fraction=fraction, noise=noise, seed=seed
        )
        write_observations(out, data, overwrite=overwrite)
    say(f"Wrote {data.size:,} simulated data in {data.records:,} records to {out}.")
