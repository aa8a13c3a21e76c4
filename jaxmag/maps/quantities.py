"""The quantities that a table or a map can hold, and how each follows from the field."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxmag.arrays import Array, namespace, total
from jaxmag.errors import InputError
from jaxmag.geometry.bodies import Body
from jaxmag.geometry.heights import geodetic
from jaxmag.geometry.positions import Positions


class Quantity(NamedTuple):
    """Its unit and its description, and what it is made from besides the field."""

    unit: str
    words: str
    needs_core: bool = False
    needs_gradient: bool = False


ANOMALY = "total_field_anomaly"
REDUCED = "reduced_to_pole"
GEOCENTRIC = ("b_r", "b_theta", "b_phi")
_AXES = {"e": "east", "n": "north", "u": "up"}
_TENSOR = ("b_ee", "b_en", "b_eu", "b_nn", "b_nu", "b_uu")
_SLOPES = ("d_east", "d_north", "d_up")
_GEODETIC = ("b_north", "b_east", "b_down")
QUANTITIES = {
    ANOMALY: Quantity("nT", "total-field anomaly", needs_core=True),
    "b_r": Quantity("nT", "radial (up) magnetic field"),
    "b_theta": Quantity("nT", "southward magnetic field"),
    "b_phi": Quantity("nT", "eastward magnetic field"),
    **{name: Quantity("nT", f"{name[2:]}ward magnetic field, geodetic") for name in _GEODETIC},
    REDUCED: Quantity("nT", "total-field anomaly reduced to the pole"),
    "amplitude": Quantity("nT", "amplitude of the anomalous field"),
    **{
        name: Quantity("nT/m", f"{name[2:]}ward derivative of the total-field anomaly", True, True)
        for name in _SLOPES
    },
    "analytic_signal": Quantity("nT/m", "analytic signal of the total-field anomaly", True, True),
    "tilt": Quantity("degrees", "tilt of the total-field anomaly", True, True),
    **{
        name: Quantity(
            "nT/m",
            f"{_AXES[name[3]]}ward derivative of the {_AXES[name[2]]}ward field",
            needs_gradient=True,
        )
        for name in _TENSOR
    },
}
#: What `--add` takes, and the quantities that each name stands for.
ADDED = {
    **{name: (name,) for name in (REDUCED, "amplitude", *_SLOPES, "analytic_signal", "tilt")},
    "tensor": _TENSOR,
    "north_east_down": _GEODETIC,
}


def added_quantities(add: str | Sequence[str]) -> tuple[str, ...]:
    """Those that the names of `--add` stand for, each once. A text may list several by commas."""
    texts = [add] if isinstance(add, str) else add
    names = [name.strip().lower() for text in texts for name in str(text).split(",")]
    if unknown := [name for name in names if name and name not in ADDED]:
        raise InputError(f"--add does not know {unknown[0]!r}. It takes {', '.join(ADDED)}.")
    return tuple(dict.fromkeys(quantity for name in names if name for quantity in ADDED[name]))


def unit_of(column: str) -> str | None:
    """Of a quantity or of its sigma."""
    quantity = QUANTITIES.get(column.removeprefix("sigma_"))
    return quantity and quantity.unit


def vertical_tilts(body: Body, points: Positions) -> Array:
    """In radians, by which the geodetic vertical leans north of the radius."""
    return np.radians(geodetic(body, points.latitude, points.radius_km)[0] - points.latitude)


def east_north_up(local: Sequence[Array], cosine: Array, sine: Array) -> list[Array]:
    """From (r, theta, phi), for the cosines and sines of the `vertical_tilts`."""
    return [local[2], -cosine * local[1] - sine * local[0], cosine * local[0] - sine * local[1]]


def local_direction(inclination: float, declination: float, tilts: Array) -> Array:
    """As [point, (r, theta, phi)], for geodetic angles in degrees and the `vertical_tilts`."""
    dip, turn = np.radians([inclination, declination])
    east, north, up = np.cos(dip) * np.sin(turn), np.cos(dip) * np.cos(turn), -np.sin(dip)
    cosine, sine = np.cos(tilts), np.sin(tilts)
    parts = (cosine * up - sine * north, -cosine * north - sine * up, np.full_like(tilts, east))
    return np.stack(parts, axis=1)


class Surroundings(NamedTuple):
    """By point: the cosine and the sine of the `vertical_tilts`, and the core field's direction.

    That is [point, component], and `core_gradient` is its change for each km along each local axis,
    as [point, axis, component]. What no quantity needs is None.
    """

    cosine: Any
    sine: Any
    core: Any
    core_gradient: Any


def from_field(fields: Array, around: Surroundings, names: tuple[str, ...]) -> dict[str, Array]:
    """All but the reduced field. `fields` are [point, 1, 3], or as `with_tensor` gives them."""
    xp = namespace(fields)
    field, *gradient = ([fields[:, row, k] for k in range(3)] for row in range(fields.shape[1]))
    found = dict(zip(GEOCENTRIC, field, strict=True))
    found["amplitude"] = xp.sqrt(total(part**2 for part in field))

    def turned(local: Sequence[Array]) -> list[Array]:
        return east_north_up(local, around.cosine, around.sine)

    def along(vector: Sequence[Array], direction: Array) -> Array:
        return total(vector[k] * direction[:, k] for k in range(3))

    if around.core is not None:
        found[ANOMALY] = along(field, around.core)
    if around.cosine is not None:
        east, north, up = turned(field)
        found |= dict(zip(_GEODETIC, (north, east, -up), strict=True))
    if gradient:
        rows = dict(zip(_AXES, map(turned, zip(*map(turned, gradient), strict=True)), strict=True))
        found |= {name: rows[name[2]]["enu".index(name[3])] / 1000 for name in _TENSOR}
    if around.core_gradient is not None:
        # The core field's direction changes too, which matters for waves of hundreds of km.
        slopes = [
            along(row, around.core) + along(field, around.core_gradient[:, axis])
            for axis, row in enumerate(gradient)
        ]
        east, north, up = (slope / 1000 for slope in turned(slopes))
        found |= dict(zip(_SLOPES, (east, north, up), strict=True))
        found["analytic_signal"] = xp.sqrt(east**2 + north**2 + up**2)
        found["tilt"] = xp.degrees(xp.arctan2(-up, xp.hypot(east, north)))
    return {name: found[name] for name in names}
