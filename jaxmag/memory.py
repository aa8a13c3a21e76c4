"""How much memory the device has, and what follows for block and problem sizes."""

import ctypes
import platform
from pathlib import Path

import jax
import psutil

from jaxmag.errors import InputError

_CGROUP_LIMIT = Path("/sys/fs/cgroup/memory.max")


def device_bytes() -> int:
    """The memory of the default device. For a CPU, that of the machine or its container."""
    statistics = jax.local_devices()[0].memory_stats() if on_accelerator() else None
    if statistics and "bytes_limit" in statistics:
        return int(statistics["bytes_limit"])
    total = int(psutil.virtual_memory().total)
    try:
        return min(total, int(_CGROUP_LIMIT.read_text()))
    except (OSError, ValueError):
        return total


def on_accelerator() -> bool:
    """Whether new arrays go to a GPU or the like."""
    chosen = jax.config.values["jax_default_device"]
    return (getattr(chosen, "platform", chosen) or jax.default_backend()) != "cpu"


def block_size(numbers_per_row: float) -> int:
    """Rows in a block: a cache's worth on a CPU, a fraction of the memory on an accelerator."""
    budget = device_bytes() // 64 if on_accelerator() else 8 * 2**20
    return max(1, int(budget / (8 * numbers_per_row)))


def require_memory(needed_bytes: float, what: str, remedy: str) -> None:
    """Refuse work that cannot fit, before it starts."""
    if needed_bytes > 0.9 * device_bytes():
        raise InputError(
            f"{what} needs about {needed_bytes / 1e9:,.1f} GB of memory, and there is "
            f"{device_bytes() / 1e9:,.1f} GB. {remedy}"
        )


def release_freed_memory() -> None:
    """glibc keeps what planning has freed, where the solver's large arrays cannot use it."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)
