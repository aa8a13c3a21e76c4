"""A model of one cap, from satellite, airborne and ground data together."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxmag.bases.basis import Basis
from jaxmag.bases.cap_harmonics import CapHarmonics
from jaxmag.bases.monopoles import Monopoles
from jaxmag.geometry.caps import Cap
from jaxmag.inversion.fit import Fit
from jaxmag.inversion.regional import (
    choose_truncation,
    cone_radii_km,
    held_out,
    holdout_table,
    inside_cone,
)
from jaxmag.observations.data import Observations
from jaxmag.processes import Processes
from jaxmag.solvers.penalties import Quadratic
from jaxmag.workflows.command_settings import RegionalSettings
from jaxmag.workflows.devices import running_on
from jaxmag.workflows.fitting import Fitting, body_of
from jaxmag.workflows.folder import finish
from jaxmag.workflows.models import references
from jaxmag.workflows.settings import takes

_USUAL_STRENGTH: dict[str, Any] = {"rscha": 0.0, "monopoles": "auto"}
_DATA_PER_SOURCE, _FEWEST_SOURCES, _MOST_SOURCES = 2, 50, 5000


@takes(RegionalSettings)
def invert_regional(settings: RegionalSettings) -> Fit:
    """Invert data of all heights inside a spherical cap, as `jaxmag regional` does.

    The cap's latitude, longitude and half_angle are needed, unless `config` has them. Data and
    models may be objects, as for `invert_global`.

    Returns:
        The fit. Its `summary()` has the truncation, the cap's spectrum and the held-out misfits.

    Example:
        >>> data = jm.simulate("wmmhr", degrees=(16, 20), fraction=0.005)
        >>> fit = jm.invert_regional(
        ...     data, latitude=0, longitude=20, half_angle=40, kmax=3, pmax=1, holdout=0.1
        ... )
        >>> list(fit.summary()["holdout"][0])
        ['platform', 'data_rms_nt', 'rms_nt', 'count']
    """
    strength = _USUAL_STRENGTH[settings.basis] if settings.strength is None else settings.strength
    cap, penalty = (
        Cap(**settings.picked("latitude", "longitude", "half_angle")),
        Quadratic(strength),
    )
    radii_km = cone_radii_km(cap, body_of(settings), settings.bottom, settings.top)
    with running_on(settings.device) as devices:
        fitting = Fitting(settings, Processes(), devices)
        compared = references(settings.reference, settings.reference_radius)
        data = fitting.read()
        keep = inside_cone(data, cap, radii_km)
        fitting.notes.append(f"{np.sum(~keep):,} data outside the cone were left out.")
        data, held = held_out(data.select(keep), settings.holdout)
        basis, chosen, warnings = _basis(settings, data, cap, radii_km, is_damped=strength != 0)
        fitting.findings |= {"outside_cone": int(np.sum(~keep)), **chosen}
        cone = settings.picked("depth", "bottom", "top", "reference_radius", *vars(cap))
        fit = fitting.solve(basis, data, penalty, {**cone, **chosen, "strength": strength})
        if held is not None:
            fitting.findings["holdout"] = rows = holdout_table(fit.model, held).to_dict("records")
            fitting.notes += [
                f"Left out, {row['platform'] or 'data'}: {row['count']} data of "
                f"{row['data_rms_nt']:.3g} nT rms are predicted to {row['rms_nt']:.3g} nT."
                for row in rows
            ]
        fit = fitting.recorded(replace(fit, warnings=[*warnings, *fit.warnings]), compared)
        finish(fit, settings.out, settings.progress)
    return fit


def _basis(
    settings: RegionalSettings,
    data: Observations,
    cap: Cap,
    radii_km: tuple[float, float],
    is_damped: bool,
) -> tuple[Basis, dict[str, Any], list[str]]:
    """The basis, the settings that were chosen for it, and warnings."""
    body = body_of(settings)
    if settings.basis == "monopoles":
        usual = min(max(data.size // _DATA_PER_SOURCE, _FEWEST_SOURCES), _MOST_SOURCES)
        count = settings.sources or usual
        sources = Monopoles.in_cap(cap, count, depth_km=settings.depth, body=body)
        return sources, {"sources": count}, []
    kmax, pmax, warnings = choose_truncation(
        data, cap, radii_km, settings.kmax, settings.pmax, is_damped
    )
    basis = CapHarmonics(
        cap, kmax=kmax, pmax=pmax, mehler_order=settings.mehler_order,
        bottom_radius_km=radii_km[0], top_radius_km=radii_km[1], body=body,
    )  # fmt: skip
    return basis, {"kmax": kmax, "pmax": pmax, "mehler_order": basis.mehler_order}, warnings
