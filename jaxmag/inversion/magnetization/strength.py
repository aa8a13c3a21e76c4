"""The stages that find a mesh's strength: from a target misfit, or from lines that are hidden.

Both begin with a strong penalty and weaken it, since each model is a good start for the next.
"""

from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from jaxmag.arrays import Array
from jaxmag.errors import InputError
from jaxmag.inversion.problem.operator_error import weights_of
from jaxmag.inversion.stages.stage import Stage, unless_cut_short
from jaxmag.inversion.stages.step import Next, Step
from jaxmag.inversion.stages.strength import StrengthStage
from jaxmag.inversion.state import RunState
from jaxmag.inversion.survey.self_check import HiddenLines, Rival
from jaxmag.solvers.misfits import Misfit
from jaxmag.solvers.penalties import Penalty

# The misfit has met its target when it is within this share of it.
_MISFIT_TOLERANCE = 0.01
# The strength changes by at most this factor at a time. Longer moves take more steps in all.
_LARGEST_FACTOR = 10
# Just above the target it changes by only this, since a strength that is too low takes many steps.
_CAREFUL_FACTOR = 1.6
# If so many such moves do not reach the target, the misfit is nearly level, and longer ones follow.
_CAREFUL_MOVES = 3
# Until it is measured, the misfit is taken to follow this power of the strength.
_USUAL_SLOPE = 0.3
# The measured power counts as at least this, since each misfit is known only roughly.
_LEAST_SLOPE = 0.01
# From one move to the next, that power is expected to fall to no less than this share.
_LEAST_LEVELLING = 0.5
# Near the target, the solver's mismatch must be under this share of the residuals. It then adds
# less than that tolerance to the misfit.
_CLOSE_MISMATCH = 0.1
# A step that changes the model by more than this share may meet the target by chance, so the next
# step must confirm it.
_SETTLED_CHANGE = 0.1
# A misfit this share from the target is on that side of it, however rough its model was.
_CLEARLY_OFF = 0.05
# A target is out of reach if it would take the strength further than this factor, at the rate at
# which the misfit falls. The model would only grow wild on the way.
_OUT_OF_REACH = 1e5
# No strength is tried beyond this factor from the first.
_WIDEST_RANGE = 1e12
# The misfit may level off before the cells begin to move, so a search ends only this far on.
_LEAST_RANGE = 1e3
# With hidden lines, the strength falls by this factor at a time.
_COOLING = 5.0
# It stops once that lowers their error by less than this share.
_LEAST_GAIN = 0.02
# That counts only once the fitted lines' misfit is under this share of that error.
_FITTED_SHARE = 0.8
# It also stops at a misfit of this share of the data, which is a few times the operator's error.
_CLOSEST_FIT = 3e-3
# A robust misfit's size counts each residual up to this many times that size, as is usual.
_CLIPPED = 1.5
# This is the rms of a standard normal variable that is clipped there.
_RMS_OF_CLIPPED = 0.8823
# So many passes settle that size, from the rms of even very large outliers.
_SCALE_PASSES = 50


class _Search(Stage):
    """It takes the place of the evidence's stage. Its trials are kept as [strength, misfit]."""

    name: ClassVar[str] = StrengthStage.name

    def __init__(self, first_strength: float) -> None:
        self.first_strength = first_strength

    def is_needed(self, run: RunState) -> bool:
        return run.penalty.is_automatic

    def open(self, run: RunState) -> None:
        run.update(strength=self.known(run).get("next", self.first_strength))

    def move_to(self, run: RunState, strength: float) -> None:
        """It is kept apart too, for a run that was cut short and comes back to this stage."""
        run.update(strength=strength)
        self.keep(run, next=strength)

    def known(self, run: RunState) -> dict[str, Any]:
        return {"trials": [], "noise_factor": 1.0} | run.progress.stage_state.get(self.name, {})

    def keep(self, run: RunState, **found: Any) -> None:
        run.update(stage_state=run.progress.stage_state | {self.name: self.known(run) | found})

    def close(self, run: RunState, step: Step) -> Next:
        return unless_cut_short(run)


def misfit_size(scaled: Array, is_robust: bool) -> float:
    """The rms of residuals over sigma. If it `is_robust`, outliers count only up to a threshold.

    That is the scale of Huber's (1964) second proposal, which is the rms for normal residuals.
    """
    size = _rms(scaled)
    for _ in range(_SCALE_PASSES * is_robust):
        size = _rms(np.minimum(np.abs(scaled), _CLIPPED * size)) / _RMS_OF_CLIPPED
    return size


def _misfit(run: RunState, step: Step, rows: Array | slice = slice(None)) -> tuple[float, float]:
    """The `misfit_size` of these rows, and the solver's mismatch over their weighted residuals."""
    weights = run.placement.by_datum(weights_of(step.problem.objective, run.residual))
    residuals = run.residuals()
    mismatch = float(step.state.multipliers.mismatch) / (weights @ residuals**2 + 1e-300) ** 0.5
    size = misfit_size((residuals / run.sigma)[rows], run.errors.is_robust)
    return size + 1e-100, float(mismatch)


