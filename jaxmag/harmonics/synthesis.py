"""Exact harmonic sums at points and on grids, differentiable in every argument."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmag.arrays import Array, einsum, sum_blocks
from jaxmag.compiling import jit
from jaxmag.geometry.positions import Positions
from jaxmag.harmonics.gradient import cartesian_expansions, ladder_factors, valid_terms
from jaxmag.harmonics.legendre import scan_harmonics
from jaxmag.harmonics.solid_sums import points_per_block, solid_sums


def cartesian_field(
    coefficients: Array, directions: Array, ratio: Array, native: str | None = None
) -> Array:
    """B as [point, ..., xyz] of models [..., 2, n, m], at unit vectors and radii a / ratio."""
    expansions = jax.vmap(cartesian_expansions)(coefficients.reshape(-1, *coefficients.shape[-3:]))
    sums = solid_sums(expansions.reshape(-1, *expansions.shape[2:]), directions, ratio, native)
    return (sums * ratio[:, None]).reshape(len(ratio), *coefficients.shape[:-3], 3)


@partial(jit, static_argnames="native")
def field_at_points(
    coefficients: Array, reference_radius_km: float, points: Positions, native: str | None = None
) -> Array:
    """(B_r, B_theta, B_phi) at flat `points`, from Gauss coefficients [2, n, m].

    `native` is an instruction set, or None for the JAX code.
    """
    ratio = reference_radius_km / points.radius_km
    return points.to_local(cartesian_field(coefficients, points.unit_vectors(), ratio, native))


@jit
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


@partial(jit, static_argnames="degree")
def harmonic_moments(values: Array, directions: Array, ratio: Array, degree: int) -> Array:
    """The sum over points of values ratio^n P(n, m) (cos, sin)(m phi), as [2, n, m]."""

    def block(values: Array, directions: Array, ratio: Array) -> Array:
        def project(_: None, harmonics: Array, __: None) -> tuple[None, Array]:
            return None, einsum("smp,p->sm", harmonics, values)

        return scan_harmonics(directions, ratio, degree, project, None, None)[1]

    moments = sum_blocks(block, points_per_block(degree), values, directions, ratio)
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
