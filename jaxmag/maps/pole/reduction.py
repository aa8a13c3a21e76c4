"""The reduced field of a regional model at points, with its error bars and what it loses."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxmag.arrays import Array
from jaxmag.bases.draped.strike import DEPTH_IN_SPACINGS
from jaxmag.bases.model import Model
from jaxmag.errors import InputError
from jaxmag.geometry.flat_frame import FlatFrame
from jaxmag.geometry.positions import Positions
from jaxmag.geometry.stations import lowest_in_cells
from jaxmag.maps.evaluation import Columns, Sites, with_sigmas
from jaxmag.maps.pole.refit import Refit
from jaxmag.maps.pole.setting import LEAST_UNDAMPED_INCLINATION, Directions
from jaxmag.maps.quantities import REDUCED, local_direction, vertical_tilts
from jaxmag.solvers.operators import apply

# Under this inclination in degrees, some waves are magnified over fourfold, and the loss is stated.
_LOW_INCLINATION = 30.0
# The loss is the mean of this many trials,
_TRIALS = 4
# at about this many of the nodes.
_TRIAL_NODES = 2000
# Fewer nodes than this do not hold one whole anomaly.
_FEWEST_NODES = 25
# A sketch has this many cells of broad sources, which is a tenth of a map's work.
_SKETCH_CELLS = 400
# And at most this many nodes, which is about one for each ten pixels of a report's map.
_SKETCH_NODES = 20_000


def reduced_field(
    model: Model, sites: Sites, core: Directions, direction: tuple[float, float] | None
) -> tuple[Columns, list[str]]:
    """The reduced field by row with any sigma, and what the user should know of it.

    `direction` is the magnetisation's inclination and declination, or None if it is induced.
    """

    def stated(points: Positions) -> Array:
        assert direction is not None
        return local_direction(*direction, vertical_tilts(model.basis.body, points))

    nodes, spacings = _nodes(model, sites.points)
    refit = Refit.of(model, nodes, spacings, core, core if direction is None else stated)
    operator = refit.operator(sites.points)

    def series() -> Iterator[Any]:
        yield (reduced := apply(operator, refit.moments))
        # The model's draws know nothing of the rocks outside, so each comes with simulated ones.
        for seed, drawn in enumerate(() if model.draws is None else model.draws):
            yield reduced + apply(operator, refit.trial(seed, drawn - model.parameters))

    columns = with_sigmas(({REDUCED: values} for values in series()), sites)
    return columns, _cautions(refit, nodes[:: 1 + nodes.size // _TRIAL_NODES])


def sketched(model: Model, points: Positions, core: Directions) -> tuple[Array, float, list[str]]:
    """A quicker reduced field, the km by which it lies above the points, and any cautions.

    A large survey is continued upward until few enough nodes resolve it.
    """
    nodes, spacings = _nodes(model, points)
    frame, rise = FlatFrame.around(nodes, model.basis.body), 0.0
    places, finest = frame.places(nodes), float(spacings.min())
    while len(places) > _SKETCH_NODES:
        rise, finest = rise + DEPTH_IN_SPACINGS * finest, 2 * finest
        spacings = np.maximum(spacings, finest)
        kept = lowest_in_cells(places, 2**0.5 * spacings)
        places, spacings = places[kept], spacings[kept]
    nodes, points = (
        frame.positions(a + np.array([0, 0, rise])) for a in (places, frame.places(points))
    )
    refit = Refit.of(model, nodes, spacings, core, core, _SKETCH_CELLS)
    reduced = np.asarray(apply(refit.operator(points), refit.moments))
    return reduced, rise, _cautions(refit, nodes[:: 1 + nodes.size // _TRIAL_NODES])


def _nodes(model: Model, points: Positions) -> tuple[Positions, Array]:
    nodes, spacings = model.basis._resolving_nodes(points)
    if nodes.size < _FEWEST_NODES:
        raise InputError(
            "This survey covers too little ground, for the depth of its sources, to be reduced to "
            "the pole."
        )
    return nodes, spacings


def _cautions(refit: Refit, points: Positions) -> list[str]:
    """What is lost at these points, if the inclination is low there."""
    cautions = [] if refit.has_converged else ["The reduction to the pole has not converged."]
    of_core, of_rocks = (
        np.degrees(np.arcsin(np.abs(directions(points)[:, 0]).min()))
        for directions in (refit.setting.core, refit.setting.magnetization)
    )
    if (least := min(of_core, of_rocks)) >= _LOW_INCLINATION:
        return cautions
    operator = refit.operator(points)
    errors = [apply(operator, refit.trial(seed)) for seed in range(_TRIALS)]
    share = np.sqrt(np.mean(np.square(errors)) / np.mean(np.square(apply(operator, refit.moments))))
    damped = ", and their reduction is damped" if of_rocks < LEAST_UNDAMPED_INCLINATION else ""
    return [
        *cautions,
        f"The inclination is as low as {least:.0f} degrees, so bodies that strike along the "
        f"magnetic meridian show weakly{damped}. For simulated rocks like these, about "
        f"{share:.0%} of the reduced field's rms is lost. The amplitude and the analytic "
        "signal need no such correction.",
    ]
