"""What a stage is told after each iteration, and what it answers when it ends."""

from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property
from typing import Any

import numpy as np

from jaxmag.arrays import Array
from jaxmag.solvers import irls
from jaxmag.solvers.evidence import Freedom, Sums, probed, sums_of
from jaxmag.solvers.problem import Problem


class Next(Enum):
    """Where the run goes when a stage has ended."""

    #: To the next stage.
    ON = auto()
    #: Through the same stage once more.
    AGAIN = auto()
    #: To the next stage, but the run cannot count as converged. A resumed run comes back here.
    UNSETTLED = auto()


@dataclass(frozen=True)
class Step:
    """One iteration: the problem that it was taken on, and the solver's state after it.

    `entry` becomes its line of the history. It `is_eased` if the penalty was still on the way to
    the stage's own.
    """

    problem: Problem
    state: irls.State
    entry: dict[str, Any]
    is_eased: bool
    max_cg_steps: int

    @property
    def change(self) -> float:
        """How far the field moved, over its size."""
        return self.entry["change"]

    @cached_property
    def sums(self) -> Sums:
        """What the evidence needs of the model."""
        return sums_of(self.problem, self.state.parameters, self.state.residual)

    @cached_property
    def probed(self) -> tuple[Freedom, Array]:
        """The model's degrees of freedom, and the rows' leverages. They take solves."""
        limit = np.array(self.max_cg_steps, np.int32)
        return probed(self.problem, self.state.parameters, self.state.residual, self.sums, limit)
