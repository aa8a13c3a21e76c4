"""One model of Gauss coefficients from satellite and near-surface data together."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxmag.bases.harmonics.basis import Harmonics
from jaxmag.errors import InputError
from jaxmag.geometry.bodies import is_earth
from jaxmag.inversion.fit import Fit
from jaxmag.inversion.joint.data_sets import DataSet, Source, plan_data_sets
from jaxmag.inversion.joint.prior import SpectralPrior
from jaxmag.io.observations import Part
from jaxmag.observations.core_field import CORE_DEGREE
from jaxmag.observations.data import Observations
from jaxmag.solvers.penalties import Quadratic
from jaxmag.workflows.fitting import Fitting, body_of
from jaxmag.workflows.settings.commands import GlobalSettings

_OF_MONOPOLES = ("sources", "depth", "basis_file", "polar_gap", "preset")


def solve_joint(fitting: Fitting, settings: GlobalSettings) -> Fit:
    """Read, plan the data sets, and fit. The notes and findings say what each set did."""
    basis = _basis(settings)
    sets: list[DataSet] = []
    strength = 1.0 if settings.strength == "auto" else settings.strength
    if not strength > 0:
        raise InputError(
            "With --basis harmonics, --strength multiplies the prior: give it above 0."
        )

    def in_sets(parts: list[Part]) -> list[Observations]:
        sources = [_source(fitting, settings, part) for part in parts]
        planned, found = plan_data_sets(sources, basis, fitting.notes)
        sets.extend(found)
        return planned

    data = fitting.read(in_sets)
    radius_km = basis.body.reference_radius_km
    prior = SpectralPrior(basis, tuple(own for own in sets if own.rows(data, radius_km).any()))
    chosen = {"lowest_degree": basis.lowest, **settings.picked("degree", "reference_radius")}
    fit = fitting.solve(
        basis, data, Quadratic(strength), chosen, settings.area_weights, prior=prior
    )
    assert fit.progress is not None
    fitting.findings |= (found := prior.findings(fit.progress))
    fitting.notes += _parts_played(found)
    note = (
        "a factor on the prior, which is the statistical spectrum that makes the data most likely: "
        "{magnetization:.3g} A/m over {thickness_km:.3g} km, with a gamma of {gamma:.3g}."
    )
    if levels := found["prior"]["local_levels"]:
        note += (
            f" At short wavelengths, nine tenths of the globe have {levels[0]:.2g} to "
            f"{levels[2]:.2g} times that power."
        )
    return replace(fit, strength_note=note.format(**found["prior"]))


def _basis(settings: GlobalSettings) -> Harmonics:
    if settings.degree is None:
        raise InputError("--basis harmonics needs --degree, the model's highest.")
    for name in _OF_MONOPOLES:
        if getattr(settings, name) is not None:
            raise InputError(f"--{name.replace('_', '-')} does not go with --basis harmonics.")
    if settings.penalty != "quadratic":
        raise InputError(
            f"--basis harmonics has the crust's spectrum as its prior, not --penalty "
            f"{settings.penalty}."
        )
    lowest = settings.lowest_degree or (
        CORE_DEGREE + 1 if is_earth(settings.reference_radius) else 1
    )
    if settings.degree < lowest:
        raise InputError(f"--degree {settings.degree} is below --lowest-degree, which is {lowest}.")
    return Harmonics(lowest, settings.degree, body=body_of(settings))


def _source(fitting: Fitting, settings: GlobalSettings, part: Part) -> Source:
    own = fitting.entries[part.source]
    values, trust = own.get("grid_values", settings.grid_values), own.get("trust")
    if len(fitting.entries) == 1 and settings.trust != "auto":
        trust = trust or settings.trust
    are_nodes = values == "nodes" or values == "auto" and part.are_nodes
    return Source(part.label, part.data, trust, str(settings.trust), are_nodes)


def _parts_played(found: dict[str, Any]) -> list[str]:
    edges, sets = np.array(found["share_degrees"]), found["data_sets"]
    shares = np.array([own["share"] for own in sets])
    leader = np.vstack([shares, 1 - shares.sum(axis=0)]).argmax(axis=0)
    starts = np.flatnonzero(np.diff(leader, prepend=-1))
    names = [*(own["name"] for own in sets), "the prior"]
    runs = zip(leader[starts], edges[starts], edges[[*starts[1:], -1]] - 1, strict=True)
    leaders = "; ".join(f"degrees {first}-{last}, {names[i]}" for i, first, last in runs)
    notes = [f"The largest share of the model: {leaders}."]
    for own in sets:
        power = np.array(list(own["false_field_spectrum"].values()))
        if len(power) and power.sum() > 0:
            last = int(np.searchsorted(np.cumsum(power), 0.99 * power.sum())) + 1
            notes.append(
                f"{own['name']} has a false field of {own['false_field_rms_nt']:.3g} nT rms, 99% "
                f"of it up to degree {last}. It is no part of the model."
            )
    return notes
