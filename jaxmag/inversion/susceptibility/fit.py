"""The result of an inversion for susceptibility."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import numpy as np

from jaxmag.bases.model import Model
from jaxmag.errors import InputError
from jaxmag.inversion.progress import Progress
from jaxmag.inversion.record import Record
from jaxmag.inversion.result import BAD_FIT, Result, percent
from jaxmag.inversion.traced.inversion import Inversion


class SusceptibilityFit(Result):
    """A crust of tesseroids and how well it fits. `invert_susceptibility` makes it.

    Attributes:
        model: The cells, with their susceptibilities in SI.
        converged: Whether the target misfit or the tolerance was met.
        iterations: How many steps were taken.
        data_rms_nt: The size of the data.
        start_rms_nt: The misfit of the start model.
        rms_nt: The misfit of this one.
        history: Stage, iteration, misfit, penalty, change and distance, every few iterations.
        distance: The estimated relative distance from the minimiser. With damping it is the
            larger of those in susceptibility and in the fitted field. Without, many crusts fit
            equally well, and it is that in the fitted field.
        progress: Pass it as `resume` to go on under other limits.
    """

    model: Model
    converged: Any
    iterations: Any
    data_rms_nt: Any
    start_rms_nt: Any
    rms_nt: Any
    history: list[dict[str, Any]] = eqx.field(default_factory=list, kw_only=True)
    distance: Any = eqx.field(default=np.nan, kw_only=True)
    progress: Progress | None = eqx.field(default=None, kw_only=True)
    _warnings: tuple[str, ...] = eqx.field(default=(), kw_only=True)
    _record: Record | None = eqx.field(default=None, kw_only=True)
    _plan: Any = eqx.field(default=None, kw_only=True)

    def inversion(self) -> Inversion:
        """Pose the problem that this fit has solved, for jit, vmap and derivatives.

        Its `solve` takes the data's `values`, or for coefficients their `to_vector()`, and `sigma`,
        `sites` and cells as `basis`. `strength` multiplies the squares of the damping and the
        smoothing, and `penalty_weights` each cell's damping. Tracing needs a fit with damping.

        Returns:
            The inversion, whose `solve()` gives this model.
        """
        if self._plan is None:
            raise InputError("A fit that was made under jit, grad or vmap has no inversion.")
        return self._plan.inversion()

    @property
    def warnings(self) -> list[str]:
        """All that should be read before the model is used."""
        found = []
        if not self.converged:
            found.append(
                "Not converged. Raise --max-iterations or --target-rms and resume (--resume), or "
                "add --damping."
            )
        if self.is_bad:
            found.append(
                f"Bad fit. The model leaves {self.rms_nt / self.data_rms_nt:.0%} of the data. The "
                "cells are too coarse, or the bounds, damping or smoothing too tight."
            )
        return [*found, *self._warnings]

    @property
    def is_bad(self) -> bool:
        """Whether the model leaves over half of the data's rms."""
        return bool(self.rms_nt > self.data_rms_nt / 2)

    def verdict(self) -> list[str]:
        return [
            f"{'Converged' if self.converged else 'NOT converged'} after "
            f"{self.iterations} iterations." + (BAD_FIT if self.is_bad else ""),
            f"The result is an estimated {percent(self.distance)} from the minimiser's.",
            f"{self.model.basis.size:,} cells fit data of {self.data_rms_nt:.4g} nT rms to "
            f"{self.rms_nt:.4g} nT. The start model left {self.start_rms_nt:.4g} nT.",
        ]

    def _warned(self, warnings: list[str]) -> "SusceptibilityFit":
        return replace(self, _warnings=(*self._warnings, *warnings))

    def __repr__(self) -> str:
        return self._text()
