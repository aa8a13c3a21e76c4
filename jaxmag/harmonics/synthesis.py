"""Exact harmonic sums at points and on grids, differentiable in every argument."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmag.arrays import Array, einsum, map_blocks, product, sum_blocks
from jaxmag.geometry.positions import Positions
from jaxmag.harmonics.gradient import cartesian_expansions, ladder_factors, valid_terms
from jaxmag.harmonics.legendre import scan_harmonics
from jaxmag.memory import block_size


def _points_per_block(degree: int) -> int:
    return block_size(128 * (degree + 2))


def cartesian_field(coefficients: Array, directions: Array, ratio: Array) -> Array:
    """B as [point, ..., xyz] of models [..., 2, n, m], at unit vectors and radii a / ratio."""
    models = coefficients.reshape(-1, *coefficients.shape[-3:])
    expansions = jnp.moveaxis(jax.vmap(cartesian_expansions)(models), 3, 0)
    expansions = expansions.reshape(len(expansions), 3 * len(models), -1)

    def add(total: Array, harmonics: Array, expansion: Array) -> tuple[Array, None]:
        return total + product(expansion, harmonics.reshape(-1, len(ratio))), None

    start = jnp.zeros((3 * len(models), len(ratio)), ratio.dtype)
    total, _ = scan_harmonics(directions, ratio, len(expansions) - 1, add, start, expansions)
    return (total.T * ratio[:, None]).reshape(len(ratio), *coefficients.shape[:-3], 3)


@jax.jit
def field_at_points(coefficients: Array, reference_radius_km: float, points: Positions) -> Array:
    """(B_r, B_theta, B_phi) at flat `points`, from Gauss coefficients [2, n, m]."""
    field = map_blocks(
        partial(cartesian_field, coefficients),
        _points_per_block(coefficients.shape[1]),
        points.unit_vectors(),
        reference_radius_km / points.radius_km,
    )
    return points.to_local(field)


@jax.jit
def field_on_grid(
    coefficients: Array, reference_radius_km: float, meridian: Positions, longitude: Array
) -> Array:
    """The field as [latitude, longitude, 3], where `meridian` has the rows at longitude 0."""
    expansions = jnp.moveaxis(cartesian_expansions(coefficients), 2, 0)
    size = len(expansions)
    ratio = reference_radius_km / meridian.radius_km

    def add(total: Array, harmonics: Array, expansion: Array) -> tuple[Array, None]:
        return total + expansion[..., None] * harmonics[None, :1], None

    start = jnp.zeros((3, 2, size, meridian.size))
    fourier, _ = scan_harmonics(meridian.unit_vectors(), ratio, size - 1, add, start, expansions)
    angle = jnp.outer(jnp.arange(size, dtype=float), jnp.radians(longitude))
    field = einsum("ismp,sml->pli", fourier, jnp.stack([jnp.cos(angle), jnp.sin(angle)]))
    nodes = Positions(latitude=meridian.latitude[:, None], longitude=longitude[None], radius_km=1)
    return nodes.to_local(field * ratio[:, None, None])


@partial(jax.jit, static_argnames="degree")
def harmonic_moments(values: Array, directions: Array, ratio: Array, degree: int) -> Array:
    """The sum over points of values ratio^n P(n, m) (cos, sin)(m phi), as [2, n, m]."""

    def block(values: Array, directions: Array, ratio: Array) -> Array:
        def project(_: None, harmonics: Array, __: None) -> tuple[None, Array]:
            return None, einsum("smp,p->sm", harmonics, values)

        return scan_harmonics(directions, ratio, degree, project, None, None)[1]

    moments = sum_blocks(block, _points_per_block(degree), values, directions, ratio)
    return jnp.swapaxes(moments, 0, 1)


def design_rows(points: Positions, along: Array, reference_radius_km: float, degree: int) -> Array:
    """The field along local vectors `along` for each unit coefficient, as [n, g or h, m, point]."""
    ratio = reference_radius_km / points.radius_km
    x, y, z = (points.to_cartesian(along) * ratio[:, None]).T[:, None, None, :]
    tables = (ladder_factors(degree), valid_terms(degree))
    # Degree n of the potential appears in the scan at degree n + 1.
    factors = [
        jnp.asarray(np.pad(table.swapaxes(0, 1), ((1, 0), (0, 0), (0, 0))), x.dtype)
        for table in tables
    ]

    def rows(_: None, harmonics: Array, factor: Any) -> tuple[None, Array]:
        same, up, down = factor[0][:, None, :, None]
        above = up * harmonics[:, 1:]
        below = down * jnp.pad(harmonics[:, :-2], ((0, 0), (1, 0), (0, 0)))
        both = above + below
        turned = jnp.stack([both[1], -both[0]])
        along = z * same * harmonics[:, :-1] + x * (above - below) + y * turned
        return None, along * factor[1][..., None]

    directions = points.unit_vectors()
    return scan_harmonics(directions, ratio, degree + 1, rows, None, factors)[1][1:]
