"""The geocentric positions of a table's rows, from whatever coordinates it has."""

from dataclasses import dataclass

import numpy as np

from jaxmag.arrays import Array
from jaxmag.errors import InputError
from jaxmag.geometry.bodies import WGS84, is_earth
from jaxmag.geometry.motion import Track
from jaxmag.geometry.positions import COORDINATE_LIMITS, LARGEST_RADIUS_KM, coordinate_fault
from jaxmag.io.tables.cartesian import HIGHEST_FLIGHT_KM, UNDER_THE_MOON_KM
from jaxmag.io.tables.column_reader import ColumnReader
from jaxmag.io.tables.columns import (
    LATITUDES,
    PLANET_POSITION,
    has_datum,
    is_survey_height,
)
from jaxmag.io.tables.horizontal import Horizontal, first_role, missing_column, read_horizontal
from jaxmag.io.tables.layout import columns_flag
from jaxmag.io.tables.units import METRES
from jaxmag.io.tables.vertical import Vertical, read_vertical
from jaxmag.passes import each_pass

# Data below this fraction of the Earth's radius are refused. It lies about 190 km down, which
# leaves ample room for the flattening of the poles.
_LOWEST_OF_EARTH = 0.97
# The same for other bodies, whose shapes may depart further from their reference spheres.
_LOWEST_OF_OTHERS = 0.9
_OF_SURVEYS = {"line", "clearance_m", "sensor_x", "fix"}
OTHER_PLANET = "For another planet, give --body or --reference-radius."


