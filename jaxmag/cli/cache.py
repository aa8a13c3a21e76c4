"""A cache of compiled code. It changes JAX's global settings, so only the commands switch it on."""

import os
from contextlib import suppress
from pathlib import Path

# Room for some hundreds of runs' programs. JAX drops those that were used longest ago.
_CACHE_BYTES = 10**9


def keep_compiled_code() -> None:
    """Between runs, unless JAX is told otherwise."""
    import jax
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
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.3)


def _mend(folder: Path) -> None:
    """Give each program the file that says when it was last used.

    A run that is killed between the two files leaves one without the other, and JAX then fails at
    every later write. An empty file counts as the oldest, so that program is the first to go.
    """
    with suppress(OSError):
        for program in folder.glob("*-cache"):
            program.with_name(program.name.removesuffix("cache") + "atime").touch()
