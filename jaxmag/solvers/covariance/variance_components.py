"""Variance components: the variances of a covariance's parts and noise, by maximum likelihood.

For data d with the covariance C = sum_k v_k K_k + diag(noise), the variances minimise

    (log det C + d' C^-1 d) / 2

That is replaced by Vecchia's (1988) approximation, summed over a weighted sample of its blocks. The
method is Fisher's scoring: Newton's method with the expected information as the Hessian.
"""

from dataclasses import dataclass
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg.lapack import dtrtri
from scipy.optimize import lsq_linear

from jaxmag.arrays import Array, in_threads
from jaxmag.compiling import compiled
from jaxmag.solvers.covariance.neighbours import Blocks
from jaxmag.solvers.covariance.scattered import NEIGHBOURS, Covariance, one_blas_thread
from jaxmag.solvers.systematic import systematic_sample

# About this many blocks are sampled, so that a fit's time does not grow with the survey.
_SAMPLED_BLOCKS = 256
# Each level and class of noise gets at least this many, if it has them. The coarse levels have few
# blocks, but only they see the deep layers.
_FEWEST_OF_A_LEVEL = 12
# Blocks go to the threads in batches of this fixed size, so that their covariance compiles once.
BLOCKS_PER_BATCH = 16
# A level with few blocks is weighted up by at most this, so that one block cannot rule the fit.
_MOST_EMPHASIS = 30
# Bounds the time of a fit that does not settle.
_MOST_STEPS = 30
# One step changes a variance by at most this factor, since the quadratic model holds only nearby.
_LARGEST_RATIO = 20.0
# The fit ends once a step promises less than this in log-likelihood, which is too little to be
# significant.
_SETTLED = 2.0


class WithGroups(eqx.Module):
    """One more part: an offset that the data of each group share. The group -1 has none."""

    covariance: Covariance
    group: Array

    def parts(self, members: Array) -> Array:
        group = jnp.asarray(self.group)[members]
        is_shared = (group[:, :, None] == group[:, None]) & (group[:, None] >= 0)
        return jnp.concatenate([self.covariance.parts(members), is_shared[None].astype(float)])


class Sample(NamedTuple):
    """Some blocks' members, and their weights."""

    members: Array
    weights: Array

    @classmethod
    def of(cls, blocks: Blocks, values: Array, classes: Array) -> "Sample":
        """Draw blocks, more often at rough places, which count most in the likelihood.

        Every level and class of noise gets about the same total weight. Otherwise the many fine
        blocks would set the deep layers to whatever gives them the best local trend.
        """
        block_values = np.ma.array(values[blocks.members], mask=blocks.members < 0)
        strata = blocks.level * (classes.max() + 1) + classes[blocks.members[:, NEIGHBOURS]]
        _, strata, counts = np.unique(strata, return_inverse=True, return_counts=True)
        roughness = np.asarray(block_values.var(axis=1)) + 1e-30
        shares = 0.5 + 0.5 * roughness / (np.bincount(strata, roughness) / counts)[strata]
        quota = np.maximum(_SAMPLED_BLOCKS * counts**0.5 / np.sum(counts**0.5), _FEWEST_OF_A_LEVEL)
        usual = np.minimum(quota / counts, 1)[strata]
        chance = np.where(usual == 1, 1, np.minimum(shares * usual, 1))
        order = np.argsort(strata, kind="stable")
        drawn = order[systematic_sample(chance[order])]
        sampled = np.minimum(quota, counts)
        emphasis = np.minimum(sampled.max() / sampled, _MOST_EMPHASIS)[strata]
        return cls(blocks.members[drawn], (emphasis * usual / chance)[drawn])


