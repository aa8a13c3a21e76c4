"""Simulated satellite data over any model."""

import os

from jaxmag.geometry.bodies import is_earth
from jaxmag.io.files import PathLike
from jaxmag.io.models import ModelSource, as_core
from jaxmag.io.observations import write_observations
from jaxmag.io.tables.writer import check_table_target
from jaxmag.observations.data import Observations
from jaxmag.observations.simulated.data import fly
from jaxmag.workflows.models import Band, crustal_part, loaded, on_planet, radius_for, static_model


def simulate(
    model: ModelSource,
    *,
    core: ModelSource | None = "auto",
    preset: str = "champ",
    fraction: float = 1.0,
    noise: float = 1.0,
    errors: str = "independent",
    days: float | None = None,
    seed: int = 0,
    degrees: Band | None = None,
    reference_radius: float | None = None,
    body: str | None = None,
    out: PathLike | None = None,
    overwrite: bool = False,
) -> Observations:
    """Fly simulated orbits over a model, as `jaxmag simulate` does.

    Args:
        model: The truth. A file or a name of the Earth's coefficients loses degrees 1 to 15,
            unless `degrees` is given. A model object is taken whole.
        core: Sets the polar regions and the direction of scalar anomalies. "auto" is IGRF for the
            Earth and None elsewhere. With None or "none", vectors take the place of scalars.
        preset: "champ" gives Kother et al.'s 412,000 night-side vectors, and "lcs1" the 8.7
            million along-track and east-west differences of Olsen et al.
        fraction: Of those counts.
        noise: A factor on the noise.
        errors: "independent" noise is sigma times Student's t of 4 degrees of freedom.
            "correlated" noise is normal, and runs along the orbit as that of real data does.
        days: Keep all that the preset selects of each mission's first days, in place of a fraction.
        seed: Of the sampling and the noise.
        degrees: Use only this band of the model.
        reference_radius: In km, for a coefficient file that names none.
        body: "earth", "mars", "moon" or "mercury", in place of that radius.
        out: A .csv or .nc file to write as well.
        overwrite: Whether to replace it.

    Returns:
        The data in nT, with their sigmas.

    Example:
        >>> jm.simulate("wmmhr", degrees=(16, 20), fraction=0.001)
        Observations(412 records: 412 b_r, 412 b_theta, 412 b_phi)
    """
    reference_radius = radius_for(model, body, reference_radius)
    if out is not None:
        check_table_target(out, overwrite, [model, core])
    if degrees is None and isinstance(model, str | os.PathLike):
        truth = crustal_part(loaded(model, reference_radius), str(model))
    else:
        truth = static_model(model, degrees, radius_km=reference_radius)
    radius_km = truth.reference_radius_km
    if isinstance(core, str) and core in ("auto", "none"):
        core = "igrf" if core == "auto" and is_earth(radius_km) else None
    if isinstance(core, str | os.PathLike):
        core = on_planet(core, radius_km)
    main = None if core is None else as_core(core)
    data = fly(truth, main, preset, fraction, noise, seed, errors=errors, days=days)
    if out is not None:
        write_observations(out, data, overwrite=overwrite)
    return data
