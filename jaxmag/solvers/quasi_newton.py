"""L-BFGS (Nocedal 1980) as one compiled loop, for a smooth cost that is dear to compile.

optax supplies the directions. Its line searches would each compile the cost anew, so the loop
does its own backtracking (Armijo's rule), with one evaluation in each pass.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from jaxmag.arrays import Array, Scalar
from jaxmag.solvers.operators import dot

# The curvature rests on this many steps. They cost little beside one evaluation of the cost.
_REMEMBERED = 30
# A step is taken if it gains this share of what its slope promised. It is the usual figure.
_LEAST_SHARE = 1e-4
# A step that is refused is shortened by this factor.
_SHORTENING = 0.25
# One step may gain little by chance, so the gain is judged over this many.
_JUDGED_STEPS = 3


class _Search(NamedTuple):
    """The best point so far, the `costs` of the last ones (newest first), and the step to try."""

    point: Array
    slope: Array
    costs: Array
    step: Array
    memory: Any
    evaluations: Array


def minimised(
    cost_and_slope: Callable[[Array], tuple[Array, Array]],
    start: Array,
    least_gain: Scalar,
    most_evaluations: int,
) -> Array:
    """The point at which the steps gain less than `least_gain` each.

    The unknowns should be scaled so that the cost's curvature is about 1.
    """
    directions = optax.scale_by_lbfgs(_REMEMBERED)

    def try_step(now: _Search) -> _Search:
        point = now.point + now.step
        cost, slope = cost_and_slope(point)
        is_taken = cost <= now.costs[0] + _LEAST_SHARE * dot(now.slope, now.step)
        is_taken &= jnp.isfinite(dot(slope, slope))
        uphill, memory = directions.update(slope, now.memory, point)
        # A step along which the cost is concave would spoil the memory, so the next one repeats it.
        is_concave = dot(slope - now.slope, now.step) < 0
        step, memory = _either(is_concave, (2 * now.step, now.memory), (-uphill, memory))
        step = jnp.where(dot(slope, step) < 0, step, -slope / (1 + jnp.linalg.norm(slope)))
        taken = _Search(
            point, slope, jnp.append(cost, now.costs[:-1]), step, memory, now.evaluations
        )
        following = _either(is_taken, taken, now._replace(step=_SHORTENING * now.step))
        return following._replace(evaluations=now.evaluations + 1)

    def goes_on(now: _Search) -> Array:
        is_settled = now.costs[-1] - now.costs[0] < _JUDGED_STEPS * least_gain
        return ~is_settled & (now.evaluations < most_evaluations)

    zeros, costs = jnp.zeros_like(start), jnp.full(_JUDGED_STEPS + 1, jnp.inf, start.dtype)
    first = _Search(start, zeros, costs, zeros, directions.init(start), jnp.int32(0))
    return jax.lax.while_loop(goes_on, try_step, first).point


def _either(condition: Array, if_true: Any, if_false: Any) -> Any:
    return jax.tree.map(lambda yes, no: jnp.where(condition, yes, no), if_true, if_false)
