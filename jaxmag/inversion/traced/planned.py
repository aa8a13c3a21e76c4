"""A posed problem, and how each argument of `Inversion.solve` changes it."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxmag.arrays import Array, with_fields
from jaxmag.bases.model import Model
from jaxmag.errors import InputError
from jaxmag.geometry.positions import Positions
from jaxmag.inversion.appraisal.posterior import traced_draws
from jaxmag.inversion.problem.assembly import Assembly
from jaxmag.inversion.traced.changes import Changes, Solved, by_datum, checked_weights
from jaxmag.inversion.traced.geometry import Geometry
from jaxmag.inversion.traced.holdout import TracedHoldOut
from jaxmag.inversion.traced.loop import Start, TracedLimits, minimised
from jaxmag.inversion.traced.penalty_weights import with_penalty_weights
from jaxmag.observations.block_covariance import Sampling, whitening_entries
from jaxmag.solvers.operators import Chain
from jaxmag.solvers.penalties import Penalty
from jaxmag.solvers.problem import Problem


class Planned(eqx.Module):
    """`values` are the data before any whitening, and `blocks` what the whitening is made of."""

    problem: Problem
    values: Array
    limits: TracedLimits
    blocks: tuple[Sampling, Array] | None
    start: Start | None
    holdout: TracedHoldOut | None
    geometry: Geometry = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        assembly: Assembly,
        problem: Problem,
        limits: TracedLimits,
        *,
        blocks: tuple[Sampling, Array] | None,
        start: Start | None = None,
        holdout: TracedHoldOut | None = None,
    ) -> "Planned":
        dtype = assembly.dtype
        return cls(
            replace(problem, penalty=_as_arrays(problem.penalty, dtype)),
            assembly.values,
            limits,
            blocks,
            start,
            holdout,
            Geometry.of(assembly, assembly.data),
        )

    @property
    def penalty_positions(self) -> Positions | None:
        return self.geometry.assembly.surface or self.geometry.assembly.basis.locations

    @property
    def reach_km(self) -> Array:
        reach = self.geometry.reach_km
        return reach if self.holdout is None else self.holdout.with_reach_of_held(reach)

    def solve(self, given: Changes) -> Solved:
        assembly = self.geometry.assembly
        changes = given if self.holdout is None else self.holdout.of_fitted(given)
        problem = self._with_penalty(self._with_data(changes), changes)
        is_stale = changes.moves or not (changes.sigma is None and changes.penalty_weights is None)
        everything, *status = minimised(problem, self.start, self.limits, assembly.size, is_stale)
        size, draws = assembly.basis.size, traced_draws(problem, everything, changes.samples)
        if draws is not None:
            draws = draws[:, :size] + assembly.forward_model.hidden_errors(len(draws))
        model = Model(changes.basis or assembly.basis, everything[:size], draws=draws)
        held_out = None if self.holdout is None else self.holdout.residuals(everything, given)
        return Solved(model, *status, held_out_residuals=held_out)  # type: ignore[misc]

    def _with_data(self, changes: Changes) -> Problem:
        """With the other values, errors and geometry."""
        problem, values = self.problem, self.values
        if (changes.errors if self.blocks is None else changes.sigma) is not None:
            raise InputError(
                "An Inversion with correlated errors takes errors, and any other takes sigma."
            )
        if changes.values is not None:
            values = by_datum("values", changes.values, len(values), values.dtype)
        if changes.sigma is not None:
            problem = replace(
                problem, sigma=by_datum("sigma", changes.sigma, len(values), values.dtype)
            )
        whitening: Any = None
        if self.blocks is not None:
            assert isinstance(problem.forward, Chain)
            forward, whitening = problem.forward.steps
            problem = replace(problem, forward=forward)
        if changes.moves:
            values = values * jnp.asarray(
                self.geometry.validity(changes.basis, changes.sites), values.dtype
            )
            problem = self._moved(problem, changes)
        if self.blocks is None:
            return replace(problem, values=values)
        if changes.errors is not None:
            entries = whitening_entries(changes.errors, *self.blocks).astype(values.dtype)
            whitening = whitening.with_entries(entries)
        forward = Chain(problem.forward, whitening)
        return replace(problem, forward=forward, values=whitening.mv(values))

    def _moved(self, problem: Problem, changes: Changes) -> Problem:
        geometry, basis, sites = self.geometry, changes.basis, changes.sites
        forward: Any = problem.forward
        if geometry.assembly.nuisance:
            forward = replace(forward, operator=geometry.forward(forward.operator, basis, sites))
        else:
            forward = geometry.forward(forward, basis, sites)
        return replace(
            problem,
            forward=forward,
            penalised=geometry.penalised(problem.penalised, basis),
            # A sample has other sites than most data anyway, so only its sources move.
            sample=geometry.sample(problem.sample, basis),
        )

    def _with_penalty(self, problem: Problem, changes: Changes) -> Problem:
        assembly, penalty = self.geometry.assembly, changes.penalty or problem.penalty
        points = assembly.surface and assembly.surface.size
        is_alike = type(penalty) is type(problem.penalty) and penalty.is_complete
        if not (is_alike and penalty.surface_points(assembly.basis.size) == points):
            raise InputError("The penalty must be the planned one with other numbers.")
        if changes.omega is not None and not hasattr(penalty, "omega"):
            raise InputError("Only the entropy penalty has an omega.")
        numbers = {"strength": changes.strength, "omega": changes.omega}
        penalty = with_fields(penalty, **{n: v for n, v in numbers.items() if v is not None})
        problem = replace(problem, penalty=_as_arrays(penalty, assembly.dtype))
        if changes.penalty_weights is None:
            return problem
        count = points or assembly.basis.size
        weights = checked_weights(changes.penalty_weights, count, assembly.dtype)
        return with_penalty_weights(problem, weights, assembly.size, bool(points))


def _as_arrays(penalty: Penalty, dtype: Any) -> Penalty:
    """So that other numbers compile nothing. Counts stay as they are."""
    scales = {name: getattr(penalty, name, None) for name in ("strength", "omega")}
    penalty = with_fields(penalty, **{n: 1.0 * v for n, v in scales.items() if v is not None})
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype) if _is_float(leaf) else leaf, penalty)


def _is_float(leaf: Any) -> bool:
    return isinstance(leaf, float) or eqx.is_inexact_array(leaf)
