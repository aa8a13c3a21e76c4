"""The result of an inversion."""

import html
from dataclasses import replace
from typing import Any

import equinox as eqx
import numpy as np

from jaxmag.arrays import Array
from jaxmag.bases.model import Model
from jaxmag.observations.data import Observations
from jaxmag.solvers.problem import Problem
from jaxmag.team import Team


class Fit(eqx.Module):
    """A model, how well it fits, and how the solver got there.

    `data` holds the sigmas that were used, given or estimated. `residuals` (data minus model,
    in nT) and the robust `weights` have one entry for each datum.
    """

    model: Model
    data: Observations
    residuals: Array
    weights: Array
    converged: bool
    method: str
    strength: float
    strength_note: str
    omega: float | None
    history: list[dict[str, Any]]
    warnings: list[str]
    _problem: Problem

    @property
    def rms_nt(self) -> float:
        """The robustly weighted rms of the residuals."""
        return float(np.sqrt(np.average(self.residuals**2, weights=self.weights)))

    @property
    def normalised_rms(self) -> float:
        """The same for residuals divided by sigma; near 1 when the sigmas are right."""
        scaled = self.residuals / self.data.sigma
        return float(np.sqrt(np.average(scaled**2, weights=self.weights)))

    def _gathered(self, team: Team) -> "Fit":
        """With the data and residuals of every process."""
        parts = team.gather((self.data, self.residuals, self.weights))
        data, residuals, weights = zip(*parts, strict=True)
        return replace(
            self,
            data=Observations.concatenate(data),
            residuals=np.concatenate(residuals),
            weights=np.concatenate(weights),
        )

    def verdict(self) -> list[str]:
        """Whether it converged, its size, misfit and strength, in sentences."""
        verdict = "Converged" if self.converged else "NOT converged"
        return [
            f"{verdict} after {len(self.history)} iterations on the {self.method} path.",
            f"{self.data.size:,} data, {self.model.basis.size:,} parameters.",
            f"Weighted rms misfit {self.rms_nt:.4g} nT, or {self.normalised_rms:.3f} sigma.",
            f"Strength {self.strength:.4g}: {self.strength_note}",
        ]

    def __repr__(self) -> str:
        return "\n".join([*self.verdict(), *(f"Warning: {warning}" for warning in self.warnings)])

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"
