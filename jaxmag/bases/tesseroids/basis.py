"""Tesseroids: spherical prisms, each with one magnetisation vector (Baykiev et al. 2020).

A cell of susceptibility chi in an inducing field B0 has the magnetisation M = chi B0 / mu0. Its
field is that of the dipoles M dV, integrated over its volume.
"""

from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import numpy as np
import xarray as xr
from jaxtyping import Bool, Float

from jaxmag.arrays import Array, ArrayLike, as_float, is_traced, namespace, require_concrete
from jaxmag.bases.basis import Basis, MatrixFree, Parameters
from jaxmag.bases.gradients import RADIANS_PER_CLEARANCE
from jaxmag.bases.model import Model
from jaxmag.bases.tesseroids.faces import TracedTesseroidField
from jaxmag.bases.tesseroids.field import TesseroidField
from jaxmag.bases.tesseroids.gauss import CellsToGauss
from jaxmag.errors import InputError
from jaxmag.geometry.bodies import SPHERE, Body
from jaxmag.geometry.positions import LARGEST_RADIUS_KM, Positions
from jaxmag.harmonics.gauss import GaussCoefficients, check_degree
from jaxmag.solvers.operators import InPrecision, LinearOperator, apply

MU0_NT_PER_A_M = 400 * np.pi
_CELL = ("west", "east", "south", "north", "bottom_radius_km", "top_radius_km")
_INDUCING = ("inducing_r", "inducing_theta", "inducing_phi")
# `view` takes B_r above this many random cells. Each point costs a sum over all the cells.
_VIEW_POINTS = 300
# It does so a cell's width above them, but no higher than this, which is about where satellites
# fly.
_HIGHEST_VIEW_KM = 400


