"""Where a problem's rows live: on one device, or in shards on several."""

from collections.abc import Callable, Sequence
from typing import Any, cast

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding

from jaxmag.arrays import Array, Tree, to_device
from jaxmag.errors import InputError
from jaxmag.memory import default_device, on_accelerator
from jaxmag.native.library import instruction_set
from jaxmag.native.sparse import SparseRows
from jaxmag.observations.data import Observations
from jaxmag.processes import Processes
from jaxmag.sizes import padded, rounded_up
from jaxmag.solvers.covariance.whitening import Factor, Whitening
from jaxmag.solvers.linear.solver import LinearSolver
from jaxmag.solvers.operators import Chain, Identity, LinearOperator, Matrix, Scaled
from jaxmag.solvers.sharded import AXIS, BY_SHARD, EVERYWHERE, Agreement, Sharded, pack

Planner = Callable[[Observations], LinearOperator]


class OneDevice:
    """Everything is on the default device, with the rows in the order of the data.

    The `team` are all the processes of the run, and `processes` those that the data are divided
    among. That is one, if each of the team holds all the data. If it `is_rounded`, rows of zeros
    follow the data's, up to `rounded_up` of their number.
    """

    team, processes = Processes(), Processes()
    agreement = cast(LinearOperator, Identity())

    def __init__(self, data: Observations, dtype: Any, is_rounded: bool = False) -> None:
        self.data, self.dtype, self.is_rounded = data, dtype, is_rounded
        self.devices: list[Any] = [default_device()]
        # A run's factors all have the same members, and their indices take much memory.
        self._last_whitening: tuple[Array | None, Whitening | None] = (None, None)

    def __reduce__(self) -> tuple[Any, ...]:
        """A fit holds one of these and must still be pickled, which a device cannot be."""
        return OneDevice, (self.data, self.dtype, self.is_rounded)

    @property
    def is_accelerated(self) -> bool:
        return on_accelerator(self.devices[0])

    def agreed(self, operator: LinearOperator) -> LinearOperator:
        """An operator that each device applies to its own copy, with the same results on all."""
        return operator

    def solver(self, solver: LinearSolver) -> LinearSolver:
        """One that was made for the data in their own order, for the solver's rows."""
        return solver

    def like(self, data: Observations) -> "OneDevice":
        """The same devices for other data."""
        return OneDevice(data, self.dtype, self.is_rounded)

    def operator(self, plan: Planner) -> LinearOperator:
        """Plan the operator from the parameters to the solver's rows, and put it on the devices."""
        return self.everywhere(plan(self.data))

    def rows(self, values: Array, padding: float = 0) -> Array:
        """One value for each of this process's data, as the solver's rows."""
        return self.everywhere(padded(values, self._row_layout()[0], padding))

    def by_datum(self, rows: Array) -> Array:
        """The inverse of `rows`."""
        return np.asarray(rows, float)[: self.data.size]

    def row_numbers(self) -> Array:
        """Each datum's place among the solver's rows."""
        return np.arange(self.data.size, dtype=np.int32)

    def whitening(self, factor: Factor) -> Whitening:
        """The operator that whitens the solver's rows. This process must hold all the data."""
        members, earlier = self._last_whitening
        earlier = earlier if members is factor.members else None
        made = self.everywhere(factor.operator(self.row_numbers(), *self._row_layout(), earlier))
        self._last_whitening = (factor.members, made)
        return made

    def sparse(self, index: Array, entries: Array, columns: int) -> LinearOperator:
        """A sparse operator to the solver's rows. This process must hold all the data.

        `index` and `entries` [datum, k] are the columns and values of each datum's row.
        """
        (count, kernels), rows = self._row_layout(), self.row_numbers()
        index_of, entries_of = (np.zeros((count, a.shape[1]), a.dtype) for a in (index, entries))
        index_of[rows], entries_of[rows] = index, entries
        shapes = ((columns,), (count,))
        matrix = SparseRows(index_of, entries_of[:, None, :, None], shapes, kernels)
        return Chain(self.agreement, self.everywhere(matrix))

    def _row_layout(self) -> tuple[int, str]:
        """How many rows there are, and the native kernels that can take them all at once."""
        count = rounded_up(self.data.size) if self.is_rounded else self.data.size
        return count, instruction_set() or ""

    def everywhere(self, tree: Tree) -> Tree:
        """With a copy of each array on every device, in the solver's precision."""
        return to_device(tree, self.dtype)

    def numbers(self, tree: Tree) -> Tree:
        """Like `everywhere`, but floats become arrays too, so that new values compile nothing."""
        return self.everywhere(
            jax.tree.map(lambda leaf: np.asarray(leaf) if isinstance(leaf, float) else leaf, tree)
        )


