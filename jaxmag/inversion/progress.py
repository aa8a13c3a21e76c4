"""Where an inversion stands between two iterations: all that is needed to go on from there."""

from dataclasses import dataclass, field
from typing import Any

from jaxmag.arrays import Array


@dataclass(frozen=True)
class Progress:
    """Passed to `on_iteration`, and accepted as `resume`.

    `stage` counts the finished stages and `iteration` those of the stage under way. Each entry
    of `history` has the keys stage, misfit, penalty, change, cg_steps, strength and seconds.
    """

    parameters: Array
    stage: int = 0
    iteration: int = 0
    strength: float | None = None
    omega: float | None = None
    degrees_of_freedom: float | None = None
    strength_pull: float = 0.0
    # The model whose residuals gave the estimated sigmas, and the state of the L1 splitting.
    sigma_parameters: Array | None = None
    split_copy: Array | None = None
    split_sign: Array | None = None
    history: list[dict[str, Any]] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    converged: bool = False
