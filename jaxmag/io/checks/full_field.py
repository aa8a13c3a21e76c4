"""Whether measurements hold the core field at their place and date, as their size suggests."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from jaxmag.arrays import Array
from jaxmag.errors import InputError
from jaxmag.geometry.heights import is_near_surface
from jaxmag.harmonics.time_varying import CoreModel
from jaxmag.io.checks.main_field import main_field
from jaxmag.io.tables.column_reader import ColumnReader
from jaxmag.io.tables.columns import LATITUDES, LOCAL_FIELD, SENSOR_FIELD
from jaxmag.io.tables.layout import columns_flag
from jaxmag.io.tables.table import sampled_rows
from jaxmag.io.tables.units import NANOTESLA, unit_from
from jaxmag.observations.preparing.quality import VECTOR

# Data that typically differ from the core field by this share get a note. Only iron ores do that.
_UNUSUAL = 0.04
# By this share they are refused. Even the Kursk anomaly is that strong only along its crest.
_IMPOSSIBLE = 0.3
# Another reading explains the data if it leaves them within this share of the core field.
_MATCHES = 0.02
# The core field is at most this many times as strong in one place as in another.
_POLE_OVER_EQUATOR = 3.5
# A slope of the core field shows only if it varies by this many nT (rms) across the survey.
_TELLING_SLOPE_NT = 50
# The crust would have to cancel that slope to a third, all across the survey, for the data to vary
# this many times more once it is removed.
_FAR_ROUGHER = 3
# If they vary only this many times more, it may be chance, and there is a note.
_ROUGHER = 1.25
# Anomalies seem to sit on a base level if they lie this many times their own spread from zero.
_FAR_FROM_ZERO = 5
# Regional anomalies reach this many nT, so a smaller level is not remarked on.
_LEAST_LEVEL_NT = 800


def check_full_field(
    reader: ColumnReader, samples: pd.DataFrame, core: CoreModel, is_full: bool
) -> None:
    """Refuse, or note, samples that are not what their size made them seem.

    `is_full` says that they were taken to hold the core field.
    """
    if not len(samples) or reader.layout.base_level not in (None, "none"):
        return
    some = samples.iloc[sampled_rows(len(samples))]
    places = {
        n: some[n].to_numpy()
        for n in ("latitude", "longitude", "radius_km", "mjd2000")
        if n in some
    }
    if "total_field" in some and some["total_field"].notna().any():
        total = _TotalField(reader, core, places, some["total_field"].to_numpy())
        if len(total.measured):
            total.check_against_core() if is_full else total.check_as_anomaly()
    if all(name in some for name in VECTOR):
        vector = some[VECTOR].to_numpy()
        # A satellite's residuals scatter, and so are spared the core field's evaluation.
        if is_full or _is_steady(np.linalg.norm(vector, axis=1)):
            check = _check_vector if is_full else _check_small_vector
            check(reader, vector, main_field(core, places, reader.layout._epoch))


class _TotalField:
    """A sample of total fields, beside the strength of the core field there."""

    def __init__(
        self, reader: ColumnReader, core: CoreModel, places: dict[str, Array], values: Array
    ) -> None:
        self.reader, self.core = reader, core
        strength = self._strength(places)
        is_known = np.isfinite(values + strength)
        self.measured, self.strength = values[is_known], strength[is_known]
        self.places = {name: column[is_known] for name, column in places.items()}
        self.name = reader.roles.get("total_field")

    def _strength(self, places: dict[str, Array]) -> Array:
        return np.linalg.norm(main_field(self.core, places, self.reader.layout._epoch), axis=1)

    def _refuse(self, text: str) -> None:
        """What the user has stated wins, and then the doubt is only noted."""
        if self.reader.layout.base_level != "none":
            raise InputError(f"{self.reader.table.source}: {text}")
        self.reader.note(text.partition(". ")[0] + ". It is removed, as --base-level none asks.")

    @property
    def _both_readings(self) -> str:
        return (
            "If the core field was removed and a constant added, use --base-level with that "
            "constant, or --base-level median. If they do hold the core field, use "
            "--base-level none."
        )

    def check_against_core(self) -> None:
        anomaly = self.measured - self.strength
        share = np.median(np.abs(anomaly) / self.strength)
        sizes = (
            f"the total field is typically {np.median(self.measured):,.0f} nT, where the core "
            f"field at that place and date is {np.median(self.strength):,.0f} nT."
        )
        if share > _UNUSUAL:
            advice = (
                "".join(self._other_places()) or " Check the positions, their --crs and the date."
            )
            if share > _IMPOSSIBLE:
                return self._refuse(f"{sizes}{advice} {self._both_readings}")
            self.reader.note(
                f"Take care: {sizes}{advice} For anomalies on a constant, see --base-level."
            )
        if not is_near_surface(self.places["radius_km"], self.core.reference_radius_km).all():
            return
        # Unlike standard deviations, these ranges are not set by a few spikes or sharp anomalies.
        before, after, of_core = (
            np.ptp(np.percentile(v, [16, 84])) / 2 for v in (self.measured, anomaly, self.strength)
        )
        if of_core > _TELLING_SLOPE_NT and after > _ROUGHER * before > 0:
            text = (
                f"removing the core field makes the data vary by {after:,.0f} nT in place of "
                f"{before:,.0f} nT, so they seem to lack its slope. {self._both_readings}"
            )
            if after > _FAR_ROUGHER * before:
                return self._refuse(text)
            if self.reader.layout.base_level is None:
                self.reader.note(f"Take care: {text}")

    def _other_places(self) -> Iterator[str]:
        """A sentence for each common slip of the coordinates that would explain the field."""
        roles, latitude, longitude = (
            self.reader.roles,
            self.places["latitude"],
            self.places["longitude"],
        )
        across = next((role for role in LATITUDES if role in self.reader.used), None)
        slips = {
            " It would match in the other hemisphere: check the sign, or --crs.": (
                -latitude,
                longitude,
            )
        }
        if across is not None and "longitude" in roles:
            west = self.reader.advice("longitude[deg west]", roles["longitude"])
            slips[f" It would match if longitudes were westward: {west}."] = (latitude, -longitude)
            if np.all(np.abs(longitude) <= 90):
                swapped = {across: roles["longitude"], "longitude": roles[across]}
                flag = columns_flag(self.reader.layout, swapped)
                slips[f" It would match with the coordinates swapped: {flag}."] = (
                    longitude,
                    latitude,
                )
        for sentence, (north, east) in slips.items():
            strength = self._strength(self.places | {"latitude": north, "longitude": east})
            if np.median(np.abs(self.measured / strength - 1)) < _MATCHES:
                yield sentence

    def check_as_anomaly(self) -> None:
        """Small values may be a full field in a larger unit, or anomalies on a base level."""
        reader, middle = self.reader, np.median(self.measured)
        is_open = self.name and not reader.unit("total_field")
        if is_open and (unit := _larger_unit(self.measured, self.strength)):
            raise InputError(
                f"{reader.table.source}: {self.name!r} matches the core field if it is in {unit}. "
                f"If so, use {reader.advice(f'total_field[{unit}]', str(self.name))}. For "
                f"anomalies in nT, use {reader.advice('total_field_anomaly', str(self.name))}."
            )
        if middle > max(
            _LEAST_LEVEL_NT, _FAR_FROM_ZERO * np.median(np.abs(self.measured - middle))
        ):
            reader.note(
                f"The anomalies lie around {middle:,.0f} nT. If a constant was added to them, "
                "remove it with --base-level."
            )


def _larger_unit(sizes: Array, strength: Array) -> str | None:
    """The unit in which nearly all of these sizes would be the core field's strength, or None."""
    is_known = np.isfinite(sizes + strength)
    # One value, or the same one throughout, may match by chance.
    if not is_known.any() or not np.ptp(sizes[is_known]):
        return None
    for unit in ("uT", "mG", "gauss", "T"):
        shares = NANOTESLA[unit_from(unit)] * sizes[is_known] / strength[is_known] - 1
        if np.percentile(np.abs(shares), 90) < _MATCHES:
            return unit
    return None


