"""The fast transform from spherical harmonic coefficients to scattered points, and its adjoint.

Coefficients go to an oversampled grid, once for each of a few radial terms. A small
non-uniform-FFT kernel then interpolates the grid. Each stage has a native copy for the CPU.
"""

from typing import Any

import equinox as eqx
import numpy as np

from jaxmag.arrays import Array, is_traced, require_concrete
from jaxmag.compiling import filter_jit
from jaxmag.geometry.positions import Positions
from jaxmag.harmonics.accuracy import check_tolerance, choose_kernel, choose_radial_terms
from jaxmag.harmonics.interpolation import Interpolation
from jaxmag.harmonics.native_stages import LaneGrid, SortedInterpolation
from jaxmag.harmonics.oversampled import OversampledGrid, halo
from jaxmag.harmonics.rings import RingTransform, ring_starts
from jaxmag.harmonics.shells import POINT, Cell, Shell, relative_radius
from jaxmag.memory import require_device_memory
from jaxmag.native.library import instruction_set

# Tables grow as the degree cubed. Up to here they are small, and quicker than the recurrence.
_LAST_TABULATED = 240
# A product holds about this many copies of the grid.
_GRID_COPIES = 3


class ScatteredTransform(eqx.Module):
    """Sums (r / a)^exponent[n] P(n, m) (g cos(m phi) + h sin(m phi)) at fixed points.

    It takes one expansion, or with `vector` the three Cartesian components, which it returns
    as (r, theta, phi). The rms error on any sphere is below `tolerance` times the rms there,
    for fields whose degrees have about the rms `amplitude` at r = a. With a `cell`, each value is
    the plain mean of its expansion over that many degrees of latitude and longitude.
    """

    grid: OversampledGrid | LaneGrid
    interpolation: Interpolation | SortedInterpolation

    def __init__(
        self,
        points: Positions,
        *,
        reference_radius_km: float,
        exponent: Array,
        amplitude: Array,
        tolerance: float,
        vector: bool = False,
        cell: Cell = POINT,
    ) -> None:
        require_concrete("The fast transform", 'Use method="direct".', points, reference_radius_km)
        check_tolerance(tolerance)
        degree, channels, shell = len(exponent) - 1, 3 if vector else 1, None
        log_ratio = np.log(points.radius_km / reference_radius_km)
        if degree > _LAST_TABULATED or cell != POINT:
            shell = Shell.under(points, exponent, tolerance, cell)
            if shell.height_km is not None:
                log_ratio -= np.log(relative_radius(shell.height_km, points.latitude))
        log_range = (float(log_ratio.min()), float(log_ratio.max()))
        radial = choose_radial_terms(exponent, amplitude, log_range, 0.5 * tolerance)
        roughest = amplitude * np.exp(exponent * log_range[int(exponent[-1] > 0)])
        by_wavenumber = np.pad(roughest, (shell.bandwidth if shell else 0, 0))
        kernel = choose_kernel(by_wavenumber, 0.5 * tolerance, points.size)
        require_device_memory(
            _GRID_COPIES * 16 * kernel.rows**2 * channels * len(radial.by_degree)
            + 250 * points.size,
            f"The fast transform of degree {degree} at {points.size:,} points",
            "Use fewer points, a narrower range of heights or a lower degree.",
        )
        grid = OversampledGrid(radial.by_degree, kernel, shell, 0.1 * tolerance)
        interpolation = plan_interpolation(
            kernel,
            kernel.rows + 2 * halo(kernel),
            channels,
            radial.series,
            row=(90 - points.latitude) * (kernel.rows / 180) + halo(kernel) - 0.5,
            longitude=points.longitude,
            height=radial.scaled(log_ratio),
            tolerance=tolerance,
            is_cartesian=vector,
        )
        self.interpolation = interpolation
        if isinstance(interpolation, SortedInterpolation):
            self.grid = LaneGrid(grid, interpolation.lanes, interpolation.instruction_set)
        else:
            self.grid = grid

    # Under jit, a program that uses these many times traces them once.
    @filter_jit
    def mv(self, coefficients: Array) -> Array:
        """From [channel, cos or sin, n, m] to [point, channel]."""
        grid = self.grid.mv(coefficients.astype(self._grid_dtype(coefficients)))
        return self.interpolation.mv(grid.astype(coefficients.dtype))

    @filter_jit
    def rmv(self, values: Array) -> Array:
        """The adjoint."""
        grid = self.interpolation.rmv(values)
        return self.grid.rmv(grid.astype(self._grid_dtype(values))).astype(values.dtype)

    def _grid_dtype(self, vector: Array) -> Any:
        """The recurrence needs float64, whatever the precision around it."""
        grid = self.grid.grid if isinstance(self.grid, LaneGrid) else self.grid
        return getattr(grid.sums, "own_dtype", vector.dtype)


Transform = ScatteredTransform | RingTransform


def plan_transform(
    points: Positions, *, reference_radius_km: float, exponent: Array, **accuracy: Any
) -> Transform:
    """Takes the arguments of `ScatteredTransform`, and gives the exact one on rings if it can.

    The native kernels take no longer for scattered points, and need no compiling.
    """
    shared: dict[str, Any] = {"reference_radius_km": reference_radius_km, "exponent": exponent}
    is_tabulated = len(exponent) - 1 <= _LAST_TABULATED and accuracy.get("cell", POINT) == POINT
    may_use_rings = is_tabulated and not (
        accuracy.get("vector") or is_traced(points) or instruction_set()
    )
    if may_use_rings and (starts := ring_starts(points)) is not None:
        needed = 12 * len(starts) * len(exponent) ** 2
        what = f"The transform on {len(starts):,} rings"
        require_device_memory(needed, what, "Use a lower degree.")
        return RingTransform(points, starts, **shared)
    return ScatteredTransform(points, **shared, **accuracy)


def plan_interpolation(*grid: Any, **points: Any) -> Interpolation | SortedInterpolation:
    """Takes the arguments of `Interpolation`, and gives its native copy where that is in use."""
    if name := instruction_set():
        return SortedInterpolation(*grid, **points, instruction_set=name)
    return Interpolation(*grid, **points)
