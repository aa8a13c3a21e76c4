"""Non-negative susceptibility from a field model or from point data (Baykiev et al. 2020)."""

import time
from collections.abc import Callable
from typing import Any, Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxmag.arrays import Array, ArrayLike, Scalar, as_float, is_traced, precision_type, to_device
from jaxmag.bases.model import Model
from jaxmag.bases.tesseroids.basis import Tesseroids
from jaxmag.compiling import filter_jit
from jaxmag.errors import InputError, NotDifferentiableError
from jaxmag.harmonics.gauss import GaussCoefficients, check_degree
from jaxmag.inversion.problem.operator_check import check_against_the_cpu
from jaxmag.inversion.record import Record
from jaxmag.inversion.result import Result, percent
from jaxmag.inversion.susceptibility.problem import Terms
from jaxmag.memory import on_accelerator
from jaxmag.observations.data import Observations
from jaxmag.solvers import bounded
from jaxmag.solvers.implicit import stop_gradient
from jaxmag.solvers.operators import norm

SOLVERS = ("accelerated", "projected-gradient")
_TARGET_FRACTION = 0.01
_CHUNK = 20
# Rounding keeps the distance above about this many times the precision.
_ROUNDING = 1000


class SusceptibilityFit(Result):
    """A crust of tesseroids and how well it fits. `invert_susceptibility` makes it.

    Attributes:
        model: The cells, with their susceptibilities in SI.
        converged: Whether the target misfit or the tolerance was met.
        iterations: How many steps were taken.
        data_rms_nt: The size of the data.
        start_rms_nt: The misfit of the start model.
        rms_nt: The misfit of this one.
        history: Stage, iteration, misfit, penalty, change and distance, every few iterations.
        distance: The estimated relative distance from the minimiser. With damping it is the
            larger of those in susceptibility and in the fitted field. Without, many crusts fit
            equally well, and it is that in the fitted field.
    """

    model: Model
    converged: Any
    iterations: Any
    data_rms_nt: Any
    start_rms_nt: Any
    rms_nt: Any
    history: list[dict[str, Any]] = eqx.field(default_factory=list, kw_only=True)
    distance: Any = eqx.field(default=np.nan, kw_only=True)
    _record: Record | None = eqx.field(default=None, kw_only=True)

    @property
    def warnings(self) -> list[str]:
        """All that should be read before the model is used."""
        found = []
        if not self.converged:
            found.append("Not converged. Raise --max-iterations or --target-rms, or add --damping.")
        if self.is_bad:
            found.append(
                f"Bad fit. The model leaves {self.rms_nt / self.data_rms_nt:.0%} of the data. The "
                "cells are too coarse, or the bounds, damping or smoothing too tight."
            )
        return found

    @property
    def is_bad(self) -> bool:
        """Whether the model leaves over half of the data's rms."""
        return bool(self.rms_nt > self.data_rms_nt / 2)

    def verdict(self) -> list[str]:
        return [
            f"{'Converged' if self.converged else 'NOT converged'} after "
            f"{self.iterations} iterations." + " The fit is BAD: see the warnings." * self.is_bad,
            f"The result is an estimated {percent(self.distance)} from the minimiser's.",
            f"{self.model.basis.size:,} cells fit data of {self.data_rms_nt:.4g} nT rms to "
            f"{self.rms_nt:.4g} nT. The start model left {self.start_rms_nt:.4g} nT.",
        ]

    def __repr__(self) -> str:
        return self._text()


