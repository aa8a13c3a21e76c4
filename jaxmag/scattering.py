"""Sums at scattered places, in the form that a card does quickly.

On a card, XLA makes a scatter-add in float32 a compare-and-swap loop, which crawls where many terms
go to one place. In float64 it is one instruction. So there these sums are taken in float64, which
unlike a compiler option also holds under a user's own jit.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxmag.arrays import Array
from jaxmag.memory import on_accelerator


def summing_type(dtype: Any) -> Any:
    """The precision in which to add terms of this one."""
    return np.promote_types(dtype, float) if on_accelerator() else dtype


def added_at(size: int, index: Array, terms: Array) -> Array:
    """Along its first axis of this `size`, the result sums the `terms` that have that `index`."""
    return added_to(jnp.zeros((size, *terms.shape[index.ndim :]), terms.dtype), index, terms)


def added_to(start: Array, index: Any, terms: Array) -> Array:
    """`start`, with the terms added at their `index`, which must lie within it."""
    sums = jnp.asarray(start, summing_type(start.dtype))
    sums = sums.at[index].add(terms.astype(sums.dtype), mode="promise_in_bounds")
    return sums.astype(start.dtype)


def taken(values: Array, index: Any) -> Array:
    """values[index], for code whose adjoint or gradient JAX derives, which is a scatter-add."""
    wide = jnp.asarray(values, summing_type(values.dtype))
    return wide.at[index].get(mode="promise_in_bounds").astype(values.dtype)
