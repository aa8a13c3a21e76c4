"""A model's quantities at points, each with its error bar if the model has draws."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxmag.arrays import Array, to_device
from jaxmag.bases.basis import Basis
from jaxmag.bases.gradients import STEPS, Cross, step_in_radians
from jaxmag.bases.model import Model, field_options
from jaxmag.compiling import compiled
from jaxmag.geometry.bodies import Body, body_of_radius
from jaxmag.geometry.positions import Positions
from jaxmag.maps.quantities import (
    ANOMALY,
    GEOCENTRIC,
    QUANTITIES,
    Surroundings,
    from_field,
    vertical_tilts,
)
from jaxmag.observations.core_field import core_field
from jaxmag.solvers.operators import apply

Columns = dict[str, Array]
# The fast operator's error for a gradient, where the basis names none. Differences lose a third of
# these digits.
_GRADIENT_TOLERANCE = 1e-9
# The core field's direction changes alike within this many km, and is differenced over as many.
_CORE_STEP_KM = 1.0


class Sites(NamedTuple):
    """Flat `points` with their times, which are NaN if they have none.

    For differences, the rows `paired` have second points, which follow all the first ones.
    """

    points: Positions
    mjd2000: Array
    paired: Array = np.zeros(0, int)

    @classmethod
    def timeless(cls, points: Positions) -> "Sites":
        return cls(points, np.full(points.size, np.nan))

    @property
    def rows(self) -> int:
        return self.points.size - len(self.paired)

    def in_passes(self, most: int) -> Iterator["Sites"]:
        """Runs of rows of about equal length, with at most so many points."""
        for rows in np.array_split(np.arange(self.rows), -(-self.points.size // most)):
            pairs = np.flatnonzero((self.paired >= rows[0]) & (self.paired <= rows[-1]))
            index = np.append(rows, self.rows + pairs)
            yield Sites(self.points[index], self.mjd2000[index], self.paired[pairs] - rows[0])

    def by_row(self, values: Array) -> Array:
        """From a value at each point to the first less any second."""
        found = np.array(values[: self.rows])
        found[self.paired] -= values[self.rows :]
        return found


@dataclass(frozen=True)
class Evaluated:
    """`model` may vary in time. `drawn` is the same field as a `Model` with draws, if it has any.

    `tolerance` is the fast operator's error, if it is not to be the usual one of tables and grids.
    """

    model: Any
    drawn: Model | None
    tolerance: float | None = None

    @property
    def _options(self) -> dict[str, float]:
        return {"tolerance": self.tolerance} if self.tolerance else field_options(self.model)

    @property
    def body(self) -> Body:
        return body_of_radius(self.model.reference_radius_km)

    def quantities(
        self, names: tuple[str, ...], sites: Sites, core: Any = None, field: Array | None = None
    ) -> Columns:
        """Those of `from_field` by row, with sigmas. `field` is the model's, if it is known.

        For a gradient, the caller must have checked that the model holds at the sites.
        """
        if not any(QUANTITIES[name].needs_gradient for name in names):
            around = _surroundings(self.body, sites, core, names)
            fields = self._fields(sites, field)
            return with_sigmas((from_field(each[:, None], around, names) for each in fields), sites)
        parts, basis = [], getattr(self.drawn or self.model, "basis", Basis)
        for some in sites.in_passes(basis._points_per_gradient):
            around = to_device(_surroundings(self.body, some, core, names))
            series = (_from_field(each, around, names) for each in self._with_gradients(some))
            parts.append(with_sigmas(series, some))
        ordered = [*names, *(f"sigma_{name}" for name in names if self.drawn)]
        return {name: np.concatenate([part[name] for part in parts]) for name in ordered}

    def _field(self, points: Positions, mjd2000: Array) -> Array:
        times = {"mjd2000": mjd2000} if hasattr(self.model, "at") else {}
        return np.asarray(self.model.field(points, **times, **self._options))

    def _fields(self, sites: Sites, field: Array | None) -> Iterator[Array]:
        """That of the model, and then that of each draw."""
        if field is None:
            field = self._field(sites.points, sites.mjd2000)
        yield field
        if self.drawn is not None:
            yield from (field + error for error in self.drawn._drawn_errors(sites.points))

    def _with_gradients(self, sites: Sites) -> Iterator[Array]:
        """The same as `with_tensor` gives them."""
        model, points = self.drawn or self.model, sites.points
        if isinstance(model, Model):
            models = [model.parameters, *(() if model.draws is None else model.draws)]
            tolerance = self._options.get("tolerance", _GRADIENT_TOLERANCE)
            operator = to_device(model.basis._gradient(points, len(models), tolerance))
            yield from (apply(operator, parameters) for parameters in models)
            return
        radians = step_in_radians(_GRADIENT_TOLERANCE)
        cross: Any = Cross.around(points, radians * points.radius_km / (model.degree + 2))
        times = np.tile(sites.mjd2000, len(STEPS))
        yield apply(cross, self._field(cross.places.flatten(), times))


_from_field = compiled(from_field, is_brief=True)


def with_sigmas(series: Iterator[Columns], sites: Sites) -> Columns:
    """By row: the first of the series, and the rms by which the others differ from it."""
    values = {name: sites.by_row(column) for name, column in jax.device_get(next(series)).items()}
    squares, count = {name: np.zeros(sites.rows) for name in values}, 0
    for drawn in map(jax.device_get, series):
        count += 1
        for name, column in values.items():
            squares[name] += (sites.by_row(drawn[name]) - column) ** 2
    return values | {f"sigma_{name}": np.sqrt(a / count) for name, a in squares.items() if count}


def core_directions(core: Any, points: Positions, mjd2000: Any) -> Array:
    """Unit vectors in local components."""
    field = np.asarray(core_field(core, points, mjd2000))
    return field / np.linalg.norm(field, axis=-1, keepdims=True)


def one_in_each_cube(points: Positions) -> tuple[Array, Array]:
    """A few of the points, and for each point the one of those that has about its core field."""
    cubes = np.rint(points.cartesian() / _CORE_STEP_KM).astype(np.int64)
    cube = pd.factorize(cubes @ [1 << 42, 1 << 21, 1])[0]
    chosen = np.zeros(cube.max() + 1, int)
    chosen[cube] = np.arange(len(cube))
    return chosen, cube


def _surroundings(body: Body, sites: Sites, core: Any, names: tuple[str, ...]) -> Surroundings:
    wanted = [QUANTITIES[name] for name in names]
    cosine = sine = direction = gradient = None
    if set(names) - {*GEOCENTRIC, ANOMALY, "amplitude"}:
        tilts = vertical_tilts(body, sites.points)
        cosine, sine = np.cos(tilts), np.sin(tilts)
    if any(quantity.needs_core for quantity in wanted):
        direction = core_directions(core, sites.points, sites.mjd2000)
    if any(quantity.needs_core and quantity.needs_gradient for quantity in wanted):
        gradient = _core_gradient(core, sites)
    return Surroundings(cosine, sine, direction, gradient)


def _core_gradient(core: Any, sites: Sites) -> Array:
    """As in `Surroundings`. The many nodes of a survey's map share a few evaluations."""
    chosen, cube = one_in_each_cube(sites.points)
    points, times, changes = sites.points[chosen], sites.mjd2000[chosen], []
    for axis in np.eye(3):
        step = _CORE_STEP_KM * points.to_cartesian(axis[None])
        ends = (Positions.from_cartesian(points.cartesian() + sign * step) for sign in (1, -1))
        ahead, behind = (end.to_cartesian(core_directions(core, end, times)) for end in ends)
        changes.append(points.to_local(ahead - behind) / (2 * _CORE_STEP_KM))
    return np.stack(changes, axis=1)[cube]
