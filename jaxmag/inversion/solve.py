"""Run an assembled inversion, and judge the result."""

from collections.abc import Callable

import numpy as np

from jaxmag.bases.model import Model
from jaxmag.compiling import filter_jit
from jaxmag.inversion.appraisal.faults import misfit_faults
from jaxmag.inversion.appraisal.posterior import check_room, posterior
from jaxmag.inversion.errors.correlated import ErrorChoice, Errors
from jaxmag.inversion.fit import Fit
from jaxmag.inversion.joint.stage import RunWithPrior
from jaxmag.inversion.problem.assembly import Assembly
from jaxmag.inversion.problem.nuisance import tables
from jaxmag.inversion.progress import Progress
from jaxmag.inversion.result import percent
from jaxmag.inversion.run import Limits, Run
from jaxmag.inversion.stages.strength import ON_A_BOUND, strength_note
from jaxmag.solvers.misfits import Misfit
from jaxmag.solvers.penalties import Penalty

_GO_ON = "Raise max_iterations (--max-iterations) and resume (--resume)"


def solve(
    assembly: Assembly,
    misfit: Misfit,
    penalty: Penalty,
    limits: Limits,
    start: Progress,
    on_iteration: Callable[[Progress], None],
    *,
    errors: Errors,
    samples: int,
    on_drawing: Callable[[], None],
) -> Fit:
    """From `start` to the minimiser, or to the limits, and then to that many posterior draws."""
    check_room(assembly, samples)
    choice = ErrorChoice(assembly, errors, is_robust=misfit.settings()["misfit"] != "squares")
    kind = Run if assembly.prior is None else RunWithPrior
    run = kind(assembly, assembly.suited(misfit), penalty, choice, limits, start, on_iteration)
    problem, rows = run.solve()
    end, placement, size = run.progress, assembly.placement, assembly.basis.size
    sigma, residuals, correlated = run.sigma, run.residuals(), choice.model(end)
    scaled = placement.by_datum(rows) / placement.by_datum(problem.sigma)
    weights = placement.by_datum(filter_jit(problem.misfit.weight)(rows / problem.sigma))
    if correlated is not None and choice.tracked is not None:
        sigma = choice.tracked.sigma(correlated, sigma)
        # A spike is held as loosely as it is large.
        weights = weights / (1 + choice.spikes(end) ** 2 / choice.white_variance(correlated))
    data, draws = assembly.data.updated(sigma=sigma), None
    of_draws: list[str] = []
    if samples:
        on_drawing()
        scale = end.degrees_of_freedom if penalty.is_automatic else None
        draws, of_draws = posterior(assembly, problem, end.parameters, rows, samples, scale)
    nuisance = tables(assembly.nuisance, end.parameters[assembly.field_size :])
    # A survey's sigmas cover its roughest places, so most residuals are far smaller.
    freedom = np.inf if assembly.basis._solves_in_data_space else end.degrees_of_freedom
    # Each process holds an even sample of the data, so the first one's judgement serves all.
    faults = placement.processes.gather(
        misfit_faults(assembly.basis, data, residuals, weights, freedom)
    )[0]
    distance = end.history[-1].get("distance", np.nan)
    unfinished = _unfinished(end, distance, limits)
    if not placement.processes.total(int(weights.any())):
        unfinished = ["Not converged: every datum is rejected, so the model rests on none."]
    return Fit(
        model=Model(assembly.basis, end.parameters[:size], draws=draws),
        data=data,
        residuals=residuals,
        weights=weights,
        converged=not unfinished,
        method=assembly.method,
        strength=float(end.strength or 0),
        strength_note=strength_note(penalty.is_automatic, end),
        omega=end.omega or getattr(penalty, "omega", None),
        history=end.history,
        warnings=[
            *unfinished,
            *_out_of_reach(end, distance, limits),
            *end.warnings,
            *faults,
            *of_draws,
        ],
        _problem=problem,
        distance=distance,
        is_bad=bool(faults) or any(text.startswith(ON_A_BOUND) for text in end.warnings),
        progress=end,
        offsets=nuisance.get("offsets"),
        external=nuisance.get("external"),
        errors=correlated,
        errors_note=end.errors_note or choice.note,
        innovations=None if correlated is None else scaled,
        _error_table=correlated and choice.table(correlated),
        _terms=end.parameters[size:],
    )


def _unfinished(end: Progress, distance: float, limits: Limits) -> list[str]:
    """Why the run has not converged, if it has not."""
    reasons = []
    if end.unsettled_stage is not None:
        reasons.append(
            f"Not converged: the estimated sigmas or the automatic strength had not settled at the "
            f"limit of iterations. {_GO_ON}, or set them."
        )
    if not end.converged:
        reasons.append(
            f"Not converged: the field is an estimated {percent(distance)} from the minimiser's, "
            f"against a tolerance of {percent(limits.tolerance)}. {_GO_ON}. More max_cg_steps or "
            "a larger strength may help too."
        )
    return reasons


def _out_of_reach(end: Progress, distance: float, limits: Limits) -> list[str]:
    if not (end.converged and distance > limits.tolerance):
        return []
    return [
        f"The solver met its tolerance, but rounding and the finest fast operator leave the field "
        f"an estimated {percent(distance)} from the minimiser's. To get closer, use float64, the "
        "direct or dense method, or a larger strength."
    ]