@dataclass(frozen=True)
class Coordinates:
    """Each row's position as the table gives it: the first or, with `suffix` "_2", the second.

    With `are_data`, the rows are measurements, so positions deep inside the planet are refused.
    """

    reader: ColumnReader
    horizontal: Horizontal
    vertical: Vertical
    suffix: str
    are_data: bool

    @classmethod
    def read(cls, reader: ColumnReader, suffix: str = "", *, are_data: bool) -> "Coordinates":
        """Read degrees, map coordinates or Cartesian ones, and heights or radii."""
        if not suffix and "planet_x" in reader.roles and not first_role(reader, LATITUDES, ""):
            return cls(reader, *_from_cartesian(reader), suffix, are_data)
        horizontal = read_horizontal(reader, suffix)
        vertical = read_vertical(reader, suffix, horizontal.track, are_data)
        return cls(reader, horizontal, vertical, suffix, are_data)

    def geocentric(self, allow_unplaced: bool) -> tuple[dict[str, Array], Array | None]:
        """Return the columns latitude, longitude and radius_km, and the tilt.

        The tilt is the geodetic minus the geocentric latitude in radians, or None if the table is
        geocentric. Every row needs a first position, unless `allow_unplaced`.
        """
        reader, radius_km = self.reader, self.reader.layout.reference_radius_km
        track, vertical, tilt = self.horizontal.track, self.vertical.kilometres, None
        is_finite = np.isfinite(track.latitude), np.isfinite(track.longitude), np.isfinite(vertical)
        is_placed: Array | bool = True
        if self.suffix:
            is_placed = is_finite[0] | is_finite[1] | is_finite[2]
        elif allow_unplaced:
            is_placed = is_finite[0] & is_finite[1] & is_finite[2]
        latitude = self._checked("latitude", self.horizontal.across, track.latitude, is_placed)
        longitude = self._checked("longitude", self.horizontal.along, track.longitude, is_placed)
        if self._is_geodetic():
            if self.vertical.is_radius:
                raise InputError(
                    f"{reader.table.source}: a geodetic latitude needs a height, not a radius."
                )
            latitude, vertical, tilt = _from_geodetic(latitude, vertical)
            reader.note(
                "Positions are geodetic, on WGS84. A height above the geoid or the sea is taken "
                "as one above the ellipsoid."
            )
        elif not self.vertical.is_radius:
            vertical = vertical + radius_km
            reader.note(
                f"Positions are geocentric, with heights above a sphere of {radius_km:g} km."
            )
        radii = self._checked("radius_km", self.vertical.role, vertical, is_placed)
        if self.are_data and (name := reader.roles.get(self.vertical.role + self.suffix)):
            self._refuse_inside(name, radii)
        columns = {"latitude": latitude, "longitude": longitude, "radius_km": radii}
        return {name + self.suffix: values for name, values in columns.items()}, tilt

    def _checked(self, what: str, role: str, values: Array, is_placed: Array | bool) -> Array:
        reader, (low, high) = self.reader, COORDINATE_LIMITS[what]
        if len(values) and low <= values.min() <= values.max() <= high:
            return values
        if not np.any(wrong := is_placed & ~((values >= low) & (values <= high))):
            return values
        value = values[np.argmax(wrong)]
        cause = coordinate_fault(what, value)
        name = reader.roles.get(role + self.suffix, reader.roles.get("planet_x"))
        if name is None:
            raise InputError(f"--height: {cause}")
        if np.isnan(value):
            cause = cause if self.vertical.is_radius else cause.replace("radius_km", "the height")
            cause += " Fill it in or remove the row. jaxmag prepare leaves such rows out."
        elif what != "radius_km":
            cause += self._other_reading()
        raise reader.table.fault(name, wrong, cause)

    def _other_reading(self) -> str:
        """Advice for a latitude or longitude that is out of range, from what else it could be."""
        reader, (track, across, along, _) = self.reader, self.horizontal
        if self.suffix or along != "longitude":
            return ""
        names = reader.roles[across], reader.roles[along]
        north, east = np.abs(track.latitude), np.abs(track.longitude)
        if np.nanmax(east, initial=0) <= 90 < np.nanmax(north, initial=0) <= 360:
            flag = columns_flag(reader.layout, {across: names[1], along: names[0]})
            return f" If the two are swapped, use {flag}."
        if not (np.nanmax(north, initial=0) > 100 or np.nanmax(east, initial=0) > 360):
            return ""
        if not np.any((north > 9000) | (east > 18_000) | (north % 100 >= 60) | (east % 100 >= 60)):
            roles = {f"{across}[ddmm]": names[0], f"{along}[ddmm]": names[1]}
            flag = columns_flag(reader.layout, roles)
            return f" For degrees and minutes, as NMEA has them, use {flag}."
        if np.nanmedian(np.maximum(north, east)) < 1000:
            return " If it marks a gap, name it with --missing."
        flag = columns_flag(reader.layout, {"northing": names[0], "easting": names[1]})
        return f" Map coordinates need {flag} and --crs."

    def _is_geodetic(self) -> bool:
        reader, layout, up = self.reader, self.reader.layout, self.vertical.role
        if not is_earth(layout.reference_radius_km):
            return False
        if self.horizontal.is_geodetic or self.horizontal.across == "geocentric_latitude":
            return self.horizontal.is_geodetic
        if self.vertical.is_radius or layout.frame is not None:
            return layout.frame == "geodetic" and not self.vertical.is_radius
        name = reader.roles[self.horizontal.across + self.suffix]
        is_named = up and is_survey_height(reader.roles[up + self.suffix])
        # Surveys of the Earth are positioned on the ellipsoid.
        is_survey = bool(_OF_SURVEYS & set(reader.roles)) or not up.startswith("height")
        is_survey = is_survey or self.horizontal.track.is_of_a_survey
        is_low = not np.any(self.vertical.kilometres > HIGHEST_FLIGHT_KM)
        if is_named or has_datum(name) or is_low and is_survey:
            return True
        raise InputError(
            f"{reader.table.source}: with a height, {name!r} could be geodetic (above WGS84) or "
            "geocentric (above the reference sphere). Say which with --frame geodetic or --frame "
            f"geocentric. {OTHER_PLANET}"
        )

    def _refuse_inside(self, name: str, radii: Array) -> None:
        """Refuse data that lie deep inside the planet.

        If no other body was named and all the data lie inside the Earth, they may belong to a
        smaller planet. Then only radii too small even for the Moon are refused.
        """
        radius_km = self.reader.layout.reference_radius_km
        inside = radii < radius_km * (
            _LOWEST_OF_EARTH if is_earth(radius_km) else _LOWEST_OF_OTHERS
        )
        if not inside.any():
            return
        may_be_elsewhere = is_earth(radius_km) and inside[np.isfinite(radii)].all()
        if may_be_elsewhere and not (inside := radii < UNDER_THE_MOON_KM).any():
            return
        cause = (
            f"{{value}} lies far inside a planet of {radius_km:g} km. If it is an altitude, use "
            f"{self.reader.advice('height_km', name)}, and if it marks a gap, --missing. "
        )
        raise self.reader.table.fault(name, inside, cause + OTHER_PLANET)


def _from_geodetic(latitude: Array, height_km: Array) -> Array:
    """The geocentric latitude, the radius and the tilt, as [3, row]."""
    converted = np.empty((3, len(latitude)))

    def convert(rows: slice) -> None:
        converted[:2, rows] = WGS84.geocentric(latitude[rows], height_km[rows])
        converted[2, rows] = np.radians(latitude[rows] - converted[0, rows])

    each_pass(convert, len(latitude))
    return converted


def _from_cartesian(reader: ColumnReader) -> tuple[Horizontal, Vertical]:
    if absent := [role for role in PLANET_POSITION if role not in reader.roles]:
        raise missing_column(reader, absent[0])
    # The size tells the unit, since no rocky body's radius in km is this large.
    is_in_metres = any(
        np.any(np.abs(reader.values(r)) > LARGEST_RADIUS_KM) for r in PLANET_POSITION
    )
    units = {"": 1e-3 if is_in_metres else 1.0} | {u: m / 1000 for u, m in METRES.items()}
    x, y, z = (reader.values(role, units) for role in PLANET_POSITION)
    reader.note("The Cartesian axes are taken to turn with the planet, with z along its own.")
    track = Track(np.degrees(np.arctan2(z, np.hypot(x, y))), np.degrees(np.arctan2(y, x)))
    radii = np.sqrt(x**2 + y**2 + z**2)
    return Horizontal(track, "geocentric_latitude", "", False), Vertical(radii, "radius_km")
