"""How much memory the host and the device have, and what follows for block and problem sizes."""

import ctypes
import platform
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax
import psutil

from jaxmag.errors import InputError

_CGROUPS = Path("/sys/fs/cgroup")
_OWN_CGROUP = Path("/proc/self/cgroup")
# A block of this size stays in a processor's last cache.
_CACHE_BYTES = 8 * 2**20
# On a card this is large enough to hide a launch, and more would only take room.
_LARGEST_BLOCK_BYTES = 256 * 2**20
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
    for path in _limit_files():
        # A group without a limit has no such file, or the word "max" in it.
        with suppress(OSError, ValueError):
            limits.append(int(path.read_text()))
    return min(limits)


def _limit_files() -> Iterator[Path]:
    """Those of this process's control group and of all above it, in versions 2 and 1 of cgroups.

    A container sees its own group as the root, which is among them.
    """
    lines = _OWN_CGROUP.read_text().splitlines() if _OWN_CGROUP.exists() else []
    groups = {
        controller: Path(path.lstrip("/"))
        for _, controllers, path in (line.split(":", 2) for line in lines if line.count(":") > 1)
        for controller in controllers.split(",")
    }
    for controller, name in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
        group = groups.get(controller, Path())
        yield from (_CGROUPS / controller / above / name for above in (group, *group.parents))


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


def block_bytes() -> int:
    """Those of a block: a cache's worth on a CPU, and on an accelerator enough to hide a launch."""
    room = accelerator_bytes()
    return _CACHE_BYTES if room is None else min(room // 64, _LARGEST_BLOCK_BYTES)


def block_size(numbers_per_row: float) -> int:
    """The rows in such a block."""
    return max(1, int(block_bytes() / (8 * numbers_per_row)))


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
