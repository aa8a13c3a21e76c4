"""Simulated satellite data, with the counts and noise of the published data sets."""

from dataclasses import dataclass, replace

import numpy as np

from jaxmag.arrays import Array
from jaxmag.errors import InputError
from jaxmag.geometry.bodies import is_earth
from jaxmag.geometry.sun import DARK_ELEVATION, solar_elevation
from jaxmag.geometry.time import SECONDS_PER_DAY
from jaxmag.harmonics.time_varying import CoreModel
from jaxmag.observations.classes import POLAR_LATITUDE
from jaxmag.observations.core_field import core_part, with_core
from jaxmag.observations.data import COMPONENTS, HasField, Observations
from jaxmag.observations.quasi_dipole import quasi_dipole_latitude
from jaxmag.observations.simulated import orbits
from jaxmag.observations.simulated.errors import correlated_errors

# Seconds between records, as in the selections of Kother et al. and of LCS-1.
_CADENCE_S = 30
# Seconds between the two ends of an along-track difference, as `prepare` has by default.
_ALONG_TRACK_S = 15
# Data come in unbroken arcs of about half an orbit, as quiet-time selection leaves them.
_ARC_SAMPLES = 90
# Independent noise follows Student's t with this many degrees of freedom. Its heavy tails give the
# robust misfits outliers to deal with.
_STUDENT_FREEDOM = 4
# Sunlit data within this many degrees of the magnetic equator feel the equatorial electrojet.
_ELECTROJET_LATITUDE = 10.0
# The number of vectors in the "champ" preset, which imitates the data of Kother et al. 2015.
_KOTHER_COUNT = 412_000
# That preset's sigmas in nT, as (non-polar, polar).
_KOTHER_SIGMA = {"b_r": (1.3, 8.0), "b_theta": (2.0, 18.0), "b_phi": (2.0, 18.0)}


@dataclass(frozen=True)
class _Column:
    """A column of Olsen et al. 2017, Table 1: (count, rms in nT) by class."""

    name: str
    orbit: orbits.Orbit
    partner: orbits.Orbit | None
    polar: tuple[int, float]
    dark: tuple[int, float]
    sunlit: tuple[int, float]
    vector: tuple[int, tuple[float, float, float]]


# fmt: off
_LCS1 = (
    _Column("CHAMP", orbits.CHAMP, None,
            (491_767, 1.50), (691_933, 0.13), (759_368, 0.34), (469_839, (0.29, 0.31, 0.36))),
    _Column("Swarm A", orbits.SWARM_A, None,
            (283_355, 1.38), (416_965, 0.14), (456_084, 0.31), (261_843, (0.22, 0.24, 0.29))),
    _Column("Swarm C", orbits.SWARM_C, None,
            (283_430, 1.37), (417_455, 0.14), (455_305, 0.31), (262_195, (0.23, 0.25, 0.30))),
    _Column("Swarm A-C", orbits.SWARM_A, orbits.SWARM_C,
            (279_628, 0.93), (414_730, 0.27), (0, np.nan), (259_111, (0.42, 0.44, 0.57))),
)
# fmt: on


def fly(
    model: HasField,
    core: CoreModel | None,
    preset: str,
    fraction: float,
    noise: float,
    seed: int,
    *,
    errors: str = "independent",
    days: float | None = None,
) -> Observations:
    """Fly simulated orbits over `model`.

    With no core model, polar regions are geographic and vectors take the place of scalars.
    """
    if preset not in ("champ", "lcs1"):
        raise InputError(f'The preset must be "champ" or "lcs1", not {preset!r}.')
    if not 1e-5 <= fraction <= 1:
        raise InputError(f"The fraction must be from 0.00001 to 1, not {fraction}.")
    if not (0 <= noise < np.inf and seed >= 0):
        raise InputError("The noise factor and the seed must be 0 or more.")
    if errors not in ("independent", "correlated"):
        raise InputError(f'errors must be "independent" or "correlated", not {errors!r}.')
    if days is not None and not (0.1 <= days <= 600 and fraction == 1):
        raise InputError("days must be from 0.1 to 600, and takes the place of a fraction.")
    random = np.random.default_rng(seed)
    flight = _Flight(core and core_part(core), model.reference_radius_km, fraction, random, days)
    parts = [flight.vectors()] if preset == "champ" else [flight.differences(c) for c in _LCS1]
    data = Observations.concatenate(parts)
    data = data if core is None else with_core(data, core)
    if errors == "correlated":
        names = np.array(data.platform_names)[data.platform]
        apart = np.where(np.char.endswith(names, "A-C"), 0.0, _ALONG_TRACK_S)
        drawn, sigma = correlated_errors(data, apart, names == "CHAMP", random)
        added, data = noise * drawn, data.updated(sigma=sigma)
    else:
        added = noise * data.sigma * random.standard_t(_STUDENT_FREEDOM, data.size)
    data = data.updated(values=np.asarray(data.predicted(model, tolerance=1e-6)) + added)
    return replace(data, platform_names=tuple(f"simulated {n}" for n in data.platform_names))


