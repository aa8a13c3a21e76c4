"""Models of a planet's crustal magnetic field and its sources, in JAX.

The names in `__all__` are the public interface. They load on first use, so that the command
line starts without JAX.
"""

import importlib
import os
import sys
from typing import Any

__version__ = "0.1.0"

# Switch float64 on now, or arrays made before the first jaxmag call would be float32.
if "jax" in sys.modules:
    sys.modules["jax"].config.update("jax_enable_x64", True)
else:
    os.environ["JAX_ENABLE_X64"] = "1"

_PUBLIC = {
    "errors": ["InputError", "NotDifferentiableError"],
    "geometry.positions": ["Positions"],
    "geometry.bodies": ["Body", "SPHERE", "WGS84"],
    "harmonics.gauss": ["GaussCoefficients"],
    "harmonics.time_varying": ["TimeVaryingCoefficients"],
    "solvers.misfits": ["Squares", "Huber", "Tukey"],
    "solvers.penalties": ["Quadratic", "Entropy"],
    "bases.model": ["Model"],
    "bases.monopoles": ["Monopoles"],
    "bases.harmonics": ["Harmonics"],
    "observations.data": ["Observations"],
    "observations.simulation": ["simulate"],
    "spectra.power": ["power_spectrum", "degree_correlation", "coefficient_differences"],
    "inversion.surface_penalties": ["SurfaceL1", "SurfaceL2"],
    "inversion.invert": ["invert"],
    "inversion.fit": ["Fit"],
    "io.models": ["read_model"],
    "io.model_file": ["write_model"],
    "io.shc": ["write_shc"],
    "io.observations": ["read_observations", "write_observations"],
}
_HOME = {name: module for module, names in _PUBLIC.items() for name in names}
__all__ = sorted(_HOME)


def __getattr__(name: str) -> Any:
    if name not in _HOME:
        raise AttributeError(f"module 'jaxmag' has no attribute {name!r}")
    return getattr(importlib.import_module(f"jaxmag.{_HOME[name]}"), name)


def __dir__() -> list[str]:
    return __all__
