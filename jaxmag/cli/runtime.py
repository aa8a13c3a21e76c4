"""Setting JAX up for a command: the device, and a cache of compiled code."""

import os
from contextlib import suppress
from typing import Any

from jaxmag.errors import InputError

_CACHE_BYTES = 10**9


def configure(device: str | None = None) -> list[Any] | None:
    """Keep compiled code between runs unless JAX is told otherwise, and choose the default device.

    If there are several devices to shard over, it returns them.
    """
    import jax
    from platformdirs import user_cache_path

    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        try:
            folder = user_cache_path("jaxmag", ensure_exists=True)
        except OSError:
            folder = None
        if folder is not None and os.access(folder, os.W_OK):
            jax.config.update("jax_compilation_cache_dir", str(folder))
            jax.config.update("jax_compilation_cache_max_size", _CACHE_BYTES)
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.3)
    devices = None if device is None else _named(device)
    if devices is not None:
        jax.config.update("jax_default_device", devices[0])
    if jax.process_count() > 1:
        if device is not None and ":" in device:
            raise InputError("--device: with several processes, name only cpu or gpu.")
        return jax.devices(devices and devices[0].platform)
    return devices if devices and len(devices) > 1 else None


def _named(device: str) -> list[Any]:
    """From cpu, gpu, gpu:1, gpu:0,1 or all."""
    import jax

    platform, _, numbers = device.lower().replace(" ", "").partition(":")
    if platform == "all" and not numbers:
        return jax.local_devices()
    try:
        indices = list(dict.fromkeys(int(number) for number in (numbers or "0").split(",")))
        if platform == "cpu" and 0 < max(indices) < 64:
            # JAX offers one CPU device unless it is asked for more before it starts.
            with suppress(RuntimeError):
                jax.config.update("jax_num_cpu_devices", max(indices) + 1)
        found = dict(enumerate(jax.local_devices(backend=platform)))
        return [found[index] for index in indices]
    except (RuntimeError, KeyError, ValueError):
        raise InputError(f"--device: JAX sees no {device!r}. jaxmag devices says why.") from None
