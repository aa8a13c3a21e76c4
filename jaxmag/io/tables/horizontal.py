"""Latitudes and longitudes of a table's rows, from degrees, map coordinates or local metres."""

from typing import Any, NamedTuple

import numpy as np

from jaxmag.arrays import Array
from jaxmag.errors import InputError
from jaxmag.geometry.bodies import Body
from jaxmag.geometry.motion import Track
from jaxmag.io.tables.angles import read_degrees
from jaxmag.io.tables.column_reader import ColumnReader
from jaxmag.io.tables.columns import LATITUDES, old_datum
from jaxmag.io.tables.layout import columns_flag, given_system, overrules
from jaxmag.io.tables.table import sampled_rows
from jaxmag.io.tables.units import DEGREES, METRES

# The feet in use differ by two parts in a million, which is metres at a state plane's northings.
_ANY_FOOT = 1e-4
# In degrees. Surveys often keep to one zone's map a little way into the next zone.
_BEYOND_AREA = 6.0


class Horizontal(NamedTuple):
    """The degrees, the roles that gave them, and whether those show the latitude to be geodetic."""

    track: Track
    across: str
    along: str
    is_geodetic: bool


def first_role(reader: ColumnReader, choices: tuple[str, ...], suffix: str) -> str | None:
    """The first of these roles that the table has with this suffix."""
    return next((role for role in choices if role + suffix in reader.roles), None)


def missing_column(reader: ColumnReader, wanted: str, more: str = "") -> InputError:
    """The error for a table that has no column of the `wanted` role."""
    table = reader.table
    return InputError(
        f"{table.source}: the column {wanted} is missing. The columns are "
        f"{', '.join(table.columns)}. If one of them is it, use --columns {wanted}=NAME.{more}"
    )


def read_horizontal(reader: ColumnReader, suffix: str) -> Horizontal:
    """Read the first position of each row or, with the suffix "_2", the second of a difference."""
    roles, across = reader.roles, first_role(reader, LATITUDES, suffix)
    has_degrees = across is not None and f"longitude{suffix}" in roles
    if not suffix and {"easting", "northing"} <= set(roles) and not has_degrees:
        return Horizontal(_from_map(reader, _system_of_map(reader)), "northing", "easting", True)
    if across is None or not has_degrees:
        raise missing_column(reader, ("latitude" if across is None else "longitude") + suffix)
    latitude, longitude = (read_degrees(reader, role, suffix) for role in (across, "longitude"))
    track = Track(90 - latitude if across == "colatitude" else latitude, longitude)
    if (datum := _datum(reader, across + suffix)) is not None:
        track = _on_the_globe(reader, datum, track.longitude, track.latitude, f"longitude{suffix}")
    return Horizontal(track, across, "longitude", across == "geodetic_latitude" or bool(datum))


def _datum(reader: ColumnReader, role: str) -> Any:
    """The system that latitudes and longitudes are to be converted from, or None."""
    layout, roles = reader.layout, reader.roles
    is_geocentric = role.startswith("geocentric") or any(r.startswith("radius") for r in roles)
    if layout.origin is not None:
        reader.note("Latitude and longitude are given, so --origin only places the results.")
    elif layout.crs is not None:
        # pyproj is slow to load.
        from jaxmag.geometry.projections import reference_system

        may_convert = layout.checks and not is_geocentric and layout.frame != "geocentric"
        if may_convert and reference_system(layout.crs).is_geographic:
            return layout.crs
        reader.note("Latitude and longitude are given, so --crs is not used.")
    return old_datum(roles[role]) if layout.checks and not is_geocentric else None


def _system_of_map(reader: ColumnReader) -> Any:
    """The user's system beats the file's, unless it was given once for several files."""
    from jaxmag.geometry.projections import reference_system

    layout, of_file, given = reader.layout, reader.table.crs, given_system(reader.layout)
    flag = "--crs" if layout.origin is None else "--origin"
    if of_file is not None and given is not None:
        stated = reference_system(of_file)
        wins = overrules(layout, "crs") or overrules(layout, "origin")
        if not stated.equals(reference_system(given), ignore_axis_order=True):
            verdict = "overrules it" if wins else "serves only the files that name none"
            reader.note(f"The file's own system is {stated.name}. {flag} {verdict}.")
        return given if wins else of_file
    if (system := of_file or given or layout._usual_crs) is None:
        east, north = reader.roles["easting"], reader.roles["northing"]
        raise InputError(
            f"{reader.table.source}: {east!r} and {north!r} are map coordinates. Give their system "
            "with --crs, such as EPSG:32754, or EPSG:4326 for degrees. For local metres, give the "
            "place of x = y = 0 with --origin LAT,LON."
        )
    return system


def _from_map(reader: ColumnReader, crs: Any) -> Track:
    from jaxmag.geometry.projections import reference_system

    system = reference_system(crs)
    unit_m = system.axis_info[0].unit_conversion_factor
    units = {unit: metres / unit_m for unit, metres in METRES.items()}
    if abs(units["ft"] - 1) < _ANY_FOOT and reader.layout.checks:
        units["ft"] = 1.0
    x, y = (
        reader.values(role, {"": 1.0} | (DEGREES if system.is_geographic else units))
        for role in ("easting", "northing")
    )
    track = _on_the_globe(reader, system, x, y, "easting")
    _check_area_of_use(reader, system, track)
    return track


def _on_the_globe(reader: ColumnReader, crs: Any, x: Array, y: Array, role: str) -> Track:
    from jaxmag.geometry import projections

    system = projections.reference_system(crs)
    globe = projections.geographic(Body.sphere(reader.layout.reference_radius_km))
    longitude, latitude = projections.transformed(system, globe, x, y)
    if np.any(wrong := np.isfinite(x + y) & np.isnan(latitude + longitude)):
        cause = f"{{value}} is not on the map of {system.name}. See --crs and --missing."
        raise reader.table.fault(reader.roles[role], wrong, cause)
    if np.isfinite(latitude[some := sampled_rows(len(x))]).any():
        reader.note(
            f"The map is {system.name}, which puts the data around latitude "
            f"{np.nanmedian(latitude[some]):.2f} and longitude {np.nanmedian(longitude[some]):.2f}."
        )
    return Track(latitude, longitude)


def _check_area_of_use(reader: ColumnReader, system: Any, track: Track) -> None:
    """Warn of data that lie far from where their map is used, as swapped axes put them."""
    rows, area = sampled_rows(len(track.latitude)), system.area_of_use
    if area is None or system.is_geographic or np.isnan(track.latitude[rows]).all():
        return
    east = (track.longitude[rows] - area.west + _BEYOND_AREA) % 360 - _BEYOND_AREA
    is_inside = east <= ((area.east - area.west) % 360 or 360) + _BEYOND_AREA
    is_inside &= track.latitude[rows] >= area.south - _BEYOND_AREA
    is_inside &= track.latitude[rows] <= area.north + _BEYOND_AREA
    if not is_inside.any():
        swapped = {"easting": reader.roles["northing"], "northing": reader.roles["easting"]}
        reader.note(
            f"The data lie far outside the area in which {system.name} is used. Check --crs. If "
            f"the two axes are swapped, use {columns_flag(reader.layout, swapped)}."
        )
