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
    "geometry.caps": ["Cap"],
    "geometry.surfaces": ["Surface"],
    "harmonics.gauss": ["GaussCoefficients"],
    "harmonics.time_varying": ["TimeVaryingCoefficients"],
    "solvers.misfits": ["Squares", "Huber", "Tukey"],
    "solvers.penalties": ["Quadratic", "Entropy"],
    "bases.model": ["Model"],
    "bases.monopoles": ["Monopoles"],
    "bases.harmonics": ["Harmonics"],
    "bases.cap_harmonics": ["CapHarmonics"],
    "bases.tesseroids": ["Tesseroids"],
    "bases.crust": ["build_crust", "start_from_grid", "start_from_means"],
    "observations.data": ["Observations"],
    "observations.core_field": ["with_core"],
    "observations.quasi_dipole": ["quasi_dipole_latitude"],
    "observations.selection": ["Selection"],
    "observations.simulation": ["simulate"],
    "spectra.power": ["power_spectrum", "degree_correlation", "coefficient_differences"],
    "spectra.regional": ["source_spectrum", "masked_spectrum", "susceptibility_slope"],
    "spectra.cap_spectrum": ["cap_spectrum"],
    "spectra.coherence": ["coherence"],
    "spectra.statistical": ["StatisticalCrust", "induced_coefficients"],
    "spectra.spectrum_fit": ["fit_spectrum"],
    "spectra.thickness_map": ["thickness_map"],
    "inversion.surface_penalties": ["SurfaceL1", "SurfaceL2"],
    "inversion.invert": ["invert"],
    "inversion.fit": ["Fit"],
    "inversion.differentiable": ["Inversion"],
    "inversion.susceptibility": ["invert_susceptibility"],
    "inversion.diagnostics": ["degrees_of_freedom", "resolution_column", "l_curve"],
    "inversion.variances": ["coefficient_variances", "variance_ratio"],
    "inversion.misfit_table": ["misfit_table"],
    "io.columns": ["Layout"],
    "io.models": ["read_model"],
    "io.model_file": ["write_model"],
    "io.shc": ["write_shc"],
    "io.observations": ["read_observations", "write_observations"],
    "io.grids": ["read_grid", "read_boundaries"],
    "io.tesseroid_file": ["read_tesseroids", "write_tesseroids"],
    "io.prepare": ["prepare"],
    "io.extras": ["download_swarm"],
    "report.maps": ["plot_map"],
    "report.curves": ["plot_spectra", "plot_residuals", "plot_convergence"],
    "report.regional_report": ["plot_cap_maps"],
    "report.susceptibility_report": ["plot_susceptibility"],
    "report.statistical_plots": ["plot_spectrum_fit", "plot_thickness_map"],
}
_HOME = {name: module for module, names in _PUBLIC.items() for name in names}
__all__ = sorted(_HOME)


def __getattr__(name: str) -> Any:
    if name not in _HOME:
        raise AttributeError(f"module 'jaxmag' has no attribute {name!r}")
    return getattr(importlib.import_module(f"jaxmag.{_HOME[name]}"), name)


def __dir__() -> list[str]:
    return __all__
