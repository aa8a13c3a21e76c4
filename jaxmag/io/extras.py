"""The packages of the optional extras."""

import importlib
from typing import Any

from jaxmag.errors import InputError


def optional(module: str, extra: str) -> Any:
    """The module, or an error that says how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f'This needs {module.partition(".")[0]}. In a clone: pip install ".[{extra}]".'
        ) from None