@dataclass(frozen=True, kw_only=True)
class Likelihood:
    """The likelihood of the data, as a function of the variances.

    The unknowns are the parts' variances, then one of noise for each class of data. `known` is each
    datum's given noise variance, which is added to that of its class.
    """

    sample: Sample
    covariance: Covariance
    values: Array
    known: Array
    classes: Array

    @one_blas_thread
    def climb(self, start: Array, least: Array, most: Array) -> tuple[Array, float]:
        """The best variances within these bounds, and minus the log-likelihood there."""
        variances, batches, damping = np.clip(start, least, most), self._batches(), 1.0
        cost, slope, information = self._scored(variances, batches)
        for _ in range(_MOST_STEPS):
            # The likelihood is closer to quadratic in a variance than in its logarithm.
            root = np.linalg.cholesky(information)
            limits = np.clip([least, most] / variances, 1 / _LARGEST_RATIO, _LARGEST_RATIO) - 1
            step = damping * lsq_linear(root.T, -np.linalg.solve(root, slope), limits, "bvls").x
            if -slope @ step < _SETTLED:
                break
            if (found := self._scored(trial := variances * (1 + step), batches))[0] < cost:
                variances, (cost, slope, information), damping = trial, found, min(2 * damping, 1)
            else:
                damping /= 2
        return variances, cost

    def _scored(self, variances: Array, batches: list["_Batch"]) -> tuple[float, Array, Array]:
        results = in_threads(lambda batch: batch.scores(variances), batches)
        cost, slope, information = (np.sum(part, axis=0) for part in zip(*results, strict=True))
        return float(cost), slope, information + 1e-6 * np.eye(len(variances))

    def _batches(self) -> list["_Batch"]:
        covariance, batches = jax.device_put(self.covariance), []
        kinds = np.arange(int(self.classes.max()) + 1)[:, None]
        for start in range(0, len(self.sample.weights), BLOCKS_PER_BATCH):
            members, weights = (part[start : start + BLOCKS_PER_BATCH] for part in self.sample)
            is_real = members >= 0
            batch = _Batch(
                covariance_parts(covariance, members),
                np.where(is_real, self.values[members], 0),
                np.where(is_real, self.known[members], 1),
                (self.classes[members][:, None] == kinds) & is_real[:, None],
                weights,
            )
            batches.append(batch)
        return batches


def covariance_parts(covariance: Covariance, members: Array) -> Array:
    """[block, part, member, member] for up to a batch of blocks, and 0 where a member is -1."""
    padded = np.resize(members, (BLOCKS_PER_BATCH, members.shape[1]))
    return np.asarray(_parts(covariance, padded))[: len(members)]


@compiled
def _parts(covariance: Covariance, members: Array) -> Array:
    is_real = (members >= 0)[:, None] & (members >= 0)[:, :, None]
    return jnp.swapaxes(jnp.where(is_real[None], covariance.parts(members), 0), 0, 1)


class _Batch(NamedTuple):
    """Each array's first axis is the block."""

    parts: Array
    values: Array
    known: Array
    classes: Array
    weights: Array

    def scores(self, variances: Array) -> tuple[float, Array, Array]:
        """The cost, and its slope and information in the variances' logarithms."""
        (blocks, parts, size, _), weights = self.parts.shape, self.weights
        matrices = variances[:parts] @ self.parts.reshape(blocks, parts, -1)
        matrices[:, :: size + 1] += self.known + variances[parts:] @ self.classes
        lower = np.linalg.cholesky(matrices.reshape(blocks, size, size))
        inverse = np.stack([dtrtri(factor.T)[0] for factor in lower])
        errors = (self.values[:, None] @ inverse)[:, 0]
        last = inverse[:, None, :, NEIGHBOURS:].swapaxes(2, 3).copy()
        changes = np.concatenate([last @ self.parts, last * self.classes[:, :, None]], axis=1)
        changes = (changes.reshape(blocks, -1, size) @ inverse).reshape(changes.shape)
        # A pair of targets stands in the block twice.
        counted = np.where(np.arange(size) < NEIGHBOURS, 1, 0.5) * weights[:, None, None]
        surprise = np.eye(size)[NEIGHBOURS:] - errors[:, NEIGHBOURS:, None] * errors[:, None]
        terms = np.log(lower.diagonal(0, 1, 2)) + errors**2 / 2
        flat = changes.reshape(blocks, len(variances), -1)
        weighed = (changes * counted[:, None]).reshape(flat.shape)
        slope = (weighed @ surprise.reshape(blocks, -1, 1)).sum(axis=(0, 2))
        information = (weighed @ flat.swapaxes(1, 2)).sum(axis=0)
        cost = weights @ terms[:, NEIGHBOURS:].sum(axis=1)
        return cost, variances * slope, np.outer(variances, variances) * information
