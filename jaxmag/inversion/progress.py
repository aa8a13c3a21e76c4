"""Where an inversion stands between two iterations: all that is needed to go on from there."""

from dataclasses import dataclass, field, replace
from typing import Any

from jaxmag.arrays import Array
from jaxmag.errors import InputError


@dataclass(frozen=True)
class Progress:
    """The state of an inversion. `invert` passes it to `on_iteration` and takes it as `resume`.

    Attributes:
        parameters: The present model.
        stage: How many stages are finished.
        iteration: How many iterations the stage under way has had.
        strength: The penalty's, in that stage.
        degrees_of_freedom: Of the quadratic model, if they were estimated.
        history: For each iteration: stage, misfit, penalty, change (of the field, relative),
            optimality (the residual of the optimality conditions), distance (from the
            minimiser, relative), cg_steps, strength and seconds.
        warnings: From the finished stages.
        converged: Whether the last finished stage met its tolerance.
        stage_names: The run's stages in their order. `stage` is a place among them.
    """

    parameters: Array
    stage: int = 0
    iteration: int = 0
    strength: float | None = None
    # What the penalty chose for its open fields, and MacKay's last change of log(strength).
    chosen: dict[str, float] = field(default_factory=dict)
    proposed_change: float = 0.0
    degrees_of_freedom: float | None = None
    # The model whose residuals gave the sigmas or the thresholds, and its leverage by data type.
    sigma_parameters: Array | None = None
    leverage: Array | None = None
    # Of correlated errors: what was found, the model's arguments, their fit, and the spikes.
    errors_note: str = ""
    error_model: dict[str, Any] = field(default_factory=dict)
    error_unknowns: Array | None = None
    spike_rows: Array | None = None
    spike_sizes: Array | None = None
    # Of a joint model: the crust's spectrum and the variances of the false fields.
    prior: dict[str, Any] = field(default_factory=dict)
    # What the solver carries from one iteration to the next.
    last_step: Array | None = None
    split_copy: Array | None = None
    split_sign: Array | None = None
    history: list[dict[str, Any]] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    converged: bool = False
    # The first stage whose sigmas or strength had not settled at the iteration limit.
    unsettled_stage: int | None = None
    # What a run must have in common with this one to go on from here.
    identity: dict[str, Any] = field(default_factory=dict)
    stage_names: tuple[str, ...] = ()
    # Whatever else a stage or a solver needs to go on: NumPy arrays, and values that JSON holds.
    stage_state: dict[str, Any] = field(default_factory=dict)

    @property
    def omega(self) -> float | None:
        """The entropy's scale in nT, once it is chosen."""
        return self.chosen.get("omega")


def entries_of(progress: Progress, stage: str) -> list[dict[str, Any]]:
    """The history of one stage."""
    return [entry for entry in progress.history if entry["stage"] == stage]


def latest_iterations_of(progress: Progress, stage: str) -> int:
    """How many of the last iterations in a row were of this stage."""
    stages = [entry["stage"] for entry in reversed(progress.history)]
    return next((count for count, name in enumerate(stages) if name != stage), len(stages))


def among_stages(progress: Progress, names: list[str]) -> Progress:
    """At the stage of the same name among these, which may be those of a later release.

    If that stage is gone, it is at the start of the next one that remains.
    """
    earlier = progress.stage_names or names
    ahead = earlier[progress.stage :]
    remaining = [name for name in ahead if name in names]
    if ahead and not remaining:
        raise InputError(f"Cannot resume at the stage {ahead[0]!r}, which this run does not have.")
    unsettled = None if progress.unsettled_stage is None else earlier[progress.unsettled_stage]
    return replace(
        progress,
        stage_names=tuple(names),
        stage=names.index(remaining[0]) if remaining else len(names),
        iteration=progress.iteration if remaining and remaining[0] == ahead[0] else 0,
        unsettled_stage=names.index(unsettled) if unsettled in names else None,
    )
