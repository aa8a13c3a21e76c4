"""How much memory the host and the device have, and what follows for block and problem sizes."""

import ctypes
import platform
from pathlib import Path
from typing import Any

import jax
import psutil

from jaxmag.errors import InputError

_CGROUPS, _OWN_CGROUP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
_CACHE_BYTES, _LARGEST_BLOCK_BYTES = 8 * 2**20, 256 * 2**20
RESERVED_SHARE = (
    "JAX reserves 75% of a card unless XLA_PYTHON_CLIENT_MEM_FRACTION says more, such as 0.95."
)


def default_device() -> Any:
    """Where new arrays go."""
    chosen = jax.config.values["jax_default_device"]
    return chosen if hasattr(chosen, "platform") else jax.local_devices(backend=chosen)[0]


def host_bytes() -> int:
    """That of the machine, or less in a container or a batch job."""
    limits = [int(psutil.virtual_memory().total)]
    lines = _OWN_CGROUP.read_text().splitlines() if _OWN_CGROUP.exists() else []
    own = Path(next((line[4:] for line in lines if line.startswith("0::/")), ""))
    for group in (own, *own.parents):
        try:
            limits.append(int((_CGROUPS / group / "memory.max").read_text()))
        except (OSError, ValueError):
            continue
    return min(limits)


def accelerator_bytes(device: Any = None) -> int | None:
    """What JAX may use of this device or the default one, or None for a CPU."""
    device = device or default_device()
    if device.platform == "cpu":
        return None
    # Some allocators state no limit.
    return int((device.memory_stats() or {}).get("bytes_limit") or host_bytes())


def on_accelerator(device: Any = None) -> bool:
    """Whether this device or the default one is a GPU or the like."""
    return accelerator_bytes(device) is not None


def device_bytes(device: Any = None) -> int:
    """The room for arrays on this device or the default one."""
    return accelerator_bytes(device) or host_bytes()


def block_size(numbers_per_row: float) -> int:
    """Rows in a block: a cache's worth on a CPU, and on an accelerator enough to hide a launch."""
    room = accelerator_bytes()
    budget = _CACHE_BYTES if room is None else min(room // 64, _LARGEST_BLOCK_BYTES)
    return max(1, int(budget / (8 * numbers_per_row)))


def require_memory(needed_bytes: float, what: str, remedy: str) -> None:
    """Refuse work that cannot fit the host, before it starts."""
    _require(needed_bytes, host_bytes(), what, "memory, and there is", remedy)


def require_device_memory(needed_bytes: float, what: str, remedy: str, device: Any = None) -> None:
    """The same for arrays on this device or the default one."""
    if (room := accelerator_bytes(device)) is None:
        return require_memory(needed_bytes, what, remedy)
    where = "the card's memory, and JAX may use"
    _require(needed_bytes, room, what, where, f"{remedy} {RESERVED_SHARE}")


def _require(needed_bytes: float, room: int, what: str, where: str, remedy: str) -> None:
    if needed_bytes > 0.9 * room:
        raise InputError(
            f"{what} needs about {needed_bytes / 1e9:,.1f} GB of {where} "
            f"{room / 1e9:,.1f} GB. {remedy}"
        )


def release_freed_memory() -> None:
    """glibc keeps what planning has freed, where the solver's large arrays cannot use it."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)
