"""The normal matrix of Gauss coefficients, averaged over longitude: one block for each order."""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxmag.arrays import Array, product, sum_blocks
from jaxmag.geometry.positions import Positions
from jaxmag.harmonics.synthesis import design_rows
from jaxmag.inversion.sampling import sample_rows
from jaxmag.memory import block_size
from jaxmag.observations.data import Observations

_ROWS_PER_DEGREE = 20


def zonal_blocks(data: Observations, weights: Array, radius_km: Array, degree: int) -> Array:
    """Blocks [m, n, n'] from a sample of the data. g and h share them.

    `radius_km` is the reference radius, one for all sites or one for each.
    """
    count = _ROWS_PER_DEGREE * max(degree, 50) * data.records // data.size
    drawn, scale = sample_rows(data, weights, count, degree, zonal=True)
    is_drawn = np.zeros(data.size, bool)
    is_drawn[drawn] = True
    sites = eqx.tree_at(lambda p: p.radius_km, data.sites, data.sites.radius_km / radius_km)
    sample = data.updated(sites=sites).select(is_drawn)
    rows = sample.rows()
    ends = [
        np.column_stack([*jax.tree.leaves(sample.sites[site]), along])
        for site, along in zip(rows.site, rows.along, strict=True)
    ]
    return _blocks(weights[drawn] * scale, np.stack(ends, axis=1), degree)


@partial(jax.jit, static_argnames="degree")
def _blocks(weights: Array, ends: Array, degree: int) -> Array:
    def block(weights: Array, ends: Array) -> Array:
        flat = jnp.swapaxes(ends, 0, 1).reshape(-1, 6)
        points = Positions(latitude=flat[:, 0], longitude=flat[:, 1], radius_km=flat[:, 2])
        rows = design_rows(points, flat[:, 3:], 1.0, degree)
        rows = sum(jnp.split(rows, ends.shape[1], axis=-1)) * jnp.sqrt(weights)[None, None, None]
        rows = rows.transpose(2, 0, 1, 3).reshape(degree + 1, degree + 1, -1)
        return product(rows, jnp.swapaxes(rows, 1, 2))

    size = max(64, block_size(4 * degree**2))
    # Turning a row in longitude shares its weight equally between g and h.
    return sum_blocks(block, size, weights, ends) * np.where(np.arange(degree + 1), 0.5, 1)[:, None, None]


def apply_blocks(blocks: Array, coefficients: Array) -> Array:
    """Multiply coefficients [g or h, n, m] by blocks [m, n, n']."""
    return product(coefficients.transpose(2, 0, 1), blocks).transpose(1, 2, 0)
