"""Words for the ways in which a machine fails, so that none ends in a traceback."""

import re
import sys

from jaxmag.errors import DeviceError

_INTACT = "Files that were finished, checkpoints too, are intact."


def describe_failure(error: BaseException) -> str | None:
    """The message for a failure of the machine, or None for any other error."""
    if isinstance(error, OSError | MemoryError | DeviceError):
        return f"Error: {str(error).rstrip('.') or 'out of memory'}. {_INTACT}"
    # JAX raises its exhaustion under several classes, and CUDA's libraries in several words.
    is_exhausted = re.search("RESOURCE_EXHAUSTED|OUT_OF_MEMORY|ALLOC_FAILED", str(error))
    if not (is_exhausted and "jax" in sys.modules):
        return None
    from jaxmag.memory import RESERVED_SHARE

    return (
        f"Error: the device ran out of memory ({str(error).splitlines()[0]}). Use --precision "
        "float32, more devices, or fewer data or parameters. On a GPU, close other programs that "
        f"use it. {RESERVED_SHARE} {_INTACT}"
    )
