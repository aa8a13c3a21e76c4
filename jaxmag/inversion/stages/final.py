"""The stage that minimises the objective itself, and the one that makes its start model."""

from dataclasses import replace
from typing import ClassVar

import numpy as np

from jaxmag.arrays import Array, with_fields
from jaxmag.inversion.limits import ROUGH_CHANGE
from jaxmag.inversion.problem.operator_error import measure_amplification
from jaxmag.inversion.stages.stage import Stage
from jaxmag.inversion.stages.step import Step
from jaxmag.inversion.state import RunState
from jaxmag.solvers.misfits import Misfit
from jaxmag.solvers.own_objectives import check_penalty
from jaxmag.solvers.penalties import Penalty
from jaxmag.solvers.problem import Problem

# With a misfit that is not convex, the start picks the minimum. So a start that already has the
# final penalty goes on until a step changes it by this little.
_CLOSE_START_CHANGE = 0.01
# An operator this exact cannot move the minimiser by enough to be worth a solve to find out.
_NEGLIGIBLE_ERROR = 1e-14
# Operators that take up this much of the tolerance leave the solver no share that it could meet.
_OUT_OF_REACH = 0.9


class StartStage(Stage):
    """A convex, quadratic fit, from which a harder objective sets out."""

    name: ClassVar[str] = "start"

    def is_needed(self, run: RunState) -> bool:
        is_harder = run.start_penalty is not run.penalty or run.misfit.start() is not run.misfit
        return is_harder and not run.penalty.is_automatic

    def after_step(self, run: RunState, step: Step) -> bool:
        is_close = run.start_penalty is run.penalty
        return step.change < (_CLOSE_START_CHANGE if is_close else ROUGH_CHANGE)


class FinalStage(Stage):
    """It ends within the tolerance of the minimiser, counting the operators' own errors."""

    name: ClassVar[str] = "final"

    def __init__(self) -> None:
        # The minimiser's relative error over the operator's, once it is known.
        self._amplification: float | None = None

    def open(self, run: RunState) -> None:
        super().open(run)
        chosen = {}
        if not run.penalty.is_complete:
            start = with_fields(run.start_penalty, strength=run.progress.strength)
            chosen = run.penalty.choose(start, run.penalised())
        run.update(chosen=chosen, strength=float(chosen.get("strength", run.penalty.strength)))
        check_penalty(self.objective(run)[1], run.penalised)

    def prepare(self, run: RunState) -> bool:
        # A finer operator is best planned before this stage is compiled. Other penalties than
        # smooth ones move too far from their start for that, and are planned finely anyway.
        if self._amplification is None and run.penalty.is_smooth and run.progress.history:
            parameters = run.placed(run.progress.parameters)
            self._gauge(run, run.posed(*self.objective(run)), parameters)
        return run.refine(self._amplification or 0)

    def objective(self, run: RunState) -> tuple[Misfit, Penalty]:
        numbers = run.progress.chosen | {"strength": run.progress.strength or 0.0}
        return run.problem.misfit, with_fields(run.penalty, **numbers)

    def after_step(self, run: RunState, step: Step) -> bool:
        if step.is_eased:
            return False
        assembly, tolerance = run.assembly, run.limits.tolerance
        amplification = self._gauge(run, step.problem, step.state.parameters)
        of_solver = step.entry["distance"]
        of_operators = assembly.accuracy.distance(amplification, assembly.surface is not None)
        step.entry["distance"] = float(np.hypot(of_solver, of_operators))
        if assembly.refined(amplification) is not assembly:
            return False
        # If the operators can get no finer, the verdict says how far they leave the model.
        is_out_of_reach = of_operators > _OUT_OF_REACH * tolerance
        return (of_solver if is_out_of_reach else step.entry["distance"]) < tolerance

    def _gauge(self, run: RunState, problem: Problem, parameters: Array) -> float:
        """Find, once, how much the operator's error matters."""
        assembly = run.assembly
        if self._amplification is None and assembly.accuracy.error > _NEGLIGIBLE_ERROR:
            strength = float(problem.penalty.strength)
            known = assembly.forward_model.amplification(run.progress, run.sigma, strength)
            self._amplification = known or _measured(run, problem, parameters)
        return self._amplification or 0.0


def _measured(run: RunState, problem: Problem, parameters: Array) -> float:
    """A rough operator's own error hides the weakest directions, so it serves only if it stays."""
    assembly, rest = run.assembly, (parameters, run.residual, run.gains)
    found = measure_amplification(assembly, problem, *rest)
    if problem.rough is None or assembly.refined(found).suits_rough_steps(problem.penalty):
        return found
    return measure_amplification(assembly, replace(problem, rough=None), *rest)
