"""Setting JAX up for a command: the device, and a cache of compiled code."""

import os

from jaxmag.errors import InputError

_CACHE_BYTES = 10**9


def configure(device: str | None = None) -> None:
    """Choose the device, and keep compiled code between runs unless JAX is told otherwise."""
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
    if device is None:
        return
    platform, _, index = device.lower().partition(":")
    try:
        jax.config.update(
            "jax_default_device", jax.local_devices(backend=platform)[int(index or 0)]
        )
    except (RuntimeError, IndexError, ValueError):
        raise InputError(f"--device: JAX sees no {device!r}. jaxmag devices says why.") from None
