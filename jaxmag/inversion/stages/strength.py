"""The stage that settles an automatic strength, as that of the largest evidence (MacKay 1992)."""

from typing import ClassVar

import numpy as np

from jaxmag.inversion.progress import Progress, entries_of
from jaxmag.inversion.stages.stage import Stage, unless_cut_short
from jaxmag.inversion.stages.step import Next, Step
from jaxmag.inversion.stages.tuning import LEAST_FREEDOM, ByEvidence, Settled, evidence_of
from jaxmag.inversion.state import RunState
from jaxmag.solvers.evidence import LEAST_NOISE, Evidence

ON_A_BOUND = "The automatic strength ended on a bound"
# The degrees of freedom come from random probes, so settling further would add nothing.
_FINEST_TOLERANCE = 1e-3


class StrengthStage(Stage):
    """Its model also starts the final stage."""

    name: ClassVar[str] = "strength"

    def is_needed(self, run: RunState) -> bool:
        return run.penalty.is_automatic

    def after_step(self, run: RunState, step: Step) -> bool:
        settled = Settled.within(max(run.limits.tolerance, _FINEST_TOLERANCE))
        return ByEvidence().after_step(run, step, settled)

    def close(self, run: RunState, step: Step) -> Next:
        warnings = _bound_warnings(evidence_of(run, step, error=np.inf))
        run.update(warnings=[*run.progress.warnings, *warnings])
        return unless_cut_short(run)


def _bound_warnings(evidence: Evidence) -> list[str]:
    """Whether something other than the evidence set the strength."""
    if evidence.freedom < LEAST_FREEDOM:
        return [f"{ON_A_BOUND}: the data show no signal, and the model is damped to nothing."]
    if evidence.is_bounded:
        return [
            f"{ON_A_BOUND}: the model leaves under {LEAST_NOISE:.1%} of the data, or has about as "
            "much freedom as there are data, so their noise cannot be told. Set a strength."
        ]
    return []


def strength_note(is_automatic: bool, end: Progress) -> str:
    """How the strength came about."""
    if not is_automatic:
        return "as given."
    # The estimate is random, and can pass what is possible.
    freedom = min(end.degrees_of_freedom or 0, len(end.parameters))
    note = (
        "chosen to maximise the evidence of the quadratic model (MacKay 1992), which has about "
        f"{freedom:,.0f} degrees of freedom"
    )
    quadratic = entries_of(end, StrengthStage.name)[-1]["strength"]
    is_scaled = not 0.9 < (end.strength or 0) / quadratic < 1.1
    return note + (", then scaled to this penalty." if is_scaled else ".")
