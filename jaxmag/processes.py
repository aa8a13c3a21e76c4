"""The processes that share one run through jax.distributed, and what they tell each other."""

import pickle
from dataclasses import dataclass
from typing import Any, TypeVar

import jax
import numpy as np
from jax.experimental.multihost_utils import process_allgather

from jaxmag.errors import InputError

Value = TypeVar("Value")


class SharedInputError(InputError):
    """Bad input that every process has already been told of."""


@dataclass(frozen=True)
class Processes:
    """This process is number `index` of `size`. All must make the same calls in the same order."""

    index: int = 0
    size: int = 1

    @classmethod
    def all_known(cls) -> "Processes":
        """All the processes that JAX knows."""
        return cls(jax.process_index(), jax.process_count())

    @property
    def is_first(self) -> bool:
        return self.index == 0

    def gather(self, value: Value) -> list[Value]:
        """Every process's value. If one sends an InputError instead, all of them raise it."""
        if self.size == 1:
            return [value]
        payload = np.frombuffer(pickle.dumps(value), np.uint8)
        lengths = process_allgather(np.int64(len(payload)))
        blocks = process_allgather(np.pad(payload, (0, lengths.max() - len(payload))))
        values = [pickle.loads(b[:length].data) for b, length in zip(blocks, lengths, strict=True)]
        for index, other in enumerate(values):
            if isinstance(other, InputError):
                raise SharedInputError(f"Process {index}: {other}")
        return values

    def total(self, value: Any) -> Any:
        """The sum over the processes."""
        first, *others = self.gather(value)
        return sum(others, first)