def _is_steady(sizes: Array) -> bool:
    """Whether they vary no more than the core field does from the equator to the poles."""
    known = sizes[np.isfinite(sizes)]
    return bool(len(known)) and bool(
        np.divide(*np.percentile(known + 1e-30, [95, 5])) < _POLE_OVER_EQUATOR
    )


def _check_small_vector(reader: ColumnReader, vector: Array, core: Array) -> None:
    """What looks like a residual may be the full field in a larger unit."""
    roles = [role for role in LOCAL_FIELD if role in reader.used]
    if len(roles) != 3 or any(reader.unit(role) for role in roles):
        return
    if unit := _larger_unit(*np.linalg.norm([vector, core], axis=2)):
        names = [reader.roles[role] for role in roles]
        as_sensor, as_is, in_nanotesla = (
            columns_flag(reader.layout, {f"{r}[{u}]": n for r, n in zip(given, names, strict=True)})
            for given, u in ((SENSOR_FIELD, unit), (roles, unit), (roles, "nT"))
        )
        raise InputError(
            f"{reader.table.source}: the vector is as long as the core field if it is in {unit}. "
            f"On a sensor's axes, use {as_sensor}. On those named, use {as_is}. For residuals in "
            f"nT, use {in_nanotesla}."
        )


def _check_vector(reader: ColumnReader, vector: Array, core: Array) -> None:
    """Removing the core field must leave a vector far smaller."""
    shares = np.linalg.norm(vector - core, axis=1) / np.linalg.norm(core, axis=1)
    roles = [role for role in LOCAL_FIELD if role in reader.used]
    if np.isnan(shares).all() or (share := np.nanmedian(shares)) <= _IMPOSSIBLE / 2:
        return
    names = [reader.roles[role] for role in roles]
    text = f"the vector typically differs from the core field there by {share:.0%} of its strength."
    if len(roles) != 3 or share <= _IMPOSSIBLE or all(map(reader.is_named, roles)):
        return reader.note(f"Take care: {text} Check its axes, their signs and the positions.")
    as_sensor, as_is = (
        columns_flag(reader.layout, dict(zip(given, names, strict=True)))
        for given in (SENSOR_FIELD, roles)
    )
    raise InputError(
        f"{reader.table.source}: {text} Check the positions and the signs. If it is on a sensor's "
        f"axes, {as_sensor} takes its length. To use it as it is, give {as_is}."
    )
