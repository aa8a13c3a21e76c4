"""Array helpers that every numerical folder shares."""

import copy
import operator
import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import partial, reduce
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxmag.errors import InputError, NotDifferentiableError

# Host planning works on NumPy arrays, compiled code on JAX arrays, and much code on either.
Array: TypeAlias = jax.Array | np.ndarray
# A number, which may be traced.
Scalar: TypeAlias = float | Array
# Whatever NumPy can make an array of: numbers, lists and table columns too.
if TYPE_CHECKING:
    ArrayLike: TypeAlias = jax.Array | np.typing.ArrayLike
else:
    ArrayLike = Array
Tree = TypeVar("Tree")

# Stated on every product, or CUDA cards would multiply float32 in TF32.
einsum = partial(jnp.einsum, precision=jax.lax.Precision.HIGHEST)

# JAX's own annotations want the carried arrays to keep one class, but these may start in NumPy.
scan: Callable[..., Any] = jax.lax.scan


def total(terms: Iterable[Array]) -> Array:
    """The sum of one or more arrays."""
    return reduce(operator.add, terms)


def product(left: Array, right: Array) -> Array:
    """left @ right. The barrier keeps XLA from folding transposes in, which halves its speed."""
    left, right = map(jax.lax.optimization_barrier, (left, right))
    return jnp.matmul(left, right, precision=jax.lax.Precision.HIGHEST)


def is_traced(*trees: Any) -> bool:
    """Whether any leaf is being traced by jit, grad or vmap."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def namespace(*trees: Any) -> Any:
    """jax.numpy under a trace, else NumPy, which has no compile time."""
    return jnp if is_traced(trees) else np


def as_float(values: Any) -> Array:
    """A float64 array, on the host unless it is traced."""
    if not jax.config.read("jax_enable_x64"):
        raise InputError("jaxmag needs float64, but jax_enable_x64 has been switched off.")
    return namespace(values).asarray(values, dtype=np.float64)


def require_concrete(what: str, remedy: str, *trees: Any) -> None:
    """Refuse traced values where a silent zero derivative would be the alternative."""
    if is_traced(trees):
        raise NotDifferentiableError(
            f"{what} is planned on the host and cannot be traced. {remedy}"
        )


def refusing_derivatives(tree: Tree, message: str) -> Tree:
    """The same arrays. jit and vmap may trace them, but a derivative raises with this message."""
    if not is_traced(tree):
        return tree

    def refuse(primals: Any, tangents: Any) -> Any:
        raise NotDifferentiableError(message)

    unchanged = eqx.filter_custom_jvp(lambda tree: tree)
    unchanged.def_jvp(refuse)
    return unchanged(tree)


@jax.custom_batching.custom_vmap
def for_any_member(condition: Array) -> Array:
    """The condition. Under vmap it is one for all the members, which holds if it holds for any.

    A `lax.cond` on a condition for each member would give each its own copy of the operators.
    """
    return condition


@for_any_member.def_vmap
def _for_any_of(count: int, is_mapped: Any, conditions: Array) -> tuple[Array, bool]:
    return for_any_member(jnp.any(conditions)), False


def with_fields(module: Tree, **values: Any) -> Tree:
    """A copy with other fields. It keeps the class, and works whatever that class's __init__ is."""
    changed = copy.copy(module)
    for name, value in values.items():
        object.__setattr__(changed, name, value)
    return changed


def slope_of(function: Callable[[Array], Array], values: Array) -> Array:
    """The derivative of a function that acts on each entry alone."""
    return jax.jvp(function, (values,), (jnp.ones_like(values),))[1]


def precision_type(precision: str) -> Any:
    """The dtype of this name."""
    if precision not in ("float64", "float32"):
        raise InputError(f"The precision must be float64 or float32, not {precision!r}.")
    return np.dtype(precision)


