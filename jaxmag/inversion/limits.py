"""When a run stops."""

from dataclasses import dataclass

from jaxmag.errors import InputError

# A model that only starts another is good enough once a step changes its field by this share.
ROUGH_CHANGE = 0.1


@dataclass(frozen=True)
class Limits:
    """The distance from the minimiser to stop at, and the most work for a stage and a step."""

    tolerance: float = 1e-3
    max_iterations: int = 60
    max_cg_steps: int = 200

    def __post_init__(self) -> None:
        if not (0 < self.tolerance < 1 and self.max_iterations >= 1 and self.max_cg_steps >= 1):
            raise InputError(
                "tolerance must lie between 0 and 1, and iteration limits be 1 or more."
            )
