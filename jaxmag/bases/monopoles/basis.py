"""Equivalent point sources, or monopoles (O'Brien and Parker 1994; Kother et al. 2015).

Sources of amplitude q_k at the places s_k below the surface give B = -grad V, where

    V(x) = sum over k of q_k |s_k|^2 / |x - s_k|.

The amplitudes sum to zero, so that no net flux leaves the planet.
"""

from dataclasses import replace
from typing import Any, ClassVar, Self

import equinox as eqx
import numpy as np
import xarray as xr
from jaxtyping import Float

from jaxmag.arrays import Array, Scalar, is_traced, to_device
from jaxmag.bases.basis import PAIR_SECONDS, Basis, MatrixFree, Parameters, resolved_degree
from jaxmag.bases.harmonics.zonal_blocks import magnetic_pole
from jaxmag.bases.monopoles import moved_sources
from jaxmag.bases.monopoles.fast import SourcesToGauss, fast_operator, surface_harmonics
from jaxmag.bases.monopoles.kernel import DirectMonopoles, monopole_rows
from jaxmag.bases.monopoles.preconditioner import monopole_preconditioner
from jaxmag.bases.monopoles.ring_preconditioner import ring_preconditioner
from jaxmag.bases.stored_fields import from_attributes, source_coordinates, stored_sources
from jaxmag.errors import InputError
from jaxmag.geometry.bodies import SPHERE, WGS84, Body
from jaxmag.geometry.caps import Cap
from jaxmag.geometry.grids import equal_area_grid, icosahedral_grid
from jaxmag.geometry.positions import Positions
from jaxmag.harmonics import on_host
from jaxmag.harmonics.gauss import GaussCoefficients, check_degree
from jaxmag.harmonics.synthesis import harmonic_moments
from jaxmag.harmonics.transform import plan_transform
from jaxmag.native.library import instruction_set
from jaxmag.observations.data import Observations
from jaxmag.solvers.covariance.whitening import Factor
from jaxmag.solvers.linear.solver import Preconditioner
from jaxmag.solvers.operators import LinearOperator, apply

# From this many sources on, `view` measures the surface field by its harmonics. For fewer, direct
# sums at points are cheap and need no transform to be planned.
_FEWEST_TO_VIEW_AS_HARMONICS = 400
# A penalty at the surface weighs the finest patterns most, which only the ring preconditioner
# covers. Up to this many sources that gains more than the magnetic axis, but not for LCS-1.
_MOST_FOR_RINGS_UNDER_ANY_SIGMAS = 5000