def to_device(tree: Tree, dtype: Any = np.float64) -> Tree:
    """Move every array to the default device, with its float64 arrays as `dtype`.

    A module that has an `own_dtype` gets that instead.
    """

    def has_own_dtype(node: Any) -> bool:
        return node is not tree and hasattr(node, "own_dtype")

    dtype = getattr(tree, "own_dtype", dtype)

    def move(leaf: Any) -> Any:
        if has_own_dtype(leaf):
            return to_device(leaf)
        if not isinstance(leaf, np.ndarray | jax.Array):
            return leaf
        if leaf.dtype == np.float64 != dtype:
            leaf = namespace(leaf).asarray(leaf, dtype)
        # Unlike jnp.asarray, this compiles nothing.
        return jax.device_put(leaf) if isinstance(leaf, np.ndarray) else leaf

    return jax.tree.map(move, tree, is_leaf=has_own_dtype)


def in_threads(function: Callable[[Any], Any], batches: Iterable[Any]) -> list[Any]:
    """For batches too small to fill the cores. The first goes alone, since it may compile."""
    batches = list(batches)
    first = [function(batch) for batch in batches[:1]]
    return [*first, *side_by_side(*(partial(function, batch) for batch in batches[1:]))]


def side_by_side(*jobs: Callable[[], Any]) -> list[Any]:
    """The results of jobs that run at once, on the caller's device."""
    device = jax.config.values["jax_default_device"]

    def on_the_callers_device(job: Callable[[], Any]) -> Any:
        with jax.default_device(device):
            return job()

    with ThreadPoolExecutor(os.cpu_count()) as threads:
        return list(threads.map(on_the_callers_device, jobs))


def split_blocks(array: Array, size: int, *, pad: str = "edge") -> Array:
    """Reshape the first axis to (blocks, size). The end is padded with copies or with zeros."""
    padding = [(0, -len(array) % size)] + [(0, 0)] * (array.ndim - 1)
    return jnp.pad(array, padding, mode=pad).reshape(-1, size, *array.shape[1:])


def map_blocks(function: Callable[..., Array], size: int, *arrays: Array) -> Array:
    """Apply `function` to blocks of rows, so that memory is bounded in gradients too."""
    count = len(arrays[0])
    size = max(1, min(size, count))
    blocks = tuple(split_blocks(array, size) for array in arrays)
    result = jax.lax.map(jax.checkpoint(lambda block: function(*block)), blocks)
    return result.reshape(-1, *result.shape[2:])[:count]


def sum_blocks(function: Callable[..., Array], size: int, values: Array, *arrays: Array) -> Array:
    """Sum `function`, which is linear in `values`, over blocks of rows."""
    size = max(1, min(size, len(values)))
    blocks = (split_blocks(values, size, pad="constant"), *(split_blocks(a, size) for a in arrays))
    term = jax.checkpoint(function)
    shape = jax.eval_shape(function, *(block[0] for block in blocks))
    start = jnp.zeros(shape.shape, shape.dtype)
    return jax.lax.scan(lambda total, block: (total + term(*block), None), start, blocks)[0]


def transpose(function: Callable[[Array], Array], shape: tuple[int, ...], values: Array) -> Array:
    """Apply the adjoint of a linear function whose argument has this shape."""
    return jax.linear_transpose(function, jax.ShapeDtypeStruct(shape, values.dtype))(values)[0]


def chebyshev_sum(series: Array, place: Array) -> Array:
    """The sum over the first axis of series[j] T_j(place), by Clenshaw's recurrence."""

    def step(sums: tuple[Array, Array], term: Array) -> tuple[tuple[Array, Array], None]:
        return (term + 2 * place * sums[0] - sums[1], sums[0]), None

    zeros = jnp.zeros(np.broadcast_shapes(series.shape[1:], place.shape), place.dtype)
    (last, before), _ = scan(step, (zeros, zeros), jnp.asarray(series, place.dtype), reverse=True)
    return last - place * before