class Tesseroids(Basis):
    """Spherical prisms. The parameters are their susceptibilities in SI.

    The six bounds are broadcast together to `shape`. Any of them may be traced.

    Args:
        west: Edges in degrees.
        east: An east edge below the west one crosses the date line.
        south: In degrees.
        north: In degrees.
        bottom_radius_km: From the planet's centre.
        top_radius_km: From the planet's centre.
        inducing: A model, or the field in nT as (r, theta, phi) at each cell's centre.
        body: The planet.
    """

    edges: Array
    radii_km: Array
    inducing_nt: Array
    shape: tuple[int, ...] = eqx.field(static=True)
    body: Body = eqx.field(static=True)
    stored_name: ClassVar[str] = "tesseroids"
    plans_on_host: ClassVar[bool] = True
    # That of the quadrature.
    _direct_error: ClassVar[float] = 1e-5

    def __init__(
        self,
        *,
        west: Float[ArrayLike, "*#cell"],
        east: Float[ArrayLike, "*#cell"],
        south: Float[ArrayLike, "*#cell"],
        north: Float[ArrayLike, "*#cell"],
        bottom_radius_km: Float[ArrayLike, "*#cell"],
        top_radius_km: Float[ArrayLike, "*#cell"],
        inducing: GaussCoefficients | Float[ArrayLike, "*#cell 3"],
        body: Body = SPHERE,
    ) -> None:
        parts = [as_float(a) for a in (west, east, south, north, bottom_radius_km, top_radius_km)]
        try:
            self.shape = np.broadcast_shapes(*(part.shape for part in parts))
        except ValueError:
            raise InputError(
                f"Cell bounds of shapes {[p.shape for p in parts]} do not broadcast."
            ) from None
        west, east, south, north, bottom, top = (
            namespace(p).broadcast_to(p, self.shape).reshape(-1) for p in parts
        )
        xp = namespace(west, east, south, north)
        self.edges = xp.stack([west, xp.where(east < west, east + 360, east), south, north], axis=1)
        self.radii_km = namespace(bottom, top).stack([bottom, top], axis=1)
        self.body = body
        _check_cells(self.edges, self.radii_km)
        if isinstance(inducing, GaussCoefficients):
            inducing = inducing.field(_centres(self.edges, self.radii_km)).reshape(*self.shape, 3)
        self.inducing_nt = _per_cell(inducing, self.shape)

    @property
    def size(self) -> int:
        return len(self.edges)

    @property
    def centres(self) -> Positions:
        """The middle of each cell."""
        return _centres(self.edges, self.radii_km)

    @property
    def thickness_km(self) -> Array:
        """Top minus bottom."""
        return self.radii_km[:, 1] - self.radii_km[:, 0]

    @property
    def solid_angle(self) -> Array:
        """Each cell's area on the unit sphere."""
        xp = namespace(self.edges)
        west, east, south, north = xp.radians(self.edges.T)
        return (east - west) * (xp.sin(north) - xp.sin(south))

    def with_remanence(
        self, susceptibility: Float[ArrayLike, "*#cell"], remanence: Float[ArrayLike, "*#cell 3"]
    ) -> Model:
        """Add remanent to induced magnetisation.

        Args:
            susceptibility: In SI.
            remanence: In A/m, as (r, theta, phi).

        Returns:
            A model in which, as in magnetic-tesseroids files, mu0 M takes the inducing field's
            place and every parameter is 1.
        """
        induced = _per_cell(as_float(susceptibility)[..., None], self.shape) * self.inducing_nt
        total = induced + MU0_NT_PER_A_M * _per_cell(remanence, self.shape)
        return Model(eqx.tree_at(lambda basis: basis.inducing_nt, self, total), np.ones(self.size))

    def subset(self, keep: Bool[Array, " cell"]) -> "Tesseroids":
        """Keep only some cells.

        Args:
            keep: True for those.

        Returns:
            A flat list of cells.
        """
        return _from_arrays(self.body, *(np.asarray(a)[keep] for a in jax.tree.leaves(self)))

    def joined(self, other: "Tesseroids") -> "Tesseroids":
        """Append cells.

        Args:
            other: The cells that follow these.

        Returns:
            A flat list of cells.
        """
        pairs = zip(jax.tree.leaves(self), jax.tree.leaves(other), strict=True)
        return _from_arrays(self.body, *(np.concatenate(pair) for pair in pairs))

    def design(
        self, points: Positions, along: Float[Array, "point 3"]
    ) -> Float[Array, "point parameter"]:
        return self._field_operator(points, 3).matrix(along)

    def operator(
        self, points: Positions, method: MatrixFree, tolerance: float, *, radial: bool = False
    ) -> LinearOperator:
        # Its polynomial cancels by (radius / distance)^2, too much for float32 near the cells.
        return InPrecision(self._field_operator(points, 1 if radial else 3), np.float64)

    def _km_per_radian(self, points: Positions) -> Array:
        # Over low ground a point may be under the highest cell, and is then taken as 1 km up.
        return np.maximum(points.radius_km - self.radii_km.max(), 1.0) / RADIANS_PER_CLEARANCE

    def _at_the_pole(self, models: Array) -> "tuple[Tesseroids, Array]":
        downward = np.linalg.norm(self.inducing_nt, axis=1, keepdims=True) * [-1, 0, 0]
        return eqx.tree_at(lambda basis: basis.inducing_nt, self, downward), models

    def gauss_operator(self, degree: int, tolerance: float = 1e-10) -> CellsToGauss:
        """Plan the expansion in spherical harmonics.

        Args:
            degree: The highest.
            tolerance: The relative error of the series in depth.

        Returns:
            An operator from susceptibilities to Gauss coefficients [g or h, degree, order] in nT.
        """
        check_degree(degree)
        self._require_fixed_outline()
        radii = self.radii_km / self.body.reference_radius_km
        return CellsToGauss(self.edges, radii, self._magnetisation(), max(degree, 2), tolerance)

    def to_gauss(self, parameters: Parameters, degree: int | None) -> GaussCoefficients:
        self._require_fixed_outline()
        if degree is None:
            degree = int(
                np.clip(round(180 / np.median(self.edges[:, 3] - self.edges[:, 2])) - 1, 1, 359)
            )
        coefficients = apply(self.gauss_operator(degree), parameters)
        return GaussCoefficients(
            coefficients, reference_radius_km=self.body.reference_radius_km
        ).to_gauss(degree)

    def view(self) -> LinearOperator:
        # Closer than a cell's width, the field is that of the cells' edges.
        width = np.radians(np.median(self.edges[:, 3] - self.edges[:, 2]))
        height_km = min(width * self.body.reference_radius_km, _HIGHEST_VIEW_KM)
        chosen = self.centres[np.random.default_rng(0).permutation(self.size)[:_VIEW_POINTS]]
        above = Positions(
            latitude=chosen.latitude,
            longitude=chosen.longitude,
            radius_km=self.radii_km.max() + height_km,
        )
        return self.operator(above, "direct", 0.0, radial=True)

    def to_dataset(self, parameters: Parameters) -> xr.Dataset:
        columns = np.column_stack([parameters, self.edges, self.radii_km, self.inducing_nt])
        names = ("susceptibility", *_CELL, *_INDUCING)
        units = ["1", *["degrees"] * 4, "km", "km", "nT", "nT", "nT"]
        is_grid = len(self.shape) == 3
        axes = ("layer", "latitude", "longitude") if is_grid else ("cell",)
        dataset = xr.Dataset(
            {
                name: (axes, column.reshape(self.shape if is_grid else -1), {"units": unit})
                for name, column, unit in zip(names, columns.T, units, strict=True)
            }
        )
        if not is_grid:
            return dataset
        centres = self.centres
        latitude, longitude = (a.reshape(self.shape) for a in (centres.latitude, centres.longitude))
        dataset = dataset.assign_coords(
            latitude=("latitude", latitude[0, :, 0], {"units": "degrees_north"}),
            longitude=("longitude", longitude[0, 0], {"units": "degrees_east"}),
        )
        return dataset.squeeze("layer") if self.shape[0] == 1 else dataset

    @classmethod
    def from_dataset(cls, dataset: xr.Dataset, body: Body) -> tuple[Self, Parameters]:
        if "latitude" in dataset.dims and "layer" not in dataset.dims:
            dataset = dataset.expand_dims("layer")
        inducing = np.stack([dataset[name].values for name in _INDUCING], axis=-1)
        cells = cls(**{name: dataset[name].values for name in _CELL}, inducing=inducing, body=body)
        return cells, dataset["susceptibility"].values.reshape(-1)

    def _magnetisation(self) -> Array:
        return _centres(self.edges, np.ones((1, 2))).to_cartesian(self.inducing_nt)

    def _require_fixed_outline(self) -> None:
        remedy = "Trace only the cells' top and bottom, or take model.field at points."
        require_concrete("The expansion of a cell's outline", remedy, self.edges)

    def _field_operator(
        self, points: Positions, components: int
    ) -> TesseroidField | TracedTesseroidField:
        cells = namespace(self).hstack([self.edges, self.radii_km])
        if is_traced(self, points):
            return TracedTesseroidField(cells, self._magnetisation(), points, components)
        with jax.ensure_compile_time_eval():
            return TesseroidField(cells, np.asarray(self._magnetisation()), points, components)


