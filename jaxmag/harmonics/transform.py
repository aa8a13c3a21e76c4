"""The fast transform from spherical harmonic coefficients to scattered points, and its adjoint.

Coefficients go to an oversampled grid, once for each of a few radial terms. A small
non-uniform-FFT kernel then interpolates the grid. Each stage has a native copy for the CPU.
"""

from typing import Any

import equinox as eqx
import numpy as np

from jaxmag.arrays import Array, is_traced, require_concrete
from jaxmag.geometry.positions import Positions
from jaxmag.harmonics.accuracy import check_tolerance, choose_kernel, choose_radial_terms
from jaxmag.harmonics.interpolation import Interpolation
from jaxmag.harmonics.native_stages import LaneGrid, SortedInterpolation
from jaxmag.harmonics.oversampled import OversampledGrid, halo, table_bytes
from jaxmag.harmonics.rings import RingTransform, ring_starts
from jaxmag.memory import require_memory
from jaxmag.native.library import instruction_set


class ScatteredTransform(eqx.Module):
    """Sums (r / a)^exponent[n] P(n, m) (g cos(m phi) + h sin(m phi)) at fixed points.

    It takes one expansion, or with `vector` the three Cartesian components, which it returns
    as (r, theta, phi). The rms error on any sphere is below `tolerance` times the rms there,
    for fields whose degrees have about the rms `amplitude` at r = a.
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
    ) -> None:
        require_concrete("The fast transform", 'Use method="direct".', points, reference_radius_km)
        check_tolerance(tolerance)
        degree = len(exponent) - 1
        require_memory(
            table_bytes(degree) + 250 * points.size,
            f"The fast transform of degree {degree} at {points.size:,} points",
            "Use fewer points, a lower degree or the direct method.",
        )
        log_ratio = np.log(points.radius_km / reference_radius_km)
        log_range = (float(log_ratio.min()), float(log_ratio.max()))
        radial = choose_radial_terms(exponent, amplitude, log_range, 0.5 * tolerance)
        roughest = amplitude * np.exp(exponent * log_range[int(exponent[-1] > 0)])
        kernel = choose_kernel(roughest, 0.5 * tolerance, points.size)
        grid = OversampledGrid(radial.by_degree, kernel)
        interpolation = plan_interpolation(
            kernel,
            kernel.rows + 2 * halo(kernel),
            3 if vector else 1,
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
    @eqx.filter_jit
    def mv(self, coefficients: Array) -> Array:
        """From [channel, cos or sin, n, m] to [point, channel]."""
        return self.interpolation.mv(self.grid.mv(coefficients))

    @eqx.filter_jit
    def rmv(self, values: Array) -> Array:
        """The adjoint."""
        return self.grid.rmv(self.interpolation.rmv(values))


Transform = ScatteredTransform | RingTransform


def plan_transform(
    points: Positions, *, reference_radius_km: float, exponent: Array, **accuracy: Any
) -> Transform:
    """Takes the arguments of `ScatteredTransform`, and gives the exact one on rings if it can.

    The native kernels take no longer for scattered points, and need no compiling.
    """
    shared: dict[str, Any] = {"reference_radius_km": reference_radius_km, "exponent": exponent}
    may_use_rings = not (accuracy.get("vector") or is_traced(points) or instruction_set())
    if may_use_rings and (starts := ring_starts(points)) is not None:
        needed = 12 * len(starts) * len(exponent) ** 2
        require_memory(needed, f"The transform on {len(starts):,} rings", "Use a lower degree.")
        return RingTransform(points, starts, **shared)
    return ScatteredTransform(points, **shared, **accuracy)


def plan_interpolation(*grid: Any, **points: Any) -> Interpolation | SortedInterpolation:
    """Takes the arguments of `Interpolation`, and gives its native copy where that is in use."""
    if name := instruction_set():
        return SortedInterpolation(*grid, **points, instruction_set=name)
    return Interpolation(*grid, **points)
