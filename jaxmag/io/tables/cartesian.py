"""Positions on the Cartesian axes that turn with a planet, as planetary missions give them."""

import numpy as np

from jaxmag.errors import InputError
from jaxmag.geometry.bodies import is_earth
from jaxmag.geometry.positions import Positions
from jaxmag.io.tables.columns import (
    LATITUDES,
    PLANET_FIELD,
    PLANET_POSITION,
    cartesian_axis,
    role_of,
    split_name,
)
from jaxmag.io.tables.layout import Layout, columns_flag, given_system
from jaxmag.io.tables.table import Table
from jaxmag.io.tables.units import METRES

#: The Moon, of radius 1737 km, is the smallest of the usual bodies. A radius below this belongs to
#: none of them.
UNDER_THE_MOON_KM = 1600
#: Data that all lie below this height may be a survey. It is above any aircraft, and far below any
#: orbit of the Earth.
HIGHEST_FLIGHT_KM = 40
# A geodetic latitude lies up to 0.2 degrees from a geocentric one, and both may be rounded.
_SAME_PLACE_DEGREES = 1.0
_LETTERED_FIELD = {"bx", "b_x"}


def planet_position(table: Table, names: list[str], layout: Layout) -> dict[str, str]:
    """Find three columns such as x_km, y_km and z_km that are a position about the planet's centre.

    Map coordinates and field components go by the same letters, so the sizes must bear it out, and
    so must any latitude and longitude. Returns the roles, or nothing.
    """
    by_rest: dict[str, dict[str, str]] = {}
    for name in names:
        if parts := cartesian_axis(name):
            by_rest.setdefault(parts[1], {})[parts[0]] = name
    for rest, by_axis in by_rest.items():
        if len(by_axis) < 3 or given_system(layout) is not None:
            continue
        columns = [by_axis[axis] for axis in "xyz"]
        unit = table.units.get(columns[0], "")
        has_field = any(split_name(name)[0] in _LETTERED_FIELD for name in names)
        # On the Earth, a bare X, Y and Z of that size may as well be a mine's grid.
        is_telling = (
            rest or unit in METRES or has_field and not is_earth(layout.reference_radius_km)
        )
        if not is_telling:
            continue
        places = np.column_stack([table.rough_numbers(name) for name in columns])
        if _are_about_a_centre(places, unit) and _agree(table, names, columns, places, layout):
            return dict(zip(PLANET_POSITION, columns, strict=True))
    return {}


def _are_about_a_centre(places: np.ndarray, unit: str) -> bool:
    places = places[np.isfinite(places).all(axis=1)]
    if not len(places):
        return False
    radius = np.median(np.linalg.norm(places, axis=1))
    kilometres = METRES.get(unit, 1.0 if radius > 1000 * UNDER_THE_MOON_KM else 1000.0) / 1000
    # An easting and a northing can be as long as a radius, but their third axis is a small height.
    is_tall = kilometres * np.percentile(np.abs(places[:, 2]), 75) > HIGHEST_FLIGHT_KM
    return bool(is_tall and kilometres * radius > UNDER_THE_MOON_KM)


def _agree(
    table: Table, names: list[str], columns: list[str], places: np.ndarray, layout: Layout
) -> bool:
    """Whether the places lie at the table's latitudes and longitudes, if it has any."""
    across = next((n for n in names if role_of(n) in set(LATITUDES) - {"colatitude"}), None)
    along = next((name for name in names if role_of(name) == "longitude"), None)
    if across is None or along is None:
        return True
    latitude, longitude = table.rough_numbers(across), table.rough_numbers(along)
    is_known = np.isfinite(places.sum(axis=1) + longitude) & (np.abs(latitude) <= 90)
    is_known &= (np.abs(longitude) <= 360) & np.any(places != 0, axis=1)
    if not is_known.any():
        return False
    points = Positions(latitude=latitude[is_known], longitude=longitude[is_known], radius_km=1)
    directions = places[is_known] / np.linalg.norm(places[is_known], axis=1, keepdims=True)
    apart = np.degrees(np.linalg.norm(directions - points.unit_vectors(), axis=1))
    if np.median(apart) < _SAME_PLACE_DEGREES:
        return True
    field = [n for axis in "xyz" for n in names if split_name(n)[0] in (f"b{axis}", f"b_{axis}")]
    if len(field) == 3 and layout.checks:
        as_local, as_fixed = (
            columns_flag(layout, dict(zip(roles, field, strict=True)))
            for roles in (("north", "east", "down"), PLANET_FIELD)
        )
        raise InputError(
            f"{table.source}: {', '.join(columns)} do not point to the latitudes and longitudes, "
            f"so their axes do not turn with the planet. If {', '.join(field)} are on those axes "
            f"too, they cannot be used. If they are north, east and down, use {as_local}. If they "
            f"are fixed in the planet, use {as_fixed}."
        )
    return False
