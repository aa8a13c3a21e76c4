"""NumPy work on millions of values, in passes that fit the cache and run on several cores.

Whole-array expressions spend most of their time on fresh memory for their temporaries.
"""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from jaxmag.arrays import Array, total

_PER_PASS = 2**16
# More would only wait for the interpreter's lock.
_MOST_THREADS = 8


def each_pass(function: Callable[[slice], Any], count: int) -> list[Any]:
    """The results for slices that cover `count` values, in order. There is at least one."""
    passes = [slice(at, at + _PER_PASS) for at in range(0, max(count, 1), _PER_PASS)]
    if len(passes) == 1:
        return [function(passes[0])]
    settings: Any = np.geterr()

    def run(part: slice) -> Any:
        with np.errstate(**settings):
            return function(part)

    with ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_THREADS)) as threads:
        return list(threads.map(run, passes))


def in_passes(function: Callable[..., Array], *arrays: Any) -> Array:
    """`function(*arrays)`, where each row of the result depends on that row of the arrays alone."""
    if (count := len(arrays[0])) <= _PER_PASS:
        return function(*arrays)
    first = function(*(array[:1] for array in arrays))
    result = np.empty((count, *first.shape[1:]), first.dtype)

    def fill(part: slice) -> None:
        result[part] = function(*(array[part] for array in arrays))

    each_pass(fill, count)
    return result


def summed_passes(function: Callable[..., Array], *arrays: Any) -> Array:
    """`function(*arrays)`, where that is a sum over their rows."""
    return total(each_pass(lambda part: function(*(a[part] for a in arrays)), len(arrays[0])))


def sort_order(keys: Array) -> Array:
    """A stable `np.argsort` of keys from 0 up, five times quicker through sorting them packed.

    Floats count as equal if they differ by under len(keys) / 2^61 of the largest.
    """
    bits, order = len(keys).bit_length(), np.arange(len(keys), dtype=np.int64)
    scale = 2.0 ** (62 - bits) / (keys.max(initial=0) or 1) if keys.dtype.kind == "f" else 1

    def pack(part: slice) -> None:
        order[part] |= (keys[part] * scale).astype(np.int64) << bits

    each_pass(pack, len(keys))
    order.sort()
    order &= 2**bits - 1
    return order
