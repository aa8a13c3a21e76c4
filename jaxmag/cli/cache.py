"""A cache of compiled code. It changes JAX's global settings, so only the commands switch it on."""

import os

_CACHE_BYTES = 10**9


def keep_compiled_code() -> None:
    """Between runs, unless JAX is told otherwise."""
    import jax
    from platformdirs import user_cache_path

    if "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    try:
        folder = user_cache_path("jaxmag", ensure_exists=True)
    except OSError:
        return
    if os.access(folder, os.W_OK):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_compilation_cache_max_size", _CACHE_BYTES)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.3)
