"""jaxmag spectrum: the Lowes spectrum, and the correlation with another model."""

from typing import Annotated

import typer

from jaxmag.cli import options


def spectrum(
    model: options.ModelName,
    compare: Annotated[
        str | None, typer.Option(metavar="MODEL", help="Add the degree correlation.")
    ] = None,
    degrees: options.Degrees = None,
    altitude: Annotated[
        float, typer.Option(min=-3600, max=1e5, help="In km above the reference sphere.")
    ] = 0.0,
    epoch: options.Epoch = None,
    reference_radius: options.Radius = None,
) -> None:
    """Print CSV: degree, power in nT^2 and, where both models have power, correlation."""
    import numpy as np
    import pandas as pd

    from jaxmag.spectra.power import degree_correlation, power_spectrum

    gauss = options.static_model(model, degrees, epoch, reference_radius).to_gauss()
    power = power_spectrum(gauss, radius_km=gauss.reference_radius_km + altitude)
    table = pd.DataFrame({"degree": np.arange(len(power)), "power": power})
    if compare is not None:
        other = options.static_model(compare, None, epoch, reference_radius).to_gauss(gauss.degree)
        table["correlation"] = degree_correlation(gauss, other)
    lowest = options.parse_band(degrees)[0] if degrees else 1
    print(table[lowest:].to_csv(index=False, float_format="%.10g", lineterminator="\n"), end="")
