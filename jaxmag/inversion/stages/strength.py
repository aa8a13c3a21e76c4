"""Choosing a quadratic penalty's strength from the evidence, an iteration at a time."""

from dataclasses import replace

import numpy as np

from jaxmag.inversion.progress import Progress
from jaxmag.solvers.evidence import LEAST_NOISE, Evidence

# A model with fewer degrees of freedom is as good as zero.
_LEAST_FREEDOM = 0.05
_LARGEST_MOVE = 3.0
ON_A_BOUND = "The automatic strength ended on a bound"


def retuned(at: Progress, present: float, evidence: Evidence) -> tuple[Progress, float]:
    """Move log(strength) toward the proposal, further if a secant says that it only creeps.

    It returns the move too.
    """
    freedom = float(evidence.freedom)
    proposed = move = float(np.log(float(evidence.strength) / present))
    earlier = at.proposed_change
    if at.iteration > 0 and proposed * earlier > 0 and abs(proposed) < abs(earlier):
        last_move = np.log(present / at.history[-1]["strength"])
        move *= float(np.clip(last_move / (earlier - proposed), 0.5, 3))
    move = float(np.clip(move, -_LARGEST_MOVE, 0 if freedom < _LEAST_FREEDOM else _LARGEST_MOVE))
    strength = present * float(np.exp(move))
    return replace(
        at, strength=strength, proposed_change=proposed, degrees_of_freedom=freedom
    ), move


def bound_warnings(evidence: Evidence) -> list[str]:
    """Whether something other than the evidence set the strength."""
    if float(evidence.freedom) < _LEAST_FREEDOM:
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
    quadratic = next(e["strength"] for e in reversed(end.history) if e["stage"] == "strength")
    is_scaled = not 0.9 < (end.strength or 0) / quadratic < 1.1
    return note + (", then scaled to this penalty." if is_scaled else ".")
