"""An operator whose rows are spread over devices, each with a plan of its own.

Shards of scattered data get plans of unlike shapes, but JAX runs one program on all devices. So
each plan is packed into flat buffers of a common length, and the program picks by device which
way to unpack them.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from jaxmag.arrays import Array
from jaxmag.solvers.operators import LinearOperator

AXIS = "shard"
# An array that is split along its first axis, with one piece on each device.
BY_SHARD = PartitionSpec(AXIS)
# An array of which every device holds a whole copy.
EVERYWHERE = PartitionSpec()


@dataclass(frozen=True)
class Packed:
    """Where an array lies in the buffer of its dtype."""

    dtype: str
    start: int
    shape: tuple[int, ...]

    def unpack(self, buffers: dict[str, Array]) -> Array:
        stop = self.start + math.prod(self.shape)
        return buffers[self.dtype][self.start : stop].reshape(self.shape)


def pack(operator: LinearOperator) -> tuple[Any, dict[str, Array]]:
    """The operator with a Packed for each array, and the host buffers by dtype."""
    pieces: dict[str, list[Array]] = {}

    def place(leaf: Any) -> Any:
        if not eqx.is_array(leaf):
            return leaf
        earlier = pieces.setdefault(leaf.dtype.name, [])
        packed = Packed(leaf.dtype.name, sum(map(len, earlier)), leaf.shape)
        earlier.append(np.asarray(leaf).reshape(-1))
        return packed

    outline = jax.tree.map(place, operator)
    return outline, {dtype: np.concatenate(parts) for dtype, parts in pieces.items()}


class Agreement(eqx.Module):
    """The identity, which gives every device the first one's copy of a vector.

    A GPU adds scattered terms in no fixed order. Copies that differed in their last bits could end
    a loop at different steps, and one device would then wait for the others for ever.
    """

    mesh: Mesh = eqx.field(static=True)

    def mv(self, vector: Array) -> Array:
        def first(local_copy: Array) -> Array:
            return jax.lax.psum(jnp.where(jax.lax.axis_index(AXIS) == 0, local_copy, 0), AXIS)

        specs: Any = {"in_specs": EVERYWHERE, "out_specs": EVERYWHERE}
        return jax.shard_map(first, mesh=self.mesh, **specs, check_vma=False)(vector)

    rmv = mv


class Sharded(eqx.Module):
    """From a vector that every device holds to rows [shard x longest shard], padded with zeros.

    Each of `plans` is a shard's number of rows, and the structure and leaves of its outline.
    """

    buffers: dict[str, Array]
    plans: tuple[tuple[int, Any, tuple[Any, ...]], ...] = eqx.field(static=True)
    mesh: Mesh = eqx.field(static=True)

    def mv(self, vector: Array) -> Array:
        longest = max(plan[0] for plan in self.plans)

        def rows(operator: LinearOperator, count: int, vector: Array) -> Array:
            return jnp.pad(operator.mv(vector), (0, longest - count))

        return self._mapped(self._on_each_shard(rows), EVERYWHERE, BY_SHARD, vector)

    def rmv(self, values: Array) -> Array:
        shard_adjoint = self._on_each_shard(
            lambda operator, count, values: operator.rmv(values[:count])
        )
        return self._mapped(
            lambda *x: jax.lax.psum(shard_adjoint(*x), AXIS), BY_SHARD, EVERYWHERE, values
        )

    def _on_each_shard(
        self, action: Callable[[LinearOperator, int, Array], Array]
    ) -> Callable[..., Array]:
        """A function that applies `action` to the operator of whichever device runs it."""

        def branch(count: int, structure: Any, leaves: tuple[Any, ...]) -> Callable[..., Array]:
            def run(buffers: dict[str, Array], vector: Array) -> Array:
                arrays = [x.unpack(buffers) if isinstance(x, Packed) else x for x in leaves]
                return action(structure.unflatten(arrays), count, vector)

            return run

        branches = [branch(*plan) for plan in self.plans]
        return lambda *operands: jax.lax.switch(jax.lax.axis_index(AXIS), branches, *operands)

    def _mapped(
        self, function: Callable[..., Array], input_spec: Any, output_spec: Any, vector: Array
    ) -> Array:
        return jax.shard_map(
            function,
            mesh=self.mesh,
            in_specs=(BY_SHARD, input_spec),
            out_specs=output_spec,
            check_vma=False,
        )(self.buffers, vector)