@dataclass(frozen=True)
class _Flight:
    core: CoreModel | None
    reference_radius_km: float
    fraction: float
    random: np.random.Generator
    days: float | None = None

    def vectors(self) -> Observations:
        orbit = orbits.CHAMP_LAST_YEARS
        days, latitude, is_dark = self._candidates(orbit)
        chosen = self._first(is_dark, _KOTHER_COUNT)
        chosen = chosen[np.argsort(days[chosen])]
        is_polar = np.abs(latitude[chosen]) > POLAR_LATITUDE
        return Observations.from_columns(
            orbit.positions(days[chosen], self.reference_radius_km),
            b_r=0.0,
            b_theta=0.0,
            b_phi=0.0,
            sigma={
                name: np.where(is_polar, high, low) for name, (low, high) in _KOTHER_SIGMA.items()
            },
            mjd2000=days[chosen],
            qd_latitude=np.nan if self.core is None else latitude[chosen],
            platform="CHAMP",
        )

    def differences(self, column: _Column) -> Observations:
        days, latitude, is_dark = self._candidates(column.orbit)
        is_polar = np.abs(latitude) > POLAR_LATITUDE
        is_sunlit = ~is_polar & ~is_dark & (np.abs(latitude) > _ELECTROJET_LATITUDE)
        sigma = np.full((4, len(days)), np.nan)
        for members, (count, rms) in (
            (is_polar, column.polar),
            (~is_polar & is_dark, column.dark),
            (is_sunlit, column.sunlit),
        ):
            sigma[3, self._first(members, count)] = rms
        count, vector_rms = column.vector
        sigma[:3, self._first(~is_polar & is_dark, count)] = np.array(vector_rms)[:, None]

        chosen = np.flatnonzero(np.isfinite(sigma[3]))
        chosen = chosen[np.argsort(days[chosen])]
        if self.core is None:
            sigma[:3], sigma[3] = np.where(np.isnan(sigma[:3]), sigma[3], sigma[:3]), np.nan
        days, sigmas = days[chosen], dict(zip(COMPONENTS, sigma[:, chosen], strict=True))
        later = days if column.partner else days + _ALONG_TRACK_S / SECONDS_PER_DAY
        return Observations.from_columns(
            column.orbit.positions(days, self.reference_radius_km),
            second=(column.partner or column.orbit).positions(later, self.reference_radius_km),
            **{name: 0 * values for name, values in sigmas.items()},
            sigma=sigmas,
            mjd2000=days,
            qd_latitude=np.nan if self.core is None else latitude[chosen],
            platform=column.name,
        )

    def _candidates(self, orbit: orbits.Orbit) -> tuple[Array, Array, Array]:
        """Times, quasi-dipole latitudes and darkness of arcs drawn in random order."""
        first, last = orbit.span_days.round()
        arcs = int((last - first) * SECONDS_PER_DAY / (_CADENCE_S * _ARC_SAMPLES))
        drawn = self.random.permutation(arcs)[: 20 + int(1.2 * self.fraction * arcs)]
        if self.days is not None:
            drawn = np.arange(round(self.days * SECONDS_PER_DAY / (_CADENCE_S * _ARC_SAMPLES)))
        samples = (drawn[:, None] * _ARC_SAMPLES + np.arange(_ARC_SAMPLES)).ravel()
        days = first + samples * (_CADENCE_S / SECONDS_PER_DAY)
        points = orbit.positions(days, (self.core or self).reference_radius_km)
        latitude = points.latitude
        if self.core is not None:
            latitude = quasi_dipole_latitude(self.core, points, mjd2000=days)
        # Elsewhere the Sun's place is not known, and half of each orbit stands for the night.
        is_dark = np.gradient(points.latitude) > 0
        if is_earth(self.reference_radius_km):
            is_dark = solar_elevation(points, days) <= DARK_ELEVATION
        return days, latitude, is_dark

    def _first(self, members: Array, count: int) -> Array:
        """The indices of the first marked candidates, up to `fraction` of `count` of them."""
        return np.flatnonzero(members)[: int(np.ceil(self.fraction * count))]