class Shards(OneDevice):
    """The data are cut into wedges of longitude, one for each device.

    Each process cuts its own share among its own devices. If the data are `pooled`, every process
    holds them all and cuts them alike among all the devices, but plans only its own wedges.
    """

    def __init__(
        self, data: Observations, dtype: Any, devices: Sequence[jax.Device], pooled: bool = False
    ) -> None:
        super().__init__(data, dtype)
        self.team, self._pooled = processes_of(devices), pooled
        self.processes = Processes() if pooled else self.team
        devices = sorted(devices, key=lambda device: (device.process_index, device.id))
        self.mesh = Mesh(np.array(devices), (AXIS,))
        self.devices, self.agreement = list(self.mesh.local_devices), Agreement(self.mesh)

        holders = devices if pooled else self.devices
        order = np.argsort(data.positions.longitude % 360)
        counts = np.bincount(data.record, minlength=data.records)[order]
        shard = np.empty(data.records, np.int16)
        shard[order] = (np.cumsum(counts) - counts) * len(holders) // data.size
        self._wedges = {device: shard[data.record] == k for k, device in enumerate(holders)}
        self.members = [self._wedges[device] for device in self.devices]
        self.counts = sum(self.team.gather([int(member.sum()) for member in self.members]), [])
        if min(self.counts) == 0:
            raise InputError(f"There are too few records to share among {len(devices)} devices.")

    def solver(self, solver: LinearSolver) -> LinearSolver:
        return solver.on_rows(self.row_numbers())

    def like(self, data: Observations) -> "Shards":
        return Shards(data, self.dtype, list(self.mesh.devices), self._pooled)

    def agreed(self, operator: LinearOperator) -> LinearOperator:
        is_repeatable = isinstance(operator, Identity | Scaled | Matrix)
        return operator if is_repeatable else Chain(self.agreement, operator, self.agreement)

    def operator(self, plan: Planner) -> Sharded:
        outlines, buffers = [], []
        for member, device in zip(self.members, self.devices, strict=True):
            with jax.default_device(device):
                outline, shard_buffers = pack(to_device(plan(self.data.select(member)), self.dtype))
            outlines.append(
                (outline, {dtype: len(buffer) for dtype, buffer in shard_buffers.items()})
            )
            buffers.append(shard_buffers)
        outlines = sum(self.team.gather(outlines), [])
        spread = {}
        for dtype in sorted({dtype for _, lengths in outlines for dtype in lengths}):
            longest = max(lengths.get(dtype, 0) for _, lengths in outlines)
            pieces = [shard_buffers.pop(dtype, np.zeros(0, dtype)) for shard_buffers in buffers]
            spread[dtype] = self._spread(pieces, longest, 0)
        plans = [
            (count, jax.tree.structure(outline), tuple(jax.tree.leaves(outline)))
            for count, (outline, _) in zip(self.counts, outlines, strict=True)
        ]
        return Sharded(spread, tuple(plans), self.mesh)

    def rows(self, values: Array, padding: float = 0) -> Array:
        pieces = [self._cast(values[member]) for member in self.members]
        return self._spread(pieces, max(self.counts), padding)

    def by_datum(self, rows: Array) -> Array:
        if self._pooled:
            whole = jax.device_put(rows, NamedSharding(self.mesh, EVERYWHERE))
            return np.asarray(whole, float)[self.row_numbers()]
        spread = jax.device_put(rows, NamedSharding(self.mesh, BY_SHARD))
        pieces = {shard.device: shard.data for shard in spread.addressable_shards}
        values = np.empty(self.data.size)
        for member, device in zip(self.members, self.devices, strict=True):
            values[member] = np.asarray(pieces[device])[: member.sum()]
        return values

    def row_numbers(self) -> Array:
        numbers, devices = np.empty(self.data.size, np.int32), list(self.mesh.devices)
        for device, member in self._wedges.items():
            numbers[member] = devices.index(device) * max(self.counts) + np.arange(member.sum())
        return numbers

    def _row_layout(self) -> tuple[int, str]:
        return self.mesh.size * max(self.counts), ""

    def everywhere(self, tree: Tree) -> Tree:
        def copy(leaf: Any) -> Any:
            if not eqx.is_array(leaf) or isinstance(getattr(leaf, "sharding", 0), NamedSharding):
                return leaf
            values = np.asarray(leaf)
            sharding = NamedSharding(self.mesh, EVERYWHERE)
            return jax.make_array_from_callback(values.shape, sharding, lambda _: values)

        return jax.tree.map(copy, to_device(tree, self.dtype))

    def _cast(self, values: Array) -> Array:
        return values.astype(self.dtype, copy=False) if values.dtype == np.float64 else values

    def _spread(self, pieces: list[Array], length: int, padding: float) -> Array:
        arrays = [
            jax.device_put(np.pad(piece, (0, length - len(piece)), constant_values=padding), device)
            for piece, device in zip(pieces, self.devices, strict=True)
        ]
        sharding = NamedSharding(self.mesh, BY_SHARD)
        return jax.make_array_from_single_device_arrays(
            (self.mesh.size * length,), sharding, arrays
        )


def place(
    data: Observations, dtype: Any, devices: Sequence[jax.Device] | None, pooled: bool = False
) -> OneDevice:
    """Place the data on these devices, or on the default device if none are named."""
    if devices is None:
        return OneDevice(data, dtype)
    return Shards(data, dtype, devices, pooled and processes_of(devices).size > 1)


def processes_of(devices: Sequence[jax.Device] | None) -> Processes:
    """The processes that share a run on these devices."""
    if devices is None:
        return Processes()
    is_list = isinstance(devices, Sequence) and all(isinstance(d, jax.Device) for d in devices)
    if not (is_list and 0 < len(devices) == len(set(devices))):
        raise InputError(f"devices must be a list of distinct JAX devices, not {devices!r}.")
    owners = {device.process_index for device in devices}
    if owners not in ({jax.process_index()}, set(range(jax.process_count()))):
        raise InputError("The devices must be this process's own, or come from every process.")
    return Processes.all_known() if len(owners) > 1 else Processes()
