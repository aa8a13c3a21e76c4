"""Spherical prisms, each with one magnetisation vector (Baykiev et al. 2020)."""

from typing import Any, ClassVar

import equinox as eqx
import jax
import numpy as np

from jaxmag.arrays import Array, as_float, is_traced, namespace, require_concrete
from jaxmag.bases.basis import Basis, MatrixFree
from jaxmag.bases.model import Model
from jaxmag.bases.tesseroid_field import TesseroidField
from jaxmag.bases.tesseroid_gauss import CellsToGauss
from jaxmag.errors import InputError
from jaxmag.geometry.bodies import SPHERE, Body
from jaxmag.geometry.positions import LARGEST_RADIUS_KM, Positions
from jaxmag.harmonics.gauss import GaussCoefficients, check_degree
from jaxmag.solvers.operators import InPrecision, LinearOperator, apply

MU0_NT_PER_A_M = 400 * np.pi


class Tesseroids(Basis):
    """Cells whose parameters are their susceptibilities in SI.

    The edges are in degrees and the top and bottom are radii in km; all are broadcast together
    to `shape`. An east edge below the west one crosses the date line. `inducing` is a model, or
    the field in nT as (r, theta, phi) at each cell's centre.
    """

    edges: Array
    radii_km: Array
    inducing_nt: Array
    shape: tuple[int, ...] = eqx.field(static=True)
    body: Body = eqx.field(static=True)
    plans_on_host: ClassVar[bool] = True

    def __init__(
        self,
        *,
        west: Any,
        east: Any,
        south: Any,
        north: Any,
        bottom_radius_km: Any,
        top_radius_km: Any,
        inducing: Any,
        body: Body = SPHERE,
    ) -> None:
        require_concrete(
            "A cell's outline",
            "Only top, bottom and field may be traced.",
            west,
            east,
            south,
            north,
        )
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
        self.edges = np.stack([west, np.where(east < west, east + 360, east), south, north], axis=1)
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
        west, east, south, north = np.radians(self.edges.T)
        return (east - west) * (np.sin(north) - np.sin(south))

    def with_remanence(self, susceptibility: Any, remanence: Any) -> Model:
        """The model of induced plus remanent magnetisation, the latter in A/m as (r, theta, phi).

        As in magnetic-tesseroids files, mu0 M takes the inducing field's place and every
        parameter is 1.
        """
        induced = _per_cell(as_float(susceptibility)[..., None], self.shape) * self.inducing_nt
        total = induced + MU0_NT_PER_A_M * _per_cell(remanence, self.shape)
        return Model(eqx.tree_at(lambda basis: basis.inducing_nt, self, total), np.ones(self.size))

    def subset(self, keep: Array) -> "Tesseroids":
        """Only these cells, in a flat list."""
        return _from_arrays(self.body, *(np.asarray(a)[keep] for a in jax.tree.leaves(self)))

    def joined(self, other: "Tesseroids") -> "Tesseroids":
        """These cells and then the other's, in a flat list."""
        pairs = zip(jax.tree.leaves(self), jax.tree.leaves(other), strict=True)
        return _from_arrays(self.body, *(np.concatenate(pair) for pair in pairs))

    def design(self, points: Positions, along: Array) -> Array:
        return self._field_operator(points, 3).matrix(along)

    def operator(
        self, points: Positions, method: MatrixFree, tolerance: float, *, radial: bool = False
    ) -> LinearOperator:
        # Its polynomial cancels by (radius / distance)^2, too much for float32 near the cells.
        return InPrecision(self._field_operator(points, 1 if radial else 3), np.float64)

    def gauss_operator(self, degree: int, tolerance: float = 1e-10) -> CellsToGauss:
        """From susceptibilities to Gauss coefficients [g or h, n, m]."""
        check_degree(degree)
        radii = self.radii_km / self.body.reference_radius_km
        return CellsToGauss(self.edges, radii, self._magnetisation(), max(degree, 2), tolerance)

    def to_gauss(self, parameters: Array, degree: int | None) -> GaussCoefficients:
        if degree is None:
            degree = int(
                np.clip(round(180 / np.median(self.edges[:, 3] - self.edges[:, 2])) - 1, 1, 359)
            )
        coefficients = apply(self.gauss_operator(degree), parameters)
        return GaussCoefficients(
            coefficients, reference_radius_km=self.body.reference_radius_km
        ).to_gauss(degree)

    def _magnetisation(self) -> Array:
        return _centres(self.edges, np.ones((1, 2))).to_cartesian(self.inducing_nt)

    def _field_operator(self, points: Positions, components: int) -> TesseroidField:
        remedy = (
            "For derivatives in the cells or the points, use model.to_gauss(degree).field(points)."
        )
        require_concrete("The refinement of tesseroids", remedy, self, points)
        cells = np.hstack([self.edges, self.radii_km])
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
    names = ("west", "east", "south", "north", "bottom_radius_km", "top_radius_km")
    return Tesseroids(
        **dict(zip(names, [*edges.T, *radii_km.T], strict=True)), inducing=inducing, body=body
    )


def _check_cells(edges: Array, radii_km: Array) -> None:
    if not len(edges):
        raise InputError("There are no cells.")
    west, east, south, north = edges.T
    rules = {
        "needs -90 <= south < north <= 90": (south >= -90) & (south < north) & (north <= 90),
        "needs a width above 0 and up to 360 degrees": (east > west)
        & (east - west <= 360)
        & (np.abs(west) <= 360),
    }
    if not is_traced(radii_km):
        bottom, top = radii_km.T
        rules["needs radii in km with 0 < bottom <= top"] = (
            (bottom > 0) & (bottom <= top) & (top < LARGEST_RADIUS_KM)
        )
    for rule, holds in rules.items():
        if not holds.all():
            raise InputError(f"Cell {int(np.argmin(holds))} {rule}.")