class TargetMisfit(_Search):
    """The strength at which the rms of residual over sigma is the target (Morozov's principle)."""

    def __init__(self, first_strength: float, target: float) -> None:
        super().__init__(first_strength)
        self.target = target

    def after_step(self, run: RunState, step: Step) -> bool:
        strength, (misfit, mismatch) = step.entry["strength"], _misfit(run, step)
        # The mismatch is mostly unrelated to the residuals, and the next steps remove it.
        misfit *= max(1 - mismatch**2, 0.5) ** 0.5
        excess = float(np.log(misfit / self.target))
        if not step.state.solved or mismatch > max(abs(excess) ** 0.5, _CLOSE_MISMATCH):
            return False
        if abs(excess) < _MISFIT_TOLERANCE:
            return bool(step.entry["change"] < _SETTLED_CHANGE)
        trials = [trial for trial in self.known(run)["trials"] if trial[0] != strength]
        self.keep(run, trials=[*trials, [strength, misfit]])
        if trials and self._is_out_of_reach(trials[-1], strength, misfit):
            # The last move gained next to nothing, so it is taken back.
            self.move_to(run, trials[-1][0])
            return True
        logarithms = np.log([*trials, [strength, misfit]]) - [0, np.log(self.target)]
        self.move_to(run, self._next(logarithms))
        return False

    def _is_out_of_reach(self, before: list[float], strength: float, misfit: float) -> bool:
        moved, fallen = np.log(np.divide(before, [strength, misfit]))
        is_flat = abs(np.log(misfit / self.target)) > fallen / moved * np.log(_OUT_OF_REACH)
        span = max(strength / self.first_strength, self.first_strength / strength)
        return bool(is_flat and abs(moved) > 1 and span > _LEAST_RANGE or span > _WIDEST_RANGE)

    def _next(self, trials: Array) -> float:
        """By the secant method, from the logarithms of the strengths and of misfit over target."""
        (present, excess), steps, slope = trials[-1], np.diff(trials, axis=0), _USUAL_SLOPE
        slopes = steps[:, 1] / steps[:, 0]
        if len(slopes) and (slopes[-1] > 0 or abs(steps[-1, 0]) > 1):
            slope = float(np.clip(slopes[-1], _LEAST_SLOPE, 1))
        if len(slopes) > 1 and excess > 0:
            # Toward the noise the misfit levels off, so the next slope is less again.
            slope *= max(slope / max(slopes[-2], slope), _LEAST_LEVELLING)
        is_near = (
            0 < excess < _CLEARLY_OFF and np.sum(trials[:, 1] < _CLEARLY_OFF) <= _CAREFUL_MOVES
        )
        limit = np.log(_CAREFUL_FACTOR if is_near else _LARGEST_FACTOR)
        following = present + np.clip(-excess / slope, -limit, limit)
        # A move goes only half way to a trial that was clearly on the other side of the target.
        # One that is close by must have been misjudged, and is passed.
        gaps = np.abs(trials[trials[:, 1] * np.sign(excess) < -_CLEARLY_OFF, 0] - present)
        if abs(following - present) > (gap := np.min(gaps[gaps > _CLEARLY_OFF], initial=np.inf)):
            following = present - np.sign(excess) * gap / 2
        return float(np.exp(following))


class BestOnHiddenLines(_Search):
    """For data without sigmas. Their stand-in sigma is scaled to the residuals on the way.

    Only the product of the strength and that sigma squared shapes the model, so the trials hold it.
    """

    def __init__(self, first_strength: float, rival: Rival) -> None:
        super().__init__(first_strength)
        self.hidden = HiddenLines(rival)
        if not self.hidden.marks.any():
            raise InputError("No data can be hidden to find the strength by. Give them a --sigma.")

    def pose(self, run: RunState) -> None:
        run.sigma = run.assembly.data.sigma * self.known(run)["noise_factor"]
        run.problem = replace(run.problem, sigma=run.placement.rows(run.sigma, padding=1))

    def objective(self, run: RunState) -> tuple[Misfit, Penalty]:
        return self.hidden.objective(run)

    def after_step(self, run: RunState, step: Step) -> bool:
        if not step.state.solved:
            return False
        misfit = _misfit(run, step, ~self.hidden.marks)[0]
        known, errors = self.known(run), run.residuals()
        damping, factor = step.entry["strength"] * known["noise_factor"] ** 2, known["noise_factor"]
        parts = (self.hidden.marks, ~self.hidden.marks)
        error, fitted = (misfit_size(errors[rows], run.errors.is_robust) for rows in parts)
        trials = [*known["trials"], [damping, error, factor * misfit]]
        span = self.first_strength / damping
        has_levelled = len(trials) > 1 and error > (1 - _LEAST_GAIN) * trials[-2][1]
        is_past_the_start = fitted < _FITTED_SHARE * error or span > _LEAST_RANGE**2
        is_exact = fitted < _CLOSEST_FIT * _rms(run.assembly.data.values)
        if is_done := has_levelled and is_past_the_start or is_exact or span > _WIDEST_RANGE:
            least = min(trial[1] for trial in trials)
            # Of those that predict about as well, the weakest follows the lines themselves best.
            damping, _, factor = [t for t in trials if t[1] * (1 - _LEAST_GAIN) <= least][-1]
        else:
            damping, factor = damping / _COOLING, factor * misfit
        self.keep(run, trials=trials, noise_factor=factor)
        if is_done:
            self.keep(run, check=self.hidden.compared(run))
        self.move_to(run, damping / factor**2)
        self.pose(run)
        return bool(is_done)


def _rms(values: Array) -> float:
    return float(np.sqrt(np.mean(values**2)))
