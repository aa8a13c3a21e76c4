"""Reading the data of a mesh: their map, and any inducing field that is stated for them."""

import os
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxmag.bases.cells.inducing import InducingField
from jaxmag.errors import InputError
from jaxmag.geometry.map_frame import MapFrame, local_system, map_text
from jaxmag.geometry.projections import reference_system
from jaxmag.inversion.magnetization.footprint import map_for
from jaxmag.inversion.record import Findings
from jaxmag.io.formats.ubc import Header, header_of_file, observation_table
from jaxmag.io.observations import Part
from jaxmag.observations.data import Observations
from jaxmag.workflows.cell_models import parse_inducing
from jaxmag.workflows.job import Job
from jaxmag.workflows.planners.common import body_of
from jaxmag.workflows.settings.magnetization import MagnetizationSettings

_Job = Job[MagnetizationSettings]
_UNPLACED = (
    "No --crs or --origin ties the file's metres to a place, so the survey is put at latitude 0 "
    "and longitude 0. The mesh keeps those metres, and so do sample, predict, grid and export."
)


class Mapped(NamedTuple):
    """The data, the map of their mesh, and the inducing field if one is stated."""

    data: Observations
    map_frame: MapFrame
    inducing: InducingField | None


def read_survey(job: _Job) -> tuple[Observations, Header | None]:
    """The data, and what UBC's files or the user state of the inducing field."""
    files = [e["file"] for e in job.entries if isinstance(e["file"], str | os.PathLike)]
    headers = {file: header for file in files if (header := header_of_file(file))}
    if len(set(headers.values())) > 1:
        raise InputError(f"The headers of {', '.join(map(str, headers))} state different fields.")
    stated = next(iter(headers.values()), None)
    if job.settings.inducing is not None:
        numbers = parse_inducing(job.settings.inducing)
        stated = Header(numbers, numbers)
    if headers and given_map(job) is None:
        columns = observation_table(next(iter(headers))).columns
        job.settle({"crs": [local_system(columns["easting"].mean(), columns["northing"].mean())]})
        job.note(Findings(notes=[_UNPLACED]))
    elif headers and not job.settings.crs and job.local_map is None:
        job.settle({"crs": [given_map(job)]})
    return job.read(None if stated is None else _without_a_core), stated


def mapped(job: _Job, data: Observations, stated: Header | None) -> Mapped:
    """Choose the map, and project scalar anomalies on any field that is stated."""
    given = given_map(job)
    map_frame = map_for(data.positions, body_of(job.settings), given)
    if given is not None and map_frame.crs != given and reference_system(given).is_projected:
        note = (
            f"The given map is not true to scale in metres here, so the mesh is in {map_frame.crs}."
        )
        job.note(Findings(notes=[note]))
    if stated is None:
        return Mapped(data, map_frame, None)
    inclination, declination, strength_nt = stated.inducing
    along = InducingField(stated.measured_along[0], stated.measured_along[1], 1.0, map_frame)
    data = replace(data, core_direction=along.field(data.sites), _projections=())
    return Mapped(data, map_frame, InducingField(inclination, declination, strength_nt, map_frame))


def given_map(job: _Job) -> str | None:
    """The mesh's own, or the first that any file is given in."""
    system = job.settings.mesh_crs or job.given_map
    return map_text(system) if system else None


def _without_a_core(parts: list[Part]) -> list[Observations]:
    """Data that have directions need no core model. `mapped` puts the right ones in."""
    upward = np.array([1.0, 0, 0])
    return [
        replace(part.data, core_direction=np.tile(upward, (part.data.sites.size, 1)))
        for part in parts
    ]