def invert_susceptibility(
    crust: Tesseroids,
    data: GaussCoefficients | Observations,
    *,
    start: Float[ArrayLike, "*cell"],
    degrees: tuple[int, int] = (16, 89),
    altitude_km: float = 400.0,
    outside: Model | None = None,
    upper: Float[ArrayLike, "#cell"] = np.inf,
    damping: Scalar = 0.0,
    smoothing: Scalar = 0.0,
    depth_weighting: float = 0.0,
    solver: Literal["accelerated", "projected-gradient"] = "accelerated",
    precision: Literal["float64", "float32"] = "float64",
    target_rms_nt: float | None = None,
    tolerance: float = 1e-5,
    max_iterations: int = 10_000,
    on_iteration: Callable[[dict[str, Any]], None] | None = None,
) -> SusceptibilityFit:
    """Find the non-negative susceptibilities that explain a field (Baykiev et al. 2020).

    It minimises misfit^2 + (damping x rms change from `start`)^2 + (smoothing x rms step)^2. It can
    be traced in the data, start, bounds, penalties, and the cells' top and bottom. That needs
    damping, without which the answer depends on the path.

    Args:
        crust: The cells.
        data: For coefficients, the misfit is the rms of B_r of the band at `altitude_km`. For
            observations it is their weighted rms, without the cells' degrees below the band.
        start: Susceptibilities in SI: one for all, or one for each cell.
        degrees: The band's lowest and highest.
        altitude_km: Above the reference sphere.
        outside: For a tile, the rest of the crust. Its field is subtracted first.
        upper: The largest susceptibility, in SI.
        damping: In nT for each SI.
        smoothing: In nT for each SI, between neighbours in a layer.
        depth_weighting: Favours deeper layers by (depth / mid-crust depth) to this power.
        solver: "accelerated", or the paper's "projected-gradient".
        precision: "float64" or "float32".
        target_rms_nt: Stop at this misfit. The default is 1% of the data's rms if there is no
            penalty, else 0.
        tolerance: Also stop at this estimated relative distance from the minimiser.
        max_iterations: The most steps.
        on_iteration: Called with each new entry of the history.

    Returns:
        The model and its misfit. `fit.save(folder)` writes them.

    Example:
        >>> axes = {"latitude": np.array([-45, 45]), "longitude": np.array([0, 180])}
        >>> top, moho = (jm.Surface(**axes, values=np.full((2, 2), km)) for km in (0, -30))
        >>> crust = jm.build_crust([top, moho], jm.read_model("igrf", epoch=2020), resolution=45)
        >>> field = jm.Model(crust, 0.02 + 0.01 * np.cos(np.arange(32))).to_gauss(4)
        >>> jm.invert_susceptibility(crust, field, start=0.02, degrees=(2, 4)).converged
        True
    """
    if solver not in SOLVERS:
        raise InputError(f"The solver must be one of {SOLVERS}, not {solver!r}.")
    check_degree(degrees[1])
    if not (1 <= degrees[0] <= degrees[1] >= 2 and altitude_km >= 0 and max_iterations >= 1):
        raise InputError("The band must rise from degree 1, with an altitude of 0 or more.")
    if np.size(start) not in (1, crust.size) or not (is_traced(start) or np.isfinite(start).all()):
        raise InputError(f"The start model needs one finite value, or {crust.size:,}.")
    start = as_float(start).reshape(-1) + np.zeros(crust.size)
    terms = Terms(degrees, altitude_km, outside, upper, damping, smoothing, depth_weighting)
    dtype = precision_type(precision)
    settings = {
        "degrees": f"{degrees[0]}:{degrees[1]}", "altitude": altitude_km, "damping": damping,
        "smoothing": smoothing, "depth_weighting": depth_weighting, "solver": solver,
        "precision": precision, "target_rms": target_rms_nt, "tolerance": tolerance,
        "max_iterations": max_iterations, "upper": upper,
    }  # fmt: skip
    started, start_model = time.perf_counter(), Model(crust, start)
    if on_accelerator() and not is_traced(crust, data, start, vars(terms)):
        model, fixed_start = np.random.default_rng(0).normal(size=crust.size), start
        check_against_the_cpu(lambda: terms.problem(crust, data, fixed_start).forward, model, dtype)
    problem, start = to_device((terms.problem(crust, data, start), start), dtype)
    fixed, accelerated = stop_gradient(problem), solver == "accelerated"
    data_rms = norm(fixed.values[: problem.data_rows])
    usual = _TARGET_FRACTION * data_rms if len(problem.values) == problem.data_rows else 0.0
    target = usual if target_rms_nt is None else target_rms_nt
    tolerance = max(tolerance, _ROUNDING * float(np.finfo(dtype).eps))
    limits = (jnp.asarray(target, dtype), jnp.asarray(tolerance, dtype))

    def misfit(state: bounded.BoundedState) -> Array:
        return norm(state.residual[: problem.data_rows])

    state = first = bounded.begin(fixed, stop_gradient(start), accelerated)
    if is_traced(problem, start):
        if not (problem.is_unique and (is_traced(target) or target == 0)):
            raise NotDifferentiableError(
                "A traced susceptibility inversion needs damping, and no target misfit."
            )
        state = bounded.iterate(fixed, state, *limits, jnp.int32(max_iterations), accelerated)
        parameters = bounded.bounded_minimiser(
            problem, (state.parameters, limits[1], jnp.int32(max_iterations))
        )
        residual = problem.forward.mv(parameters) - problem.values
        start_residual = problem.forward.mv(problem.project(start)) - problem.values
        sizes = [
            norm(vector[: problem.data_rows])
            for vector in (problem.values, start_residual, residual)
        ]
        return SusceptibilityFit(
            Model(crust, parameters),
            bounded.is_finished(fixed, state, *limits),
            state.iterations,
            *sizes,
            distance=bounded.distance(fixed, state),
        )

    history: list[dict[str, Any]] = []
    while True:
        chunk = min(
            max(_CHUNK, int(state.iterations) // 20), max_iterations - int(state.iterations)
        )
        state = bounded.iterate(problem, state, *limits, jnp.int32(chunk), accelerated)
        rms, total = float(misfit(state)), float(norm(state.residual))
        history.append(
            {"stage": solver, "iteration": int(state.iterations), "misfit": rms**2,
             "penalty": max(total**2 - rms**2, 0.0), "change": float(state.change),
             "distance": float(filter_jit(bounded.distance)(problem, state))}
        )  # fmt: skip
        if on_iteration is not None:
            on_iteration(history[-1])
        converged = bool(bounded.is_finished(problem, state, *limits))
        if converged or state.iterations >= max_iterations:
            return SusceptibilityFit(
                Model(crust, state.parameters),
                converged,
                int(state.iterations),
                float(data_rms),
                float(misfit(first)),
                rms,
                history=history,
                distance=history[-1]["distance"],
                _record=_record(settings, data, start_model, outside, started),
            )


def _record(
    settings: dict[str, Any],
    data: GaussCoefficients | Observations,
    start: Model,
    outside: Model | None,
    started: float,
) -> Record:
    """With the files that let the command repeat this call."""
    is_table = isinstance(data, Observations)
    name = "observations.nc" if is_table else "field.shc"
    inputs: dict[str, Any] = {name: data, "start.nc": start}
    settings = {"model": name, "observations": is_table, "cells": "start.nc", **settings}
    if np.all(np.isinf(settings["upper"])):
        del settings["upper"]
    if outside is not None:
        inputs["outside.nc"], settings["outside"] = outside, "outside.nc"
    return Record(
        command="susceptibility",
        settings=settings,
        inputs=inputs,
        compared={"data": data, "start": start, "outside": outside},
        seconds=time.perf_counter() - started,
    )
