"""Exact sums of solid harmonics at points, in JAX and for the native kernels."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxmag.arrays import Array, map_blocks, product
from jaxmag.harmonics.legendre import recurrence, scan_harmonics, sectoral_growth
from jaxmag.memory import block_size
from jaxmag.native.linear import NativeOperator, Shape


def points_per_block(degree: int) -> int:
    """For `scan_harmonics`."""
    return block_size(128 * (degree + 2))


def solid_sums(expansions: Array, directions: Array, ratio: Array, native: str | None) -> Array:
    """The sums of ratio^n P(n, m) (cos, sin)(m phi), from [channel, 2, n, m] to [point, channel].

    `native` is an instruction set, or None for the JAX code.
    """
    if native is not None:
        operator = SolidSums(directions * ratio[:, None], expansions.shape, native)
        return operator.mv(expansions.transpose(3, 0, 2, 1))
    by_degree = jnp.moveaxis(expansions, 2, 0).reshape(expansions.shape[2], len(expansions), -1)

    def block(directions: Array, ratio: Array) -> Array:
        def add(total: Array, harmonics: Array, expansion: Array) -> tuple[Array, None]:
            return total + product(expansion, harmonics.reshape(-1, len(ratio))), None

        start = jnp.zeros((len(expansions), len(ratio)), ratio.dtype)
        return scan_harmonics(directions, ratio, len(by_degree) - 1, add, start, by_degree)[0].T

    size = 2 ** int(np.log2(points_per_block(len(by_degree))))
    return map_blocks(block, size, directions, ratio)


class SolidSums(NativeOperator):
    """`solid_sums` from [m, channel, n, 2], at `places` that are direction times ratio."""

    places: Array
    factors: Array
    growth: Array
    shapes: tuple[Shape, Shape] = eqx.field(static=True)
    instruction_set: str = eqx.field(static=True)
    handler: ClassVar[str] = "jaxmag_solids"

    def __init__(self, places: Array, expansions: Shape, instruction_set: str) -> None:
        channels, _, size, _ = expansions
        n = np.arange(size)
        self.places, self.instruction_set = places, instruction_set
        self.factors = np.stack(recurrence(n[None], n[:, None]), axis=-1).astype(places.dtype)
        self.growth = sectoral_growth(n + 1).astype(places.dtype)
        self.shapes = ((size, channels, size, 2), (len(places), channels))

    def definition(self, vector: Array) -> Array:
        ratio = jnp.linalg.norm(self.places, axis=1)
        return solid_sums(vector.transpose(1, 3, 2, 0), self.places / ratio[:, None], ratio, None)
