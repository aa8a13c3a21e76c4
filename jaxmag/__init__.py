"""Models of a planet's crustal magnetic field and its sources, in JAX.

The names in `__all__` are the public interface. __init__.pyi lists them, and they load on first
use, so that the command line starts without JAX.
"""

import os
import sys

import lazy_loader

__version__ = "0.1.0"

# Switch float64 on now, or arrays made before the first jaxmag call would be float32.
if "jax" in sys.modules:
    sys.modules["jax"].config.update("jax_enable_x64", True)
else:
    os.environ["JAX_ENABLE_X64"] = "1"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
