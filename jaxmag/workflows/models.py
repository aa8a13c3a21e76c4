"""A model as a user names it: at one epoch, within a band, and on the right planet."""

import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from jaxmag.bases.harmonics.basis import Harmonics
from jaxmag.bases.model import FieldModel
from jaxmag.errors import InputError
from jaxmag.geometry.bodies import EARTH_RADIUS_KM, is_earth
from jaxmag.harmonics.gauss import GaussCoefficients
from jaxmag.io.models import BUILT_IN, ModelSource, name_of, read_model
from jaxmag.io.tables.positions import OTHER_PLANET
from jaxmag.observations.core_field import CORE_DEGREE
from jaxmag.spectra.power import power_spectrum
from jaxmag.workflows.console import say
from jaxmag.workflows.settings.layouts import planet_radius_km

# Two degrees, or the text "A:B".
Band = str | tuple[int, int]
# That of the built-in models' last main field.
_DEFAULT_EPOCH = 2025.0
# Down to this share of the reference radius a point may be in the crust of a flattened planet.
_SHALLOW_SHARE = 0.97
# Under this share it is inside the core too, and the number is more likely an altitude.
_DEEPEST_SHARE = 0.4
# In nT^2, of degrees up to 8. The Earth's core field has a thousand times more, and a crust less.
_LEAST_CORE_POWER = 1e6
# A hundred times the field at the top of the core. Beyond it, a series has diverged.
_LARGEST_FIELD_NT = 1e8


def parse_band(band: Any) -> tuple[int, int]:
    """The lowest and highest degree."""
    text = band if isinstance(band, str) else ":".join(map(str, band))
    match = re.fullmatch(r"\s*(\d{1,6})\s*[:-]\s*(\d{1,6})\s*", text)
    if not match or not 1 <= int(match[1]) <= int(match[2]):
        raise InputError(f"--degrees needs A:B with 1 <= A <= B, such as 16:133, not {text!r}.")
    return int(match[1]), int(match[2])


def loaded(source: ModelSource, radius_km: float | None = None) -> Any:
    """The model, read first if it is a name."""
    if isinstance(source, str | os.PathLike):
        return read_model(source, reference_radius_km=radius_km)
    if not hasattr(source, "reference_radius_km"):
        raise InputError(f"A {type(source).__name__} is no model. Of a fit, take fit.model.")
    return source


def on_planet(source: ModelSource, radius_km: float) -> Any:
    """A model that is to go with data of this planet. A radius that its file names still holds."""
    model = loaded(source)
    is_built_in = name_of(source).lower() in BUILT_IN
    if not (is_earth(radius_km) or is_built_in) and model.reference_radius_km == EARTH_RADIUS_KM:
        model = loaded(source, radius_km)
    if not 0.9 < model.reference_radius_km / radius_km < 1.1:
        raise InputError(
            f"{name_of(source)} has the reference radius {model.reference_radius_km:g} km, and "
            f"this run {radius_km:g} km. They are not of one planet: see --reference-radius."
        )
    return model


def radius_for(source: ModelSource, body: str | None, radius_km: float | None) -> float | None:
    """The radius to read a model with. Its file's own holds against a `body`."""
    if body is None:
        return radius_km
    planet_km = planet_radius_km(body, radius_km)
    return radius_km or float(on_planet(source, planet_km).reference_radius_km)


def check_outside(model: Any, name: str, lowest_km: float, is_radius_given: bool) -> None:
    """Refuse points far under a model's sphere, but for a core field above its core."""
    radius_km = model.reference_radius_km
    if lowest_km < _DEEPEST_SHARE * radius_km:
        raise InputError(
            f"radius_km is {lowest_km:g}, deep inside a planet of {radius_km:g} km. Is it an "
            f"altitude? {OTHER_PLANET}"
        )
    if lowest_km > _SHALLOW_SHARE * radius_km:
        return
    if isinstance(getattr(model, "basis", None), Harmonics):
        model = model.to_gauss()
    # Other bases know where their sources are, and refuse points themselves.
    if not hasattr(model, "band"):
        return
    first = GaussCoefficients(model.snapshots[0]) if hasattr(model, "at") else model
    power, n = power_spectrum(first), np.arange(model.degree + 1)
    with np.errstate(divide="ignore"):
        largest = np.max(np.log(power) / 2 + (n + 2) * np.log(radius_km / lowest_km))
    may_be_core = is_radius_given or not is_earth(radius_km) or power[:9].sum() > _LEAST_CORE_POWER
    if not may_be_core or largest > np.log(_LARGEST_FIELD_NT):
        raise InputError(
            f"a point lies {radius_km - lowest_km:,.0f} km under the reference radius of {name}, "
            f"{radius_km:g} km, where that model does not hold. {OTHER_PLANET}"
        )


def in_band(model: Any, name: str, degrees: Band | None) -> Any:
    """The model, as Gauss coefficients of only these degrees if any are given."""
    if degrees is None:
        return model
    lowest, highest = parse_band(degrees)
    if not hasattr(model, "band"):
        return model.to_gauss(highest).band(lowest, highest)
    if lowest > model.degree:
        raise InputError(
            f"{name} ends at degree {model.degree}, below the band {lowest}:{highest}."
        )
    if highest > model.degree:
        say(f"{name} ends at degree {model.degree}.")
    return model.band(lowest, min(highest, model.degree))


def at_epoch(model: Any, name: str, epoch: float | None) -> FieldModel:
    """A static model. With no epoch, it says which one it takes."""
    if not hasattr(model, "at"):
        return model
    if (model.snapshots == model.snapshots[0]).all():
        return model.at(model.span[0])
    if epoch is None:
        epoch = min(max(_DEFAULT_EPOCH, model.span[0]), model.span[1])
        say(f"{name} varies in time. Taking it at {epoch:.1f}; --epoch picks another year.")
    return model.at(epoch)


def static_model(
    source: ModelSource,
    degrees: Band | None = None,
    epoch: float | None = None,
    radius_km: float | None = None,
) -> FieldModel:
    """At one epoch and within a band."""
    name = name_of(source)
    return at_epoch(in_band(loaded(source, radius_km), name, degrees), name, epoch)


def crustal_part(model: Any, name: str) -> FieldModel:
    """Coefficients of the Earth lose their core degrees."""
    if hasattr(model, "band") and is_earth(model.reference_radius_km):
        if model.degree <= CORE_DEGREE:
            raise InputError(
                f"{name} has no crustal degrees, which start at 16. --degrees picks others."
            )
        model = model.band(CORE_DEGREE + 1, model.degree)
    return at_epoch(model, name, None)


def references(source: ModelSource | None, radius_km: float) -> dict[str, FieldModel]:
    """The model to compare with, if any, by its name in a report."""
    if source is None:
        return {}
    name = name_of(source, "the reference")
    return {Path(name).name: crustal_part(on_planet(source, radius_km), name)}
