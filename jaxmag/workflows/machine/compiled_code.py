"""A cache of compiled code. It changes JAX's global settings, so Python users must ask for it."""

import os
from contextlib import suppress
from pathlib import Path

# Room for some hundreds of runs' programs. JAX drops those that were used longest ago.
_CACHE_BYTES = 10**9
# A program that compiles sooner than this would take about as long to store and to load.
_LEAST_SECONDS = 0.04


def keep_compiled_code() -> None:
    """Keep compiled programs between runs, in the user's cache folder, as the commands do.

    Call it before the first inversion. It holds for all that JAX compiles in this process, up to
    1 GB. The variable JAX_COMPILATION_CACHE_DIR names another folder, and leaves the settings
    to JAX. Where the folder cannot be written, nothing is kept.

    Example:
        >>> jm.keep_compiled_code()
    """
    import jax
    from jax.experimental.compilation_cache import compilation_cache
    from platformdirs import user_cache_path

    if "JAX_COMPILATION_CACHE_DIR" in os.environ:
        if jax.config.values["jax_compilation_cache_max_size"] != -1:
            _mend(Path(os.environ["JAX_COMPILATION_CACHE_DIR"]))
        return
    try:
        folder = user_cache_path("jaxmag", ensure_exists=True)
    except OSError:
        return
    if os.access(folder, os.W_OK):
        _mend(folder)
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_compilation_cache_max_size", _CACHE_BYTES)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", _LEAST_SECONDS)
        # JAX looks for a cache only once, and may have compiled something already.
        compilation_cache.reset_cache()


def _mend(folder: Path) -> None:
    """Give each program the file that says when it was last used.

    A run that is killed between the two files leaves one without the other, and JAX then fails at
    every later write. An empty file counts as the oldest, so that program is the first to go.
    """
    with suppress(OSError):
        for program in folder.glob("*-cache"):
            program.with_name(program.name.removesuffix("cache") + "atime").touch()
