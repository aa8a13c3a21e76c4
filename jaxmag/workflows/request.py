"""What `predict` and `grid` are asked for: a model, some of its quantities, and what those need."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from jaxmag.arrays import Array, side_by_side
from jaxmag.bases.model import Model, is_of_survey
from jaxmag.bases.uncertainty import has_draws, with_draws_in_band
from jaxmag.errors import InputError
from jaxmag.geometry.positions import Positions
from jaxmag.harmonics.gauss import GaussCoefficients
from jaxmag.io.models import ModelSource, name_of
from jaxmag.maps.evaluation import Columns, Evaluated, Sites, core_directions, one_in_each_cube
from jaxmag.maps.quantities import ANOMALY, GEOCENTRIC, QUANTITIES, REDUCED, added_quantities
from jaxmag.observations.core_field import core_part
from jaxmag.workflows.console import say
from jaxmag.workflows.models import Band, in_band, loaded, on_planet, parse_band

#: An inclination and a declination in degrees, or the text "I,D".
Direction = str | tuple[float, float]


@dataclass(frozen=True)
class Request:
    """`names` are the quantities. `at_the_pole` is the model's own rocks there, if it has rocks."""

    evaluated: Evaluated
    names: tuple[str, ...]
    at_the_pole: Evaluated | None
    direction: tuple[float, float] | None
    core: Any = None

    @classmethod
    def of(
        cls,
        model: ModelSource,
        *,
        radius_km: float | None,
        degrees: Band | None,
        total_field: bool,
        add: str | Sequence[str],
        magnetization: Direction | None,
    ) -> "Request":
        """Read the model, and refuse what it cannot give."""
        names = (*GEOCENTRIC, *([ANOMALY] if total_field else []), *added_quantities(add))
        if magnetization is not None and REDUCED not in names:
            raise InputError(f"--magnetization serves only --add {REDUCED}.")
        direction = None if magnetization is None else _angles(magnetization)
        whole, name = loaded(model, radius_km), name_of(model)
        evaluated, upright = _in_band(whole, name, degrees), None
        if REDUCED in names and direction is None:
            upright = _at_the_pole(whole)
        if REDUCED in names and upright is None and _is_global(evaluated.model):
            raise InputError(
                f"{name} cannot be reduced to the pole. It is global, so it spans the magnetic "
                "equator, where many different crusts make the same field. Fit one with `jaxmag "
                "susceptibility` and reduce that model, which is always taken as induced, or fit a "
                "region with `jaxmag regional`."
            )
        at_the_pole = None if upright is None else _in_band(upright, name, degrees)
        return cls(evaluated, names, at_the_pole, direction)

    @property
    def model(self) -> Any:
        return self.evaluated.model

    def with_model(self, model: Any) -> "Request":
        return replace(self, evaluated=replace(self.evaluated, model=model))

    def with_core(self, core: ModelSource, epoch: float | None, has_times: bool) -> "Request":
        """With that model's core degrees if any name needs them, at the epoch if there is one."""
        needing = [name for name in self.names if QUANTITIES[name].needs_core]
        if REDUCED in self.names and self.at_the_pole is None:
            needing.append(REDUCED)
        if not needing:
            return self
        stated = self.model.basis.stated_core if is_of_survey(self.model) else None
        if name_of(core) == "igrf" and stated is not None:
            return replace(self, core=stated)
        flag = "--total-field" if needing[0] == ANOMALY else f"--add {needing[0]}"
        try:
            main = core_part(on_planet(core, self.model.reference_radius_km))
        except InputError as error:
            raise InputError(f"{flag} needs a core field, from --core. {error}") from None
        if isinstance(main, GaussCoefficients):
            return replace(self, core=main)
        if epoch is None and not has_times:
            raise InputError(f"{flag} needs the core field's direction: give --epoch.")
        return replace(self, core=main if epoch is None else main.at(epoch))

    def columns(self, sites: Sites, field: Array | None = None) -> tuple[Columns, list[str]]:
        """The quantities and then any sigmas, by row, and the cautions that were printed.

        `field` is the model's at the sites, if it is known.
        """
        names, cautions = tuple(name for name in self.names if name != REDUCED), list[str]()
        is_derived = REDUCED in self.names or any(QUANTITIES[n].needs_gradient for n in names)
        if is_derived and isinstance(self.model, Model):
            self.model.basis.check_points(sites.points)
        of_field = partial(self.evaluated.quantities, names, sites, self.core, field)
        if REDUCED in self.names:
            # Each spends half its time planning or compiling, on one core.
            found, (reduced, cautions) = side_by_side(of_field, partial(self._reduced, sites))
            found |= reduced
        else:
            found = of_field()
        for caution in cautions:
            say(f"Warning: {caution}")
        ordered = (prefix + name for prefix in ("", "sigma_") for name in self.names)
        return {name: found[name] for name in ordered if name in found}, cautions

    def _reduced(self, sites: Sites) -> tuple[Columns, list[str]]:
        if self.at_the_pole is not None:
            downward = self.at_the_pole.quantities(("b_down",), sites)
            return {name.replace("b_down", REDUCED): a for name, a in downward.items()}, []
        # It loads the surveys' solvers, which is slow.
        from jaxmag.maps.pole.reduction import reduced_field

        def core(points: Positions) -> Array:
            chosen, cube = one_in_each_cube(points)
            # The rocks get one direction, so points with times share the middle one.
            return core_directions(self.core, points[chosen], np.median(sites.mjd2000))[cube]

        return reduced_field(self.model, sites, core, self.direction)


def _in_band(whole: Any, name: str, degrees: Band | None) -> Evaluated:
    model = in_band(whole, name, degrees)
    if not has_draws(whole):
        return Evaluated(model, None)
    drawn = whole if degrees is None else with_draws_in_band(whole, *parse_band(degrees))
    return Evaluated(model, drawn)


def _is_global(model: Any) -> bool:
    return not isinstance(model, Model) or model.basis.cap is None


def _at_the_pole(model: Any) -> Model | None:
    if not isinstance(model, Model):
        return None
    models = np.vstack([model.parameters, *([] if model.draws is None else [model.draws])])
    if (upright := model.basis._at_the_pole(models)) is None:
        return None
    basis, kept = upright
    return Model(basis, kept[0], draws=kept[1:] if has_draws(model) else None)


def _angles(direction: Direction) -> tuple[float, float]:
    try:
        parts = direction.split(",") if isinstance(direction, str) else direction
        inclination, declination = map(float, parts)
    except (ValueError, TypeError):
        inclination = declination = np.nan
    if not (abs(inclination) <= 90 and abs(declination) <= 360):
        raise InputError(
            "--magnetization needs an inclination from -90 to 90 and a declination, in degrees, "
            f"such as -50,10, and not {direction!r}."
        )
    return inclination, declination