class Monopoles(Basis):
    """Point sources. The parameters are their amplitudes in nT, which sum to zero.

    Args:
        sources: Where they are. The class methods make grids.
        body: The planet.
        region: For a regional model, the cap in which it holds.
    """

    sources: Positions = eqx.field(converter=Positions.flatten)
    body: Body = eqx.field(static=True, default=WGS84, kw_only=True)
    region: Cap | None = eqx.field(static=True, default=None, kw_only=True)
    stored_name: ClassVar[str] = "monopoles"
    has_fast_path: ClassVar[bool] = True
    suits_sampled_rows: ClassVar[bool] = True

    def __check_init__(self) -> None:
        if self.sources.size < 2:
            raise InputError("A monopole basis needs at least two sources.")

    @classmethod
    def equal_area(
        cls, count: int, *, depth_km: Scalar | None = None, body: Body = WGS84
    ) -> "Monopoles":
        """Use Leopardi's grid, as in LCS-1.

        Args:
            count: How many sources.
            depth_km: Below the body's surface. The default is the papers' 100 km, or more on a grid
                so coarse that single sources would show at the surface.
            body: The planet.

        Returns:
            The basis.
        """
        return cls._below(equal_area_grid(count), depth_km, body)

    @classmethod
    def icosahedral(
        cls, level: int, *, depth_km: Scalar | None = None, body: Body = SPHERE
    ) -> "Monopoles":
        """Use the grid of Kother et al. 2015.

        Args:
            level: There are 30 * 4^level + 2 sources.
            depth_km: As for `equal_area`.
            body: The planet.

        Returns:
            The basis.
        """
        return cls._below(icosahedral_grid(level), depth_km, body)

    @classmethod
    def in_cap(
        cls, cap: Cap, count: int, *, depth_km: Scalar | None = None, body: Body = WGS84
    ) -> "Monopoles":
        """Use a grid that is fine in a cap, and coarse over the rest of the globe.

        The coarse sources lie deeper, and take up the field that comes from outside.

        Args:
            cap: The region.
            count: How many sources in and just around it.
            depth_km: Of those. The default is their spacing.
            body: The planet.

        Returns:
            The basis.
        """
        fine = replace(cap, half_angle=min(90.0, cap.half_angle * (1 + 4 / np.sqrt(count))))
        fraction = (1 - np.cos(np.radians(fine.half_angle))) / 2
        if depth_km is None:
            depth_km = body.reference_radius_km * np.sqrt(4 * np.pi * fraction / count)
        spiral = fine.spiral(count, 1.0)
        inner = cls._below((spiral.latitude, spiral.longitude), depth_km, body).sources
        # The outer grid is fine beside the cap and thins out with distance, as its depth grows.
        rings, angle = [inner], fine.half_angle
        while angle < 180:
            step = max(
                0.35 * (angle - cap.half_angle), 2 * fine.half_angle * np.sqrt(np.pi / count)
            )
            size = max(1, int(360 * np.sin(np.radians(min(angle + step / 2, 180))) / step))
            ring = Positions(
                latitude=90 - min(angle + step / 2, 180),
                longitude=360 * np.arange(size) / size,
                radius_km=1,
            )
            ring = Positions.from_cartesian(cap.rotate_out(ring.unit_vectors()))
            ring_depth = min(np.radians(step), 0.3) * body.reference_radius_km
            rings.append(
                cls._below((ring.latitude, ring.longitude), ring_depth, body).sources
                if size > 1
                else inner[:0]
            )
            angle += step
        return cls(Positions.concatenate(rings), body=body, region=cap)

    @classmethod
    def _below(cls, grid: tuple[Array, Array], depth_km: Any, body: Body) -> "Monopoles":
        latitude, longitude = grid
        if depth_km is None:
            depth_km = default_depth_km(len(latitude), body)
        if not is_traced(depth_km) and not 0 < depth_km < 0.9 * body.reference_radius_km:
            raise InputError(f"A depth of {depth_km} km is not inside the body.")
        radius_km = body.surface_radius_km(latitude) - depth_km
        return cls(
            Positions(latitude=latitude, longitude=longitude, radius_km=radius_km), body=body
        )

    @property
    def size(self) -> int:
        return self.sources.size

    @property
    def cap(self) -> Cap | None:
        return self.region

    @property
    def locations(self) -> Positions:
        return self.sources

    def design(
        self, points: Positions, along: Float[Array, "point 3"]
    ) -> Float[Array, "point parameter"]:
        return monopole_rows(
            points.cartesian(), points.to_cartesian(along), self.sources.cartesian()
        )

    def operator(
        self, points: Positions, method: MatrixFree, tolerance: float, *, radial: bool = False
    ) -> LinearOperator:
        if method == "fast":
            return fast_operator(self.sources, points, tolerance, radial=radial)
        return DirectMonopoles(self.sources.cartesian(), points, 1 if radial else 3)

    def quicker_method(self, points: Positions, uses: int) -> MatrixFree:
        # Seconds on two CPU cores; only their ratio matters.
        is_close = points.radius_km < 1.04 * self.sources.radius_km.max()
        planning = 5 + 2e-6 * points.size + 8e-5 * is_close.sum()
        fast = planning + uses * (0.04 + 5e-7 * points.size)
        if instruction_set():
            fast = planning - 4 + uses * (0.01 + 1e-7 * points.size)
        compact = self.cap is None and points.radius_km.max() < 2 * points.radius_km.min()
        return (
            "fast" if compact and fast < uses * PAIR_SECONDS * points.size * self.size else "direct"
        )

    def _site_reach_km(self, points: Positions) -> Array:
        return moved_sources.UNEVEN_REACH * self._heights_km(points)

    def _is_within_reach(self, moved: Basis, points: Positions) -> Array:
        if not isinstance(moved, Monopoles):
            raise InputError(f"The basis must be monopoles, not {type(moved).__name__}.")
        height_km = float(self._heights_km(points).min())
        return moved_sources.is_within_reach(self.sources, moved.sources, height_km)

    def _adapted(self, operators: Any, moved: Any, is_rough: bool) -> Any:
        return moved_sources.adapted(operators, self.sources, moved.sources.radius_km, is_rough)

    def _heights_km(self, points: Positions) -> Array:
        """Above the sources, whether those lie on a sphere or follow the body's surface."""

        def above_ground(places: Positions) -> Array:
            return places.radius_km - self.body.surface_radius_km(places.latitude)

        above_sphere = points.radius_km - self.sources.radius_km.max()
        return np.maximum(above_sphere, above_ground(points) - above_ground(self.sources).max())

    def view(self) -> LinearOperator:
        is_large = self.cap is None and self.size >= _FEWEST_TO_VIEW_AS_HARMONICS
        ground_km = self.body.surface_radius_km(self.sources.latitude)
        harmonics = surface_harmonics(self.sources, ground_km) if is_large else None
        return harmonics or super().view()

    def check_points(self, points: Positions) -> None:
        super().check_points(points)
        check_above(self.sources, points)

    def preconditioner(
        self, data: Observations, weights: Float[Array, " datum"], surface: Positions | None
    ) -> Preconditioner:
        return self._whitened_preconditioner(data, weights, surface, None)

    def _whitened_preconditioner(
        self,
        data: Observations,
        weights: Array,
        surface: Positions | None,
        whitening: Factor | None,
    ) -> Preconditioner:
        given: Any = (data, weights, surface, whitening)
        # Rings lie around the planet's axis, as tracks do, but sigmas may follow the magnetic one.
        is_small = surface is not None and self.size <= _MOST_FOR_RINGS_UNDER_ANY_SIGMAS
        suits_rings = self.cap is None and (whitening or is_small or magnetic_pole(data) is None)
        if suits_rings and (rings := ring_preconditioner(self.sources, *given)):
            return rings
        if self.cap is None and (
            spectral := monopole_preconditioner(self.sources, self.body, *given)
        ):
            return spectral
        return self._diagonal_preconditioner(data, weights, whitening)

    def to_dataset(self, parameters: Parameters) -> xr.Dataset:
        amplitude = ("source", parameters, {"units": "nT"})
        return xr.Dataset({"amplitude": amplitude}, source_coordinates(self.sources))

    @classmethod
    def from_dataset(cls, dataset: xr.Dataset, body: Body) -> tuple[Self, Parameters]:
        cap = from_attributes(Cap, dataset, "cap_") if "cap_half_angle" in dataset.attrs else None
        return cls(stored_sources(dataset), body=body, region=cap), dataset["amplitude"].values

    def constraint(self) -> Parameters:
        return np.ones(self.size)

    def to_gauss(self, parameters: Parameters, degree: int | None) -> GaussCoefficients:
        degree = resolved_degree(self.size) if degree is None else degree
        check_degree(degree)
        radius_km = self.body.reference_radius_km
        ratio, is_concrete = self.sources.radius_km / radius_km, not is_traced(self, parameters)
        if is_concrete and on_host.is_small(self.size // 3, degree):
            values = np.asarray(parameters) * ratio**2
            coefficients = on_host.harmonic_moments(values, self.sources, ratio, degree)
        elif not is_concrete or self.size * degree**2 < 8e8 or degree > 600:
            directions = self.sources.unit_vectors()
            coefficients = harmonic_moments(parameters * ratio**2, directions, ratio, degree)
        else:
            coefficients = apply(self._expansion(degree, 1e-10), parameters)
        return GaussCoefficients(coefficients, reference_radius_km=radius_km)

    def _each_to_gauss(self, models: Array, degree: int | None) -> list[GaussCoefficients]:
        degree = resolved_degree(self.size) if degree is None else degree
        if degree > 600 or on_host.is_small(len(models) * self.size // 3, degree):
            return super()._each_to_gauss(models, degree)
        expansion, radius_km = (
            to_device(self._expansion(degree, 1e-7)),
            self.body.reference_radius_km,
        )
        return [
            GaussCoefficients(apply(expansion, x), reference_radius_km=radius_km) for x in models
        ]

    def _expansion(self, degree: int, tolerance: float) -> SourcesToGauss:
        exponent, radius_km = np.arange(degree + 1) + 2.0, self.body.reference_radius_km
        transform = plan_transform(
            self.sources,
            reference_radius_km=radius_km,
            exponent=exponent,
            amplitude=(radius_km / self.sources.radius_km.max()) ** exponent,
            tolerance=tolerance,
        )
        return SourcesToGauss(transform, np.ones(degree + 1))


def default_depth_km(count: float, body: Body) -> float:
    """100 km, or 0.8 of the spacing of `count` sources over the globe if that is more."""
    spacing = body.reference_radius_km * np.sqrt(4 * np.pi / count)
    if body.reference_radius_km < 6000:
        return float(min(0.8 * spacing, 0.5 * body.reference_radius_km))
    return float(np.clip(round(0.8 * spacing, -1), 100, 0.5 * body.reference_radius_km))


def check_above(sources: Positions, points: Positions) -> None:
    """Refuse points that are not above all the sources."""
    top = sources.radius_km.max()
    if below := int(np.sum(points.radius_km <= top)):
        raise InputError(
            f"{below:,} of {points.size:,} points are not above the sources: the lowest has "
            f"radius_km {points.radius_km.min():.6g}, and the sources reach {top:.6g} km. "
            "radius_km is the distance from the centre, not the altitude."
        )
