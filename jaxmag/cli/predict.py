"""jaxmag predict: a model's field at the points of a table."""

from pathlib import Path
from typing import Annotated, Any

import typer

from jaxmag.cli import options
from jaxmag.errors import InputError


def predict(
    model: options.ModelName,
    points: Annotated[Path, typer.Argument(help="A table with positions.")],
    out: options.OutFile,
    degrees: options.Degrees = None,
    epoch: options.Epoch = None,
    reference_radius: options.Radius = None,
    columns: options.Columns = None,
    frame: options.Frame = None,
    date_order: options.DateOrder = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Write b_r, b_theta and b_phi in nT at each point, in the input's order.

    A model that varies in time is taken at each point's time. Rows with a second position get
    first minus second.
    """
    import numpy as np
    import pandas as pd

    from jaxmag.cli.runtime import configure
    from jaxmag.io.columns import Layout
    from jaxmag.io.models import read_model
    from jaxmag.io.records import read_tables, to_records
    from jaxmag.io.table_writer import check_table_target, write_batches
    from jaxmag.observations.data import COMPONENTS
    from jaxmag.observations.frames import positions_of

    check_table_target(out, overwrite)
    configure()
    source: Any = options.in_band(
        read_model(model, reference_radius_km=reference_radius), model, degrees
    )
    layout = Layout(
        columns=columns,
        frame=frame,
        date_order=date_order,
        reference_radius_km=source.reference_radius_km,
    )
    table = pd.concat(
        [to_records(part, layout, positions_only=True) for part in read_tables(points, layout)]
    )
    times = {}
    if (
        hasattr(source, "at")
        and epoch is None
        and "mjd2000" in table
        and np.ptp(source.snapshots, axis=0).any()
    ):
        times = {"mjd2000": table["mjd2000"].to_numpy()}
    else:
        source = options.at_epoch(source, model, epoch)
    try:
        if (lowest := table["radius_km"].min()) < 0.4 * source.reference_radius_km:
            raise InputError(f"radius_km is {lowest:g}, deep inside the planet. Is it an altitude?")
        field = np.array(source.field(positions_of(table), **times))
        if "latitude_2" in table:
            paired = table["latitude_2"].notna().to_numpy()
            field[paired] -= np.asarray(source.field(positions_of(table, "_2"), **times))[paired]
    except InputError as error:
        raise InputError(f"{points}: {error}") from None
    table = table.assign(**dict(zip(COMPONENTS, field.T, strict=False)))
    write_batches(
        out, [table if times else table.drop(columns="mjd2000", errors="ignore")], overwrite
    )
