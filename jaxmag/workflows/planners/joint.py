"""One model of Gauss coefficients from satellite and near-surface data together."""

from functools import partial
from typing import Any

import numpy as np

from jaxmag.bases.harmonics.basis import Harmonics
from jaxmag.errors import InputError
from jaxmag.geometry.bodies import is_earth
from jaxmag.inversion.fit import Fit
from jaxmag.inversion.joint.data_sets import DataSet, Source, plan_data_sets
from jaxmag.inversion.joint.forward import JointModel
from jaxmag.inversion.joint.prior import SpectralPrior
from jaxmag.inversion.joint.stage import InTurns, PriorStage
from jaxmag.inversion.plan import Plan
from jaxmag.inversion.record import Findings
from jaxmag.io.observations import Part
from jaxmag.observations.core_field import CORE_DEGREE
from jaxmag.observations.data import Observations
from jaxmag.solvers.penalties import Quadratic
from jaxmag.workflows.job import Job, Method
from jaxmag.workflows.output.of_fields import of_globe
from jaxmag.workflows.planners.common import body_of, data_terms, near_the_ceiling
from jaxmag.workflows.settings.base import flag
from jaxmag.workflows.settings.commands import GlobalSettings

_USES = {
    *("basis", "degree", "lowest_degree", "trust", "grid_values", "near_surface"),
    *("penalty", "strength", "area_weights"),
}
# These ask for another model altogether, so they are refused rather than ignored.
_OF_MONOPOLES = ("sources", "depth", "basis_file", "polar_gap", "preset")


def joint_method(job: Job[GlobalSettings]) -> Method:
    """Each file is a data set of its own, or two if it has data both in orbit and below."""
    settings, basis = job.settings, _basis(job.settings)
    strength = 1.0 if settings.strength == "auto" else settings.strength
    if not strength > 0:
        raise InputError(
            "With --basis harmonics, --strength multiplies the prior: give it above 0."
        )
    sets: list[DataSet] = []

    def in_sets(parts: list[Part]) -> list[Observations]:
        notes: list[str] = []
        sources = [_source(job, part) for part in parts]
        shaped, found = plan_data_sets(sources, basis, settings.near_surface, notes)
        sets.extend(found)
        job.note(Findings(notes=notes))
        return shaped

    def plan(data: Observations) -> Plan:
        radius_km = basis.body.reference_radius_km
        present = tuple(data_set for data_set in sets if data_set.rows(data, radius_km).any())
        prior = SpectralPrior(basis, present)
        shaping = settings.picked("degree", "reference_radius", "near_surface")
        return Plan(
            forward_model=JointModel(basis, settings.area_weights, prior=prior),
            penalty=Quadratic(strength),
            **data_terms(settings, basis, data),
            extra_stages=(PriorStage(prior, data),),
            tuning=InTurns(prior),
            chosen={"lowest_degree": basis.lowest, **shaping},
            describe=partial(_describe, prior),
            results=of_globe,
        )

    # Grids, and the neighbours of each anomaly, show only in all the data together.
    data = job.read(in_sets, whole=True)
    job.note(near_the_ceiling(settings, data))
    return Method("a model of --basis harmonics", _USES, data, plan)


def _describe(prior: SpectralPrior, fit: Fit) -> Findings:
    """The fitted prior, and what each data set did."""
    assert fit.progress is not None
    found = prior.findings(fit.progress)
    note = (
        "a factor on the prior, which is the statistical spectrum that makes the data most likely: "
        "{magnetization:.3g} A/m over {thickness_km:.3g} km, with a gamma of {gamma:.3g}."
    ).format(**found["prior"])
    if levels := found["prior"]["local_levels"]:
        note += (
            f" At short wavelengths, nine tenths of the globe have {levels[0]:.2g} to "
            f"{levels[2]:.2g} times that power."
        )
    return Findings(notes=_parts_played(found), summary=found, verdict={"strength_note": note})


def _basis(settings: GlobalSettings) -> Harmonics:
    if settings.degree is None:
        raise InputError("--basis harmonics needs --degree, the model's highest.")
    for name in _OF_MONOPOLES:
        if getattr(settings, name) is not None:
            raise InputError(f"{flag(name)} does not go with --basis harmonics.")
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


def _source(job: Job[GlobalSettings], part: Part) -> Source:
    settings, entry = job.settings, job.entries[part.source]
    values, trust = entry.get("grid_values", settings.grid_values), entry.get("trust")
    if len(job.entries) == 1 and settings.trust != "auto":
        trust = trust or settings.trust
    are_nodes = values == "nodes" or values == "auto" and part.are_nodes
    return Source(part.label, part.data, trust, str(settings.trust), are_nodes)


def _parts_played(found: dict[str, Any]) -> list[str]:
    edges, sets = np.array(found["share_degrees"]), found["data_sets"]
    shares = np.array([data_set["share"] for data_set in sets])
    leader = np.vstack([shares, 1 - shares.sum(axis=0)]).argmax(axis=0)
    starts = np.flatnonzero(np.diff(leader, prepend=-1))
    names = [*(data_set["name"] for data_set in sets), "the prior"]
    runs = zip(leader[starts], edges[starts], edges[[*starts[1:], -1]] - 1, strict=True)
    leaders = "; ".join(f"degrees {first}-{last}, {names[i]}" for i, first, last in runs)
    notes = [f"The largest share of the model: {leaders}."]
    for data_set in sets:
        power = np.array(list(data_set["false_field_spectrum"].values()))
        if len(power) and power.sum() > 0:
            last = int(np.searchsorted(np.cumsum(power), 0.99 * power.sum())) + 1
            notes.append(
                f"{data_set['name']} has a false field of {data_set['false_field_rms_nt']:.3g} nT "
                f"rms, 99% of it up to degree {last}. It is no part of the model."
            )
    return notes
