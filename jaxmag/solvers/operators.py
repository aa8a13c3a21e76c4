"""Matrix-free linear operators: pytrees with a product and its adjoint."""

from itertools import accumulate
from typing import Any, Protocol

import equinox as eqx
import jax.numpy as jnp

from jaxmag.arrays import Array, einsum, total
from jaxmag.compiling import compiled


class LinearOperator(Protocol):
    """Anything that can be applied forwards and as its adjoint."""

    def mv(self, vector: Array, /) -> Array:
        """The product."""

    def rmv(self, vector: Array, /) -> Array:
        """The adjoint product."""


class Identity(eqx.Module):
    """Changes nothing."""

    def mv(self, vector: Array) -> Array:
        return vector

    rmv = mv


class Matrix(eqx.Module):
    """A stored matrix."""

    entries: Array

    def mv(self, vector: Array) -> Array:
        return einsum("ij,j->i", self.entries, vector)

    def rmv(self, vector: Array) -> Array:
        return einsum("i,ij->j", vector, self.entries)


class Chain(eqx.Module):
    """Operators applied in turn, the first listed first."""

    steps: tuple[LinearOperator, ...]

    def __init__(self, *steps: LinearOperator) -> None:
        self.steps = steps

    def mv(self, vector: Array) -> Array:
        for step in self.steps:
            vector = step.mv(vector)
        return vector

    def rmv(self, vector: Array) -> Array:
        for step in reversed(self.steps):
            vector = step.rmv(vector)
        return vector


class Joined(Chain):
    """A chain whose steps `apply` compiles apart, so that each is compiled only once."""

    def __init__(self, *steps: LinearOperator) -> None:
        self.steps = steps


class Sum(eqx.Module):
    """Two operators of one shape, added."""

    first: LinearOperator
    second: LinearOperator

    def mv(self, vector: Array) -> Array:
        return self.first.mv(vector) + self.second.mv(vector)

    def rmv(self, vector: Array) -> Array:
        return self.first.rmv(vector) + self.second.rmv(vector)


class Interleaved(eqx.Module):
    """Operators that each give some rows of the result. `rows[i]` are those of `parts[i]`."""

    parts: tuple[LinearOperator, ...]
    rows: tuple[Array, ...]

    def mv(self, vector: Array) -> Array:
        stacked = jnp.concatenate([part.mv(vector) for part in self.parts])
        rows = jnp.concatenate(self.rows)
        return jnp.empty_like(stacked).at[rows].set(stacked, unique_indices=True)

    def rmv(self, vector: Array) -> Array:
        return total(
            part.rmv(vector[rows]) for part, rows in zip(self.parts, self.rows, strict=True)
        )


class Scaled(eqx.Module):
    """Multiplies entry by entry."""

    factors: Array

    def mv(self, vector: Array) -> Array:
        return self.factors * vector

    rmv = mv


class Stacked(eqx.Module):
    """Operators whose results follow each other in one vector, `sizes[i]` entries from each."""

    parts: tuple[LinearOperator, ...]
    sizes: tuple[int, ...] = eqx.field(static=True)

    def mv(self, vector: Array) -> Array:
        return jnp.concatenate([part.mv(vector) for part in self.parts])

    def rmv(self, vector: Array) -> Array:
        pieces = jnp.split(vector, list(accumulate(self.sizes[:-1])))
        return total(part.rmv(piece) for part, piece in zip(self.parts, pieces, strict=True))


class OnlyComponent(eqx.Module):
    """Drops the last axis of [point, 1]."""

    def mv(self, field: Array) -> Array:
        return field[:, 0]

    def rmv(self, values: Array) -> Array:
        return values[:, None]


class InPrecision(eqx.Module):
    """An operator that works in `own_dtype`, whatever the precision of the solver around it."""

    operator: LinearOperator
    own_dtype: Any = eqx.field(static=True)

    def mv(self, vector: Array) -> Array:
        return self.operator.mv(vector.astype(self.own_dtype)).astype(vector.dtype)

    def rmv(self, vector: Array) -> Array:
        return self.operator.rmv(vector.astype(self.own_dtype)).astype(vector.dtype)


def dot(left: Array, right: Array) -> Array:
    """The inner product. It is summed in float64, whatever the vectors' precision."""
    return jnp.sum(left.astype(float) * right.astype(float)).astype(left.dtype)


def norm(vector: Array) -> Array:
    """The Euclidean length."""
    return jnp.sqrt(dot(vector, vector))


def apply(operator: LinearOperator, vector: Array) -> Array:
    """The compiled product."""
    for step in operator.steps if isinstance(operator, Joined) else [operator]:
        vector = _product(step, vector)
    return vector


def apply_adjoint(operator: LinearOperator, vector: Array) -> Array:
    """The compiled adjoint product."""
    for step in operator.steps[::-1] if isinstance(operator, Joined) else [operator]:
        vector = _adjoint_product(step, vector)
    return vector


@compiled
def _product(operator: LinearOperator, vector: Array) -> Array:
    return operator.mv(vector)


@compiled
def _adjoint_product(operator: LinearOperator, vector: Array) -> Array:
    return operator.rmv(vector)
