"""The core model that scalar anomalies are projected on, kept so that their sites can move."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np

from jaxmag.arrays import Array, is_traced, namespace, require_concrete
from jaxmag.errors import InputError, NotDifferentiableError
from jaxmag.geometry.positions import Positions
from jaxmag.geometry.time import days_from_year
from jaxmag.harmonics.gauss import GaussCoefficients
from jaxmag.harmonics.time_varying import CoreModel
from jaxmag.observations.rows import SCALAR
from jaxmag.passes import in_passes

if TYPE_CHECKING:
    from jaxmag.observations.data import Observations


@dataclass(frozen=True)
class Projection:
    """A core model, at one `epoch` or else at each record's time.

    It is a static part of the data, so it is compared by a `digest` of its coefficients.
    """

    core: CoreModel = field(compare=False, repr=False)
    epoch: float | None
    digest: str

    @classmethod
    def on(cls, core: CoreModel, epoch: float | None) -> "Projection":
        arrays = b"".join(np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(core))
        return cls(core, epoch, hashlib.sha256(arrays).hexdigest())

    def directions(self, points: Positions, mjd2000: Array) -> Array:
        """The field's local unit vectors [point, 3]. The points may be traced."""
        if self.epoch is not None:
            mjd2000 = np.full(points.size, days_from_year(self.epoch))
        return field_directions(self.core, points, mjd2000)


# One for all the data, or one for each platform. It is empty if the directions came from elsewhere.
Projections = tuple[Projection | None, ...]


def field_directions(core: CoreModel, points: Positions, mjd2000: Array) -> Array:
    """The model's local unit vectors [point, 3], each at its own time if the model varies."""
    if isinstance(core, GaussCoefficients):
        vectors = core.field(points)
    else:
        vectors = core.field(points, mjd2000=mjd2000)
    if is_traced(vectors):
        return vectors / jnp.linalg.norm(vectors, axis=1, keepdims=True)
    return in_passes(_unit_vectors, np.asarray(vectors))


def _unit_vectors(vectors: Array) -> Array:
    if not (strength := np.sqrt(np.einsum("pi,pi->p", vectors, vectors))).all():
        raise InputError("The core model has no field at degrees 1 to 15.")
    return vectors / strength[:, None]


def scalar_sites(data: "Observations") -> tuple[Array, Array]:
    """The sites at which scalar anomalies are measured, and the record of each."""
    scalar = data.record[data.component == SCALAR]
    paired = scalar[data.second_site[scalar] >= 0]
    return np.append(scalar, data.second_site[paired]), np.append(scalar, paired)


def directions_at(data: "Observations", sites: Positions) -> Array | None:
    """`core_direction` at moved sites. Directions that the user gave stay as they are."""
    if data.core_direction is None:
        return None
    remedy = "Let the function close over the data, in place of taking them as an argument."
    require_concrete("The choice of the sites with scalar anomalies", remedy, data.component)
    numbers, records = scalar_sites(data)
    projections, parts = by_platform(data._projections, len(data.platform_names)), []
    for projection in dict.fromkeys(projections):
        uses_it = np.array([each == projection for each in projections])[data.platform[records]]
        if not len(chosen := numbers[uses_it]):
            continue
        if projection is not None:
            directions = projection.directions(sites[chosen], data.mjd2000[records[uses_it]])
        elif is_traced(sites):
            raise NotDifferentiableError(
                "These scalar anomalies do not know their core model, so their sites cannot "
                "move. Call with_core(data, core) first."
            )
        else:
            directions = data.core_direction[chosen]
        parts.append((chosen, directions))
    return at_sites(sites.size, parts)


def at_sites(count: int, parts: Sequence[tuple[Array, Array]]) -> Array:
    """[site, 3] from pairs of site numbers and their directions, with zeros at the other sites."""
    directions = namespace(parts).zeros((count, 3))
    for sites, vectors in parts:
        if is_traced(parts):
            directions = directions.at[sites].set(vectors)
        else:
            directions[sites] = vectors
    return directions


def joined_projections(
    parts: Sequence[tuple[tuple[str, ...], Projections]], platforms: tuple[str, ...]
) -> Projections:
    """From each part's platforms and projections. A platform that has two of them gets None."""
    found: dict[str, set[Projection | None]] = {name: set() for name in platforms}
    for names, projections in parts:
        for name, projection in zip(names, by_platform(projections, len(names)), strict=True):
            found[name].add(projection)
    if len(distinct := set().union(*found.values())) <= 1:
        return tuple(filter(None, distinct))
    return tuple(own.pop() if len(own) == 1 else None for own in found.values())


def by_platform(projections: Projections, count: int) -> Projections:
    """One for each of so many platforms, and None where it is not known."""
    if len(projections) == count:
        return projections
    return (projections[0] if len(projections) == 1 else None,) * count
