"""A stage: a stretch of iterations with one objective, and what is learnt from its model."""

from typing import ClassVar

from jaxmag.inversion.limits import ROUGH_CHANGE
from jaxmag.inversion.progress import Progress
from jaxmag.inversion.stages.step import Next, Step
from jaxmag.inversion.stages.tuning import usual_tuning
from jaxmag.inversion.state import RunState
from jaxmag.solvers.misfits import Misfit
from jaxmag.solvers.penalties import Penalty


class Stage:
    """By default it makes a rough model with the present strength, and learns nothing from it.

    A subclass has a `name`, and usually replaces `close` and `pose`. The first puts what was
    learnt into `run.progress`, under `stage_state` if no other field suits, and the second puts
    that into the problem. Then a resumed run poses the same problem.
    """

    #: In the history and in checkpoints. Changing it takes a migration.
    name: ClassVar[str]

    def is_needed(self, run: RunState) -> bool:
        """Whether the run has this stage at all. There is no problem yet when this is asked."""
        return True

    def is_due(self, run: RunState) -> bool:
        """Whether it is to be run, now that its turn has come."""
        return True

    def pose(self, run: RunState) -> None:
        """Adapt `run.problem` to what this stage has found so far.

        It is called whenever the problem is made anew, whichever stage is under way.
        """

    def open(self, run: RunState) -> None:
        """Before the first iteration."""
        run.update(strength=usual_tuning(run.penalty).opening_strength(run))

    def prepare(self, run: RunState) -> bool:
        """Before each iteration. It returns whether it has replaced the problem's operator."""
        return False

    def objective(self, run: RunState) -> tuple[Misfit, Penalty]:
        """What the next iteration minimises."""
        return run.rough_objective()

    def after_step(self, run: RunState, step: Step) -> bool:
        """Whether the stage is done."""
        return step.change < ROUGH_CHANGE

    def close(self, run: RunState, step: Step) -> Next:
        """After the last iteration. `run.progress.converged` is false if the limit ended it."""
        return Next.ON

    def reopened(self, progress: Progress) -> Progress:
        """Without what has to be found again, when a resumed run comes back to this stage."""
        return progress


def unless_cut_short(run: RunState) -> Next:
    """For a stage whose result the final model rests on."""
    return Next.ON if run.progress.converged else Next.UNSETTLED
