"""From any table to records in jaxmag's columns, units and frame."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxmag.arrays import Array
from jaxmag.errors import InputError
from jaxmag.geometry.bodies import WGS84, is_earth
from jaxmag.geometry.positions import COORDINATE_LIMITS, LARGEST_RADIUS_KM, coordinate_fault
from jaxmag.io.array_tables import cdf_table, dataset_table, frame_table, netcdf_tables
from jaxmag.io.columns import GEODETIC_HEIGHTS, LABELS, LATITUDES, Layout, assign_roles, split_name
from jaxmag.io.files import file_kind
from jaxmag.io.table import WHOLE, Share, Table
from jaxmag.io.text_table import read_text_table
from jaxmag.io.times import read_times

_NANOTESLA = {"": 1.0, "nT": 1.0, "pT": 1e-3, "uT": 1e3, "T": 1e9}
_DEGREES = {"": 1.0, "deg": 1.0, "rad": 180 / np.pi}
_KILOMETRES = {"km": 1.0, "m": 1e-3}
_VERTICAL = ("radius_km", "radius_m", "radius", "height_km", "height_m", "height")
_TEXT_ROLES = ("time", "date", *LABELS)
_LARGEST_FIELD_NT, _HIGHEST_FLIGHT_KM = 1e6, 40
_AS_GIVEN = ("qd_latitude", "kp", "dst", "rc_rate", "merging_field", "imf_bz")


def read_tables(sources: Any, layout: Layout, share: Share = WHOLE) -> Iterator[Table]:
    """The tables of one source or several: paths, xarray Datasets and pandas DataFrames."""
    for source in sources if isinstance(sources, list | tuple) else [sources]:
        if isinstance(source, xr.Dataset):
            yield share.of(dataset_table(source))
        elif isinstance(source, pd.DataFrame):
            yield share.of(frame_table(source))
        elif not isinstance(source, str | PathLike):
            raise InputError(f"Cannot read data from a {type(source).__name__}.")
        elif (kind := file_kind(source)) == "netcdf":
            yield from netcdf_tables(source, share)
        else:
            yield share.of(cdf_table(source) if kind == "cdf" else read_text_table(source, layout))


def to_records(
    table: Table, layout: Layout, *, positions_only: bool = False, allow_unplaced: bool = False
) -> pd.DataFrame:
    """Geocentric degrees and km, nT in (r, theta, phi), MJD2000, and whatever else is known.

    With `allow_unplaced`, a missing coordinate is NaN rather than an error.
    """
    roles = assign_roles(table.source, list(table.columns), layout)
    table.settle_decimal_mark([name for role, name in roles.items() if role not in _TEXT_ROLES])
    reader = _Reader(table, roles, layout, allow_unplaced)
    columns, tilt = reader.position("")
    if any(role.endswith("_2") and not role.startswith("flags") for role in roles):
        columns |= reader.position("_2")[0]
    if (days := read_times(table, roles, layout.date_order)) is not None:
        columns["mjd2000"] = days
    if not positions_only:
        columns |= reader.vector(("b_r", "b_theta", "b_phi"), ("north", "east", "down"), tilt)
        external = [f"external_{axis}" for axis in ("r", "theta", "phi", "north", "east", "down")]
        columns |= reader.vector(external[:3], external[3:], tilt)
        for role in roles:
            if role.startswith(("total_field", "sigma")):
                columns[role] = reader.field(role)
            elif role in _AS_GIVEN or role.startswith("flags"):
                columns[role] = reader.values(role)
        columns |= {role: _labels(table, roles[role]) for role in LABELS if role in roles}
    return pd.DataFrame(columns, copy=False)


def _labels(table: Table, name: str) -> pd.Categorical:
    if (
        isinstance(table.columns[name].dtype, pd.CategoricalDtype)
        and table.columns[name].notna().all()
    ):
        return pd.Categorical(table.columns[name])
    codes, cells = pd.factorize(table.columns[name], use_na_sentinel=False)
    texts = replace(table, columns={name: pd.Series(cells)}).texts(name)
    # The apostrophe that keeps a spreadsheet from running a label is not part of it.
    return pd.Categorical(texts.str.replace(r"^'(?=[=+\-@'#%]|//)", "", regex=True))[codes]


@dataclass(frozen=True)
class _Reader:
    table: Table
    roles: dict[str, str]
    layout: Layout
    allow_unplaced: bool

    def values(self, role: str, units: dict[str, float] | None = None, unit: str = "") -> Array:
        name = self.roles[role]
        values = self.table.numbers(name)
        if np.any(wrong := np.isinf(values)):
            raise self.table.fault(name, wrong, "{value} is not finite.")
        if self.layout.missing:
            values = np.where(np.isin(values, self.layout.missing), np.nan, values)
        if units is None:
            return values
        unit = unit or self._unit(role)
        if unit not in units:
            raise InputError(f"{self.table.source}: column {name!r} cannot be in {unit!r}.")
        return values if units[unit] == 1 else values * units[unit]

    def _unit(self, role: str) -> str:
        name = self.roles[role]
        told = [
            split_name(r)[1]
            for r, n in self.layout.named.items()
            if split_name(n)[0] == split_name(name)[0]
        ]
        return (told[0] if told else "") or self.table.units.get(name, "")

    def field(self, role: str) -> Array:
        values = self.values(role, _NANOTESLA)
        if role.startswith("sigma") and np.any(wrong := values <= 0):
            raise self.table.fault(
                self.roles[role], wrong, "sigma is {value}, and must be above 0."
            )
        is_mark = np.isin(np.abs(values), (88888, 99999, 999999)) | (
            np.abs(values) > _LARGEST_FIELD_NT
        )
        if is_mark.any() and not role.startswith("sigma"):
            cause = "{value} is no field in nT. If it marks a missing value, pass it as --missing."
            raise self.table.fault(self.roles[role], is_mark, cause)
        return values

    def vector(self, spherical: Any, local: Any, tilt: Array | None) -> dict[str, Array]:
        """`tilt` is geodetic minus geocentric latitude in radians, if the frame is geodetic."""
        if given := [role for role in spherical if role in self.roles]:
            return {role: self.field(role) for role in given}
        if not any(role in self.roles for role in local):
            return {}
        blank = np.full(len(self.table.columns[self.roles["longitude"]]), np.nan)
        north, east, down = (self.field(role) if role in self.roles else blank for role in local)
        if tilt is not None:
            if np.isnan(north + down).all() and np.isfinite([north, down]).any():
                raise InputError(
                    f"{self.table.source}: geodetic X and Z can only be rotated together."
                )
            cosine, sine = np.cos(tilt), np.sin(tilt)
            north, down = north * cosine - down * sine, north * sine + down * cosine
        return dict(zip(spherical, (-down, -north, east), strict=True))

    def _first(self, choices: Any, suffix: str) -> str:
        for role in choices:
            if role + suffix in self.roles:
                return str(role)
        wanted = ("latitude" if choices is LATITUDES else choices[0]) + suffix
        raise InputError(
            f"{self.table.source}: the column {wanted} is missing. The columns are "
            f"{', '.join(self.table.columns)}. If one of them is it, use --columns {wanted}=NAME."
        )

    def position(self, suffix: str) -> tuple[dict[str, Array], Array | None]:
        """The first position, which every record needs, or with "_2" the optional second."""
        across, along, up = (self._first(c, suffix) for c in (LATITUDES, ["longitude"], _VERTICAL))
        latitude, longitude = (self.values(role + suffix, _DEGREES) for role in (across, along))
        latitude = 90 - latitude if across == "colatitude" else latitude
        vertical = self._kilometres(up, suffix)
        has_position = np.isfinite([latitude, longitude, vertical]).any(axis=0) if suffix else True
        if self.allow_unplaced:
            has_position = np.isfinite([latitude, longitude, vertical]).all(axis=0)

        def checked(name: str, role: str, values: Array) -> Array:
            low, high = COORDINATE_LIMITS[name]
            if np.any(wrong := has_position & ~((values >= low) & (values <= high))):
                cause = coordinate_fault(name, values[np.argmax(wrong)])
                raise self.table.fault(self.roles[role + suffix], wrong, cause)
            return values

        latitude, tilt = checked("latitude", across, latitude), None
        is_height = up.startswith("height")
        if self._is_geodetic(across, suffix, is_height, self._is_of_survey(up + suffix, vertical)):
            if not is_height:
                raise InputError(
                    f"{self.table.source}: a geodetic latitude needs a height, not a radius."
                )
            geocentric, vertical = WGS84.geocentric(latitude, vertical)
            latitude, tilt = geocentric, np.radians(latitude - geocentric)
        elif is_height:
            vertical = vertical + self.layout.reference_radius_km
        columns = {
            "latitude": latitude,
            "longitude": checked("longitude", along, longitude),
            "radius_km": checked("radius_km", up, vertical),
        }
        return {name + suffix: values for name, values in columns.items()}, tilt

    def _is_of_survey(self, role: str, heights_km: Array) -> bool:
        """Surveys of the Earth are positioned on the ellipsoid."""
        is_flown = "line" in self.roles and not np.any(heights_km > _HIGHEST_FLIGHT_KM)
        is_named = split_name(self.roles[role])[0] in GEODETIC_HEIGHTS
        return is_earth(self.layout.reference_radius_km) and (is_flown or is_named)

    def _is_geodetic(self, role: str, suffix: str, is_height: bool, is_of_survey: bool) -> bool:
        if role.startswith("geo"):
            return role == "geodetic_latitude"
        if is_height and self.layout.frame is None:
            if is_of_survey:
                return True
            raise InputError(
                f"{self.table.source}: with a height, {self.roles[role + suffix]!r} could "
                "be geodetic "
                "(above WGS84) or geocentric (above the reference sphere). Say which with --frame."
            )
        return is_height and self.layout.frame == "geodetic"

    def _kilometres(self, role: str, suffix: str) -> Array:
        unit = role.partition("_")[2] or self._unit(role + suffix)
        if not unit and role == "height":
            name = self.roles[role + suffix]
            raise InputError(
                f"{self.table.source}: column {name!r} could be in metres or km. "
                f"Say which with --columns height_m={name} or --columns height_km={name}."
            )
        if not unit:
            # No planet's radius could be either.
            unit = "m" if np.any(self.values(role + suffix) > LARGEST_RADIUS_KM) else "km"
        return self.values(role + suffix, _KILOMETRES, unit)
