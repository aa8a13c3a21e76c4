"""A preconditioner for a global layer of monopoles, built in spherical harmonics.

On a near-uniform grid, amplitudes map almost orthogonally to the harmonics that the grid resolves.
There the normal matrix is close to one block for each order (see `zonal_blocks`), which can be
inverted. The finer patterns that remain are treated as having one common eigenvalue.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from scipy.sparse.linalg import LinearOperator, cg
from scipy.spatial import QhullError, SphericalVoronoi

from jaxmag.arrays import Array, scan, to_device
from jaxmag.bases.harmonics.zonal_blocks import (
    apply_blocks,
    invert_blocks,
    magnetic_pole,
    zonal_blocks,
)
from jaxmag.bases.monopoles.fast import SourcesToGauss
from jaxmag.bases.monopoles.ring_preconditioner import even_rings
from jaxmag.geometry.bodies import Body
from jaxmag.geometry.positions import Positions
from jaxmag.harmonics.transform import plan_transform
from jaxmag.observations.data import Observations
from jaxmag.solvers.covariance.whitening import Factor
from jaxmag.solvers.linear.cg import Map
from jaxmag.solvers.operators import Chain, Scaled, apply, apply_adjoint

# A grid of K sources tells harmonics apart up to about this fraction of degree sqrt(K).
_RESOLVED = 0.8
# Fewer sources resolve only a few degrees, and get the diagonal preconditioner instead.
_LEAST_GLOBAL_SOURCES = 100


class MonopolePreconditioner(eqx.Module):
    """Inverts the zonal blocks on the resolved harmonics, and the penalty on all that is left.

    With U the harmonics made orthonormal on the sources, B the blocks, f the floor that the
    eigenvalues fall to and h = f / (B + f), it is U h (1 - h) / f U' + H H / f, where
    H = 1 - U (1 - h) U'. That is 1 / (B + f) on the harmonics and 1 / f off them, and unlike
    the shorter Woodbury form it stays positive when U is only nearly orthonormal. Its
    products are in float32, whose rounding is far below the error of U.
    """

    analysis: Chain
    root_area: Array
    blocks: Array
    data_floor: Array
    # The penalty's eigenvalues for a curvature of 1: an excess by degree, and a floor.
    penalty_excess: Array | None
    penalty_floor: Array

    @property
    def constraint_response(self) -> Array:
        """Total flux is degree 0, which the blocks keep apart from the other degrees."""
        return self.root_area**2

    def __call__(self, curvature: Array) -> Map:
        typical = jnp.exp(jnp.mean(jnp.log(curvature + 1e-30)))
        floor = self.data_floor + typical * self.penalty_floor
        identity = jnp.eye(len(self.blocks), dtype=curvature.dtype)[None]
        matrix = self.blocks + floor * identity
        if self.penalty_excess is None:
            rest = 1 / (self.data_floor + curvature)
        else:
            matrix, rest = matrix + typical * jnp.diag(self.penalty_excess)[None], 1 / floor
        kept = (floor * invert_blocks(matrix)).astype(np.float32)
        root_area = self.root_area.astype(np.float32)
        scales = jnp.stack(jnp.broadcast_arrays(floor * rest, root_area)).astype(np.float32)

        def half(state: tuple[Array, Array], scale: Array) -> tuple[tuple[Array, Array], None]:
            vector, earlier = state
            harmonics = self.analysis.mv(vector)
            change = apply_blocks(kept, harmonics - earlier) - harmonics
            return (scale * (vector + self.analysis.rmv(change)), change), None

        def inverse(residual: Array) -> Array:
            # Scaled, the residual cannot leave the range of float32.
            size = jnp.abs(residual).max() + jnp.finfo(residual.dtype).tiny
            vector = root_area * (residual / size).astype(np.float32)
            # Both factors H go through one loop, which halves the time to compile them.
            start = (vector, jnp.zeros((2, *kept.shape[1:]), kept.dtype))
            return scan(half, start, scales)[0][0].astype(residual.dtype) * (size / floor)

        return inverse


def monopole_preconditioner(
    sources: Positions,
    body: Body,
    data: Observations,
    weights: Array,
    surface: Positions | None,
    whitening: Factor | None,
) -> MonopolePreconditioner | None:
    """For a near-uniform global layer of sources. None for any other arrangement."""
    size = sources.size
    depth = body.surface_radius_km(sources.latitude) - sources.radius_km
    area = _cell_areas(sources)
    if (
        area is None
        or area.max() > 4 * area.min()
        or np.ptp(depth) > 0.01 * sources.radius_km.min()
    ):
        return None
    degree = int(_RESOLVED * np.sqrt(size))
    n = np.arange(degree + 1)
    pole = magnetic_pole(data)
    turned = sources if pole is None else pole.place(sources)
    transform = plan_transform(
        eqx.tree_at(lambda points: points.radius_km, turned, np.ones(size)),
        reference_radius_km=1.0,
        exponent=np.zeros(degree + 1),
        amplitude=np.ones(degree + 1),
        tolerance=1e-4,
    )
    unit = np.sqrt((2 * n + 1) / size)
    harmonics = to_device(SourcesToGauss(transform, unit), np.float32)
    root_area = np.sqrt(_exact_quadrature(harmonics, area / area.mean()))

    # Heights above the flattened layer are taken as heights above a sphere.
    layer_km = body.surface_radius_km(data.sites.latitude) - depth.mean()
    blocks = zonal_blocks(data, weights, layer_km, degree, pole, whitening) / np.outer(unit, unit)
    blocks[0, 0, 1:] = blocks[0, 1:, 0] = 0
    by_degree = np.einsum("mnn,m->n", blocks, np.minimum(n + 1, 2)) / (2 * n + 1)
    data_floor = _floor(by_degree[-1], (by_degree[-1] / by_degree[-3]) ** 0.5, degree, size)

    excess, penalty_floor = None, 1.0
    if surface is not None:
        decay = (sources.radius_km.mean() / surface.radius_km.mean()).item() ** 2
        by_degree = surface.size * size * ((n + 1) / (2 * n + 1)) ** 2 * decay ** (n + 2)
        excess = np.maximum(by_degree - by_degree[-1], 0)
        penalty_floor = _floor(by_degree[-1], decay, degree, size)
    analysis = to_device(Chain(Scaled(root_area), harmonics), np.float32)
    return MonopolePreconditioner(
        analysis, root_area, blocks, np.array(data_floor), excess, np.array(penalty_floor)
    )


def _floor(last: float, decay: float, degree: int, size: int) -> float:
    """The mean eigenvalue of the unresolved modes, onto which all higher degrees alias."""
    n = np.arange(degree + 1, 20 * degree)
    return float(
        last * np.sum((2 * n + 1) * min(decay, 0.995) ** (n - degree)) / (size - degree**2)
    )


def _cell_areas(sources: Positions) -> Array | None:
    if sources.size < _LEAST_GLOBAL_SOURCES:
        return None
    if (rings := even_rings(sources)) is not None:
        return _areas_on_rings(sources, *rings)
    try:
        return SphericalVoronoi(sources.unit_vectors()).calculate_areas()
    except (ValueError, QhullError):
        return None


def _areas_on_rings(sources: Positions, members: Array, is_real: Array) -> Array:
    """Each ring's band of latitude, shared out. A Voronoi diagram would take far longer."""
    latitude = np.radians(sources.latitude[members[:, 0]])
    edges = np.concatenate([[-1], np.sin((latitude[1:] + latitude[:-1]) / 2), [1]])
    sizes, area = is_real.sum(axis=1), np.empty(sources.size)
    area[members[is_real]] = np.repeat(2 * np.pi * np.diff(edges) / sizes, sizes)
    return area


def _exact_quadrature(harmonics: SourcesToGauss, area: Array) -> Array:
    """Adjust the areas to integrate the harmonics exactly, so that low degrees do not leak."""

    def moments(values: Array) -> Array:
        return np.array(apply(harmonics, values.astype(np.float32)), float)

    def spread(coefficients: Array) -> Array:
        shaped = coefficients.reshape(error.shape).astype(np.float32)
        return np.asarray(apply_adjoint(harmonics, shaped), float)

    error = moments(area)
    error[0, 0, 0] = 0
    overlaps = LinearOperator((error.size,) * 2, lambda c: moments(spread(c)).ravel(), dtype=float)
    return np.maximum(area - spread(cg(overlaps, error.ravel(), rtol=1e-3, maxiter=6)[0]), area / 2)
