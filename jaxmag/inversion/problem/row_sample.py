"""Samples that stand in for all the data, in the inner iterations and in a preconditioner."""

from dataclasses import dataclass

import numpy as np

from jaxmag.arrays import Array
from jaxmag.inversion.problem.placement import OneDevice, Planner
from jaxmag.observations.data import Observations
from jaxmag.observations.sampling import sample_rows
from jaxmag.solvers.problem import RowSample

# With this many, the sample's normal matrix is close enough to the true one to shape the steps.
_SAMPLED_RECORDS_PER_PARAMETER = 5
# An L1 norm has no curvature to fill in where the sample is too soft, so it gets this many times
# more. That about halves its iterations.
MORE_FOR_A_NORM = 2.0
# With fewer records the transform costs more than the rows do, so a sample would save little.
_FEWEST_RECORDS_TO_SAMPLE = 200_000
# A sample needs a plan of its own, which pays only if the data are this many times larger.
_LEAST_SAVING = 3
# Enough for a preconditioner, and little to send between processes.
_POOLED_RECORDS = 200_000


@dataclass(frozen=True)
class Sampler:
    """For a model of so many `parameters`. Every process must make the same calls.

    The solver's sample has `enlargement` times the usual size.
    """

    placement: OneDevice
    parameters: int
    enlargement: float = 1.0

    @property
    def records(self) -> int:
        """How many the solver's sample has."""
        return int(_SAMPLED_RECORDS_PER_PARAMETER * self.enlargement * self.parameters)

    @property
    def is_worthwhile(self) -> bool:
        records = self.placement.processes.total(self.placement.data.records)
        return records >= max(_LEAST_SAVING * self.records, _FEWEST_RECORDS_TO_SAMPLE)

    def row_sample(self, weights: Array, plan: Planner) -> tuple[RowSample, Observations, Array]:
        """The solver's sample, with its data and their weights."""
        data = self.placement.data
        drawn, scale = self._draw(data, weights, self.records)
        sample = self.placement.like(data.select(drawn))
        rows = sample.rows(self.placement.row_numbers()[drawn])
        row_sample = RowSample(sample.operator(plan), rows, sample.rows(scale))
        return row_sample, sample.data, weights[drawn] * scale

    def pooled(self, data: Observations, weights: Array) -> tuple[Observations, Array]:
        """Data and weights that stand for those of all the processes, and are the same on each."""
        if self.placement.processes.size == 1:
            return data, weights
        drawn, scale = self._draw(data, weights, _POOLED_RECORDS)
        parts = self.placement.processes.gather((data.select(drawn), weights[drawn] * scale))
        samples, scaled = zip(*parts, strict=True)
        return Observations.concatenate(samples), np.concatenate(scaled)

    def _draw(self, data: Observations, weights: Array, count: int) -> tuple[Array, Array]:
        """This process's part of a sample of `count` records."""
        share = count * data.records // self.placement.processes.total(data.records)
        return sample_rows(data, weights, max(share, 1), int(np.sqrt(self.parameters)))
