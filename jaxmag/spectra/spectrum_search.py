"""The least-squares fit of log spectra (eq. 28), for any number of spectra in one compiled call.

The log of the expected spectrum is linear in log magnetization and in gamma, and its dependence
on thickness is a short Chebyshev series. Each spectrum is therefore projected once on a few
functions of degree, and the search that follows is over thickness alone and costs next to nothing.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from numpy.polynomial import chebyshev

from jaxmag.arrays import Array, chebyshev_sum, einsum
from jaxmag.compiling import jit
from jaxmag.spectra.statistical import StatisticalCrust, degree_factor, depth_factor

# The misfit is first scanned at this many thicknesses. With too few, the scan could step over a
# narrow minimum.
_COARSE_NODES = 48
# Newton steps then refine the best thickness. They start close to it, so few are needed, and a
# fixed count lets all the spectra run in one compiled call.
_DESCENT_STEPS = 10


class _Reduced(NamedTuple):
    """In an orthonormal basis of functions of degree. `bounds` is [3, low or high]."""

    offset: Array
    basis: Array
    level: Array
    slope: Array
    series: Array
    bounds: Array


def best_parameters(
    degrees: Array, powers: Array, bounds: Array, radius_km: float, exact_near: float | None
) -> Array:
    """[spectrum, (magnetization, thickness, gamma)] within `bounds`, for powers [spectrum, degree].

    Eq. 22 is not quite log-linear in gamma, so it is linearised at gamma = `exact_near`.
    """
    is_exact, gamma = exact_near is not None, exact_near or 0.0
    lower, upper = (
        np.log(degree_factor(degrees, gamma + step, is_exact)) for step in (-0.01, 0.01)
    )
    slope = (upper - lower) / 0.02
    thin = StatisticalCrust(1.0, 1e-9, gamma, reference_radius_km=radius_km)
    offset = np.log(1e18 * thin.spectrum(degrees, exact=is_exact)) - gamma * slope

    terms = 16 + int(degrees.max() * np.ptp(bounds[1]) / radius_km)
    places = chebyshev.chebpts1(terms)
    thickness = bounds[1].mean() + places[:, None] * np.ptp(bounds[1]) / 2
    series = chebyshev.chebfit(
        places, 2 * np.log(depth_factor(degrees, thickness, radius_km)), terms - 1
    )
    level = np.full(len(degrees), 2.0)
    _, singular, basis = np.linalg.svd(np.vstack([level, slope, series]), full_matrices=False)
    basis = basis[singular > 1e-11 * singular[0]].T
    reduced = _Reduced(offset, basis, level @ basis, slope @ basis, series @ basis, bounds)
    return np.asarray(_search_all(reduced, powers))


@jit
def _search_all(reduced: _Reduced, powers: Array) -> Array:
    projected = einsum("sn,nk->sk", jnp.log(powers) - reduced.offset[None], reduced.basis)
    return jax.vmap(_search, (None, 0))(reduced, projected)


def _profile(reduced: _Reduced, observed: Array, thickness: Array) -> tuple[Array, Array]:
    """The least misfit at this thickness, and the parameters that give it."""
    magnetization, (thinnest, thickest), gamma = reduced.bounds
    place = (2 * thickness - thinnest - thickest) / jnp.maximum(thickest - thinnest, 1e-12)
    rest = observed - chebyshev_sum(reduced.series, place) - jnp.log(thickness) * reduced.level

    # The least of a quadratic over a box: alternate from the free minimum's clipped gamma.
    level, slope, limits = reduced.level, reduced.slope, jnp.log(magnetization)
    tilt = slope - level * (slope @ level) / (level @ level)
    exponent = jnp.clip(rest @ tilt / (tilt @ tilt), *gamma)
    size = jnp.clip((rest - exponent * slope) @ level / (level @ level), *limits)
    exponent = jnp.clip((rest - size * level) @ slope / (slope @ slope), *gamma)
    misfit = jnp.sum((rest - size * level - exponent * slope) ** 2)
    return misfit, jnp.stack([jnp.exp(size), thickness, exponent])


def _search(reduced: _Reduced, observed: Array) -> Array:
    def misfit(thickness: Array) -> Array:
        return _profile(reduced, observed, thickness)[0]

    thinnest, thickest = reduced.bounds[1]
    nodes = thinnest + (thickest - thinnest) * np.linspace(0, 1, _COARSE_NODES) ** 2
    coarse = jax.vmap(misfit)(nodes)
    # A thick, weak crust with a flat susceptibility spectrum can mimic the answer, and then the
    # misfit falls again toward the bound. A minimum inside the bounds is preferred to that.
    is_dip = jnp.pad((coarse[1:-1] < coarse[:-2]) & (coarse[1:-1] <= coarse[2:]), 1)
    best = jnp.argmin(jnp.where(is_dip | ~is_dip.any(), coarse, jnp.inf))
    bracket = nodes[jnp.maximum(best - 1, 0)], nodes[jnp.minimum(best + 1, _COARSE_NODES - 1)]
    optimiser = optax.sgd(1.0)

    def descend(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        thickness, memory = state
        gradient, curvature = jax.jvp(jax.jacfwd(misfit), (thickness,), (1.0,))
        # Scaling by the curvature makes a learning rate of 1 right for every spectrum.
        update, memory = optimiser.update(gradient / (jnp.abs(curvature) + 1e-30), memory)
        return optax.projections.projection_box(
            optax.apply_updates(thickness, update), *bracket
        ), memory

    start = (nodes[best], optimiser.init(nodes[best]))
    return _profile(reduced, observed, jax.lax.fori_loop(0, _DESCENT_STEPS, descend, start)[0])[1]
