"""Refuses a user's own misfit or penalty if the solver would not minimise its `cost`.

The solver moves along `weight` and `slope`, and only checks its steps against the cost. So where
those disagree with the cost, one of them would be ignored without a word.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxmag.arrays import Array
from jaxmag.errors import InputError
from jaxmag.solvers.misfits import Misfit, is_built_in
from jaxmag.solvers.penalties import Penalty, SurfaceL1

# The trial values span these powers of ten, which covers residuals in sigmas and fields in nT.
_TRIAL_POWERS = (-2, 2)
# Two slopes agree if they differ by less than this share, which leaves room for rounded corners.
_AGREEMENT = 1e-3


def check_misfit(misfit: Misfit, rows: int) -> None:
    """For residuals of so many rows."""
    if is_built_in(misfit):
        return
    scaled = _trial_values(rows)
    if not _agree(misfit.weight(scaled) * scaled, _half_gradient(misfit, scaled)):
        raise InputError(
            f"The weight of {type(misfit).__name__} does not follow from its cost, so one of them "
            "would be ignored. Define only cost, as a function of each residual alone."
        )


def check_penalty(penalty: Penalty, penalised: Callable[[], Array]) -> None:
    """All its numbers must have been chosen. `penalised` gives any values that it acts on."""
    if is_built_in(penalty):
        return
    name, values = type(penalty).__name__, _trial_values(len(penalised()))
    gradient = _half_gradient(penalty, values)
    if not _agree(penalty.slope(values), gradient):
        raise InputError(
            f"The slope of {name} does not follow from its cost, so one of them would be ignored. "
            "Define only cost, as a function of each value alone."
        )
    is_norm = type(penalty).cost is SurfaceL1.cost
    is_norm = is_norm or _agree(penalty.strength * np.sign(values), gradient)
    if penalty.uses_splitting and not is_norm:
        raise InputError(
            f"{name} has a cost of its own, which the splitting solver would ignore. It "
            'minimises only the plain L1 norm. Pass solver="reweighting", or give each place a '
            "weight with Inversion.solve(penalty_weights=...)."
        )


def _trial_values(count: int) -> Array:
    random = np.random.default_rng(0)
    return jnp.asarray(random.choice([-1, 1], count) * 10 ** random.uniform(*_TRIAL_POWERS, count))


def _half_gradient(part: Misfit | Penalty, values: Array) -> Array:
    return jax.grad(lambda values: jnp.sum(part.cost(values)))(values) / 2


def _agree(ours: Array, theirs: Array) -> bool:
    """Where the cost is not defined, as outside a barrier, there is nothing to compare."""
    is_defined = np.isfinite(theirs)
    ours, theirs = (np.asarray(slopes)[is_defined] for slopes in (ours, theirs))
    return np.allclose(ours, theirs, rtol=_AGREEMENT, atol=1e-9 * np.abs(theirs).max(initial=0))