def _centres(edges: Array, radii_km: Array) -> Positions:
    return Positions(
        latitude=edges[:, 2:].mean(axis=1),
        longitude=edges[:, :2].mean(axis=1),
        radius_km=radii_km.mean(axis=1),
    )


def _per_cell(vectors: Any, shape: tuple[int, ...]) -> Array:
    vectors, size = as_float(vectors), int(np.prod(shape))
    try:
        target = (size, 3) if vectors.shape[:-1] == (size,) else (*shape, 3)
        vectors = namespace(vectors).broadcast_to(vectors, target).reshape(size, 3)
    except ValueError:
        raise InputError(
            f"Values of shape {vectors.shape} do not fit cells of shape {shape}."
        ) from None
    if not is_traced(vectors) and not np.isfinite(vectors).all():
        raise InputError("The cells' field, susceptibility and remanence must be finite.")
    return vectors


def _from_arrays(body: Body, edges: Array, radii_km: Array, inducing: Array) -> Tesseroids:
    return Tesseroids(
        **dict(zip(_CELL, [*edges.T, *radii_km.T], strict=True)), inducing=inducing, body=body
    )


def _check_cells(edges: Array, radii_km: Array) -> None:
    if not len(edges):
        raise InputError("There are no cells.")
    rules = {}
    if not is_traced(edges):
        west, east, south, north = edges.T
        rules["needs -90 <= south < north <= 90"] = (south >= -90) & (south < north) & (north <= 90)
        rules["needs a width above 0 and up to 360 degrees"] = (
            (east > west) & (east - west <= 360) & (np.abs(west) <= 360)
        )
    if not is_traced(radii_km):
        bottom, top = radii_km.T
        rules["needs radii in km with 0 < bottom <= top"] = (
            (bottom > 0) & (bottom <= top) & (top < LARGEST_RADIUS_KM)
        )
    for rule, holds in rules.items():
        if not holds.all():
            raise InputError(f"Cell {int(np.argmin(holds))} {rule}.")
