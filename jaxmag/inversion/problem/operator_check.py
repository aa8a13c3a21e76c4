"""Checks an accelerator's operator against the CPU, before a run relies on it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np

from jaxmag.arrays import Array, to_device
from jaxmag.errors import DeviceError
from jaxmag.inversion.problem.placement import OneDevice, Planner
from jaxmag.solvers.operators import LinearOperator, apply, apply_adjoint

# Direct sums on the CPU are slow, so only this many records are compared.
_RECORDS = 48
# An operator's stated accuracy is an rms over all places and fields. A few points can be worse, so
# they are allowed this many times as much.
_MARGIN = 10.0
# The relative error that rounding may leave in a long sum, however fine the operator is.
_SUMMED_ROUNDING = {"float64": 1e-11, "float32": 1e-5}


def allowed_difference(accuracy: float, dtype: Any) -> float:
    """The largest relative rms difference from direct sums that a sound operator shows."""
    return _MARGIN * max(accuracy, _SUMMED_ROUNDING[np.dtype(dtype).name])


@contextmanager
def on_the_cpu() -> Iterator[None]:
    """Run the block on the CPU, or on the default device if JAX_PLATFORMS leaves the CPU out."""
    try:
        device = jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        device = jax.config.values["jax_default_device"]
    with jax.default_device(device):
        yield


def check_against_direct_sums(
    operator: LinearOperator, placement: OneDevice, direct: Planner, model: Array, accuracy: float
) -> None:
    """Raise unless both products are right at a few records. `model` is a typical one."""
    data, random = placement.data, np.random.default_rng(0)
    # Each data set gets its share, however small it is.
    chance = 1 / np.bincount(data.platform)[data.platform]
    drawn = random.choice(data.records, min(_RECORDS, data.records), False, chance / chance.sum())
    rows = np.isin(data.record, drawn)
    with on_the_cpu():
        exact = np.asarray(apply(to_device(direct(data.select(rows))), model))
    probe = np.zeros(data.size)
    probe[rows] = random.choice([-1, 1], len(exact))
    found = placement.by_datum(apply(operator, placement.everywhere(model)))[rows]
    back = np.asarray(apply_adjoint(operator, placement.rows(probe)), float)
    missed, size, seen = placement.processes.total(
        np.array([np.sum((found - exact) ** 2), np.sum(exact**2), probe[rows] @ found])
    )
    limit = allowed_difference(accuracy, placement.dtype)
    _judge("product differs from direct sums", missed**0.5, size**0.5, limit)
    _judge("adjoint differs from its product", abs(back @ model - seen), size**0.5, limit)


def check_against_the_cpu(plan: Callable[[], LinearOperator], model: Array, dtype: Any) -> None:
    """Raise unless both whole products match the CPU's.

    This suits an operator that is a direct sum already, and quick enough to repeat.
    """

    def products(dtype: Any) -> list[Array]:
        operator = to_device(plan(), dtype)
        values = apply(operator, model.astype(dtype))
        return [np.asarray(part, float) for part in (values, apply_adjoint(operator, values))]

    with on_the_cpu():
        expected = products(np.float64)
    for name, found, exact in zip(("product", "adjoint"), products(dtype), expected, strict=True):
        sizes = np.linalg.norm(found - exact), np.linalg.norm(exact)
        _judge(f"{name} differs from the CPU's", *sizes, allowed_difference(1e-6, dtype))


def _judge(what: str, difference: Any, size: Any, limit: float) -> None:
    if not difference <= limit * size:
        raise DeviceError(
            f"On this device the operator's {what} by {difference / size:.1e}, where {limit:.0e} "
            "is allowed. Use --device cpu, and please report the table of jaxmag devices --check."
        )
