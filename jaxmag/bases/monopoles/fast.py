"""The fast operator of monopoles: from sources to Gauss coefficients, and from those to points.

With a the reference radius, sources of amplitude q_k at radius r_k have the coefficients

    (g, h)(n, m) = sum over k of q_k (r_k / a)^(n + 2) P(n, m)(cos theta_k) (cos, sin)(m phi_k)

(Kother et al. 2015, eqs 5 and 6). High above the sources the series can simply be cut off. Closer
in, it is tapered off smoothly. What it then misses is local, and is summed over near neighbours.
"""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from scipy.spatial import KDTree
from scipy.special import i0

from jaxmag.arrays import Array, Scalar, map_blocks, require_concrete, scan, total, with_fields
from jaxmag.bases.monopoles.kernel import monopole_field
from jaxmag.compiling import jit
from jaxmag.geometry.positions import Positions
from jaxmag.harmonics.accuracy import check_tolerance, truncation_degree
from jaxmag.harmonics.fast_field import FastField
from jaxmag.harmonics.transform import Transform, plan_transform
from jaxmag.memory import block_size, require_device_memory
from jaxmag.native.library import instruction_set
from jaxmag.native.linear import storage_type
from jaxmag.native.sparse import SparseRows
from jaxmag.scattering import added_at
from jaxmag.solvers.operators import Chain, InPrecision, Interleaved, LinearOperator, Sum

# Past this degree, tapering and summing neighbours is cheaper than a longer expansion.
_LONGEST_EXPANSION = 400


class SourcesToGauss(eqx.Module):
    """Kother et al. 2015, eqs 5 and 6, each degree times `taper`, by the adjoint transform."""

    transform: Transform
    taper: Array

    def mv(self, amplitudes: Array) -> Array:
        return self.transform.rmv(amplitudes[:, None])[0] * self.taper[None, :, None]

    def rmv(self, coefficients: Array) -> Array:
        return self.transform.mv((coefficients * self.taper[None, :, None])[None])[:, 0]


class NearField(eqx.Module):
    """A sparse matrix with `entries` [point, component, neighbour]."""

    neighbours: Array
    entries: Array
    sources: int = eqx.field(static=True)

    def mv(self, amplitudes: Array) -> Array:
        near = jnp.asarray(amplitudes).at[self.neighbours].get(mode="promise_in_bounds")
        return jnp.sum(self.entries * near[:, None], axis=-1)

    def rmv(self, field: Array) -> Array:
        near = total(self.entries[:, i] * field[:, i, None] for i in range(field.shape[1]))
        return added_at(self.sources, self.neighbours, near)


class SeriesAndNeighbours(Sum):
    """A tapered series, and what it misses at the `points`, which are kept to move the sources."""

    points: Positions
    taper: Array


def fast_operator(
    sources: Positions, points: Positions, tolerance: float, *, radial: bool
) -> LinearOperator:
    """The monopoles' field at points above them, to a relative rms `tolerance`."""
    require_concrete("The fast operator", 'Use method="direct".', sources, points)
    check_tolerance(tolerance)
    top = float(sources.radius_km.max())
    reach = -np.log(0.5 * tolerance) + 2
    longest = _LONGEST_EXPANSION
    if radial and points.size <= 2 * sources.size:
        # With so few points, as for a penalty, the neighbours cost less than the degrees.
        longest = int(np.clip(3 * np.sqrt(sources.size), 120, longest))
    is_far = np.log(points.radius_km / top) * longest > reach

    def far(points: Positions) -> LinearOperator:
        amplitude = _white_amplitude(top / points.radius_km.min(), 2 * _LONGEST_EXPANSION)
        taper = np.ones(truncation_degree(amplitude, 0.5 * tolerance) + 1)
        return _expansion(sources, points, taper, tolerance, radial)

    if is_far.all():
        return far(points)
    if not is_far.any():
        return _split(sources, points, tolerance, radial)
    parts = (far(points[is_far]), _split(sources, points[~is_far], tolerance, radial))
    return Interleaved(parts, (np.flatnonzero(is_far), np.flatnonzero(~is_far)))


def surface_harmonics(sources: Positions, ground_km: Array) -> LinearOperator | None:
    """An operator to harmonics, scaled so that their norm is the rms B_r at the ground.

    Returns None if that would take too high a degree.
    """
    ratio = sources.radius_km / ground_km
    amplitude = _white_amplitude(min(ratio.max(), 1.0), 2 * _LONGEST_EXPANSION)
    # The finest patterns that the sources can make are the last to converge.
    degree = max(truncation_degree(amplitude, 0.1), int(1.3 * np.sqrt(sources.size)))
    if degree > _LONGEST_EXPANSION:
        return None
    n = np.arange(degree + 1)
    transform = plan_transform(
        with_fields(sources, radius_km=ratio),
        reference_radius_km=1.0,
        exponent=n + 2.0,
        amplitude=np.sqrt(n + 1),
        tolerance=1e-3,
    )
    return InPrecision(SourcesToGauss(transform, (n + 1) / np.sqrt(2 * n + 1)), np.float32)


def _white_amplitude(ratio: Scalar, degree: int) -> Array:
    """The rms field by degree of uncorrelated sources, at `ratio` = source / point radius."""
    n = np.arange(degree + 1)
    return np.sqrt(n + 1) * ratio**n


def _expansion(
    sources: Positions, points: Positions, taper: Array, tolerance: float, radial: bool
) -> LinearOperator:
    top, degree = float(sources.radius_km.max()), len(taper) - 1
    transform = plan_transform(
        sources,
        reference_radius_km=top,
        exponent=np.arange(degree + 1) + 2.0,
        amplitude=taper * _white_amplitude(top / points.radius_km.min(), degree),
        tolerance=0.5 * tolerance,
    )
    field = FastField(
        points,
        reference_radius_km=top,
        amplitude=taper * _white_amplitude(1.0, degree),
        tolerance=tolerance,
        radial=radial,
    )
    return Chain(SourcesToGauss(transform, taper), field)


def _split(sources: Positions, points: Positions, tolerance: float, radial: bool) -> LinearOperator:
    """The operator for points close to the sources: a tapered series plus near neighbours."""
    # The taper falls as the integral of a Kaiser window. What it removes then dies out
    # by a factor of exp(-sharpness) within an angle of 2 sharpness / degree.
    sharpness = 0.3 - 1.17 * np.log(tolerance)
    crowding = max(1, points.size / (4 * sources.size)) ** 0.25
    degree = int(np.clip(1.2 * crowding * np.sqrt(sources.size), 3 * sharpness, _LONGEST_EXPANSION))
    window = i0(sharpness * np.sqrt(1 - np.linspace(-1, 1, degree + 1) ** 2))
    taper = np.cumsum(window[::-1])[::-1] / window.sum()

    tree, directions = KDTree(sources.unit_vectors()), points.unit_vectors()
    chord = 2 * np.sin(sharpness / degree)
    count = max(1, int(tree.query_ball_point(directions, chord, return_length=True).max()))
    components = 1 if radial else 3
    require_device_memory(
        points.size * count * (16 * components + 24),
        f"The fast operator at {points.size:,} points close to the sources",
        "Use the direct method.",
    )
    neighbours = tree.query(directions, count, workers=-1)[1].reshape(-1, count).astype(np.int32)
    entries = missed_field(sources.cartesian(), points, neighbours, taper, components)
    near: LinearOperator = NearField(neighbours, entries, sources.size)
    if name := instruction_set():
        shapes = ((sources.size,), entries.shape[:2])
        near = SparseRows(
            neighbours, np.asarray(entries, storage_type(tolerance))[..., None], shapes, name
        )
    series = _expansion(sources, points, taper, tolerance, radial)
    return SeriesAndNeighbours(series, near, points, taper)


@partial(jit, static_argnames="components")
def missed_field(
    sources: Array, points: Positions, neighbours: Array, taper: Array, components: int
) -> Array:
    """The exact field of each neighbour less its tapered Legendre series."""

    def pair(point: Array, source: Array) -> Array:
        outward, radius = point / jnp.linalg.norm(point), jnp.linalg.norm(source)
        ratio, cosine = radius / jnp.linalg.norm(point), jnp.sum(outward * source) / radius

        # Clenshaw sums of (n + 1) t^n P_n and of t^n P_n', a Gegenbauer polynomial of degree n - 1.
        def step(
            sums: tuple[Array, ...], term: tuple[Array, ...]
        ) -> tuple[tuple[Array, ...], None]:
            n, weight = term
            up, up_before, side, side_before = sums
            tilt, square = ratio * cosine, ratio**2
            up_next = (2 * n + 1) / (n + 1) * tilt * up - (n + 1) / (n + 2) * square * up_before
            low = jnp.maximum(n, 1)
            side_next = (2 * n + 1) / low * tilt * side - (n + 2) / (n + 1) * square * side_before
            return (weight * (n + 1) + up_next, up, weight + side_next, side), None

        terms = (jnp.arange(len(taper), dtype=float), taper)
        (up, _, _, side), _ = scan(step, (0 * ratio,) * 4, terms, reverse=True, unroll=2)
        series = ratio**2 * (up * outward - ratio * side * (source / radius - cosine * outward))
        return monopole_field(point, source) - series

    def block(points: Array, neighbours: Array) -> Array:
        return jax.vmap(jax.vmap(pair, (None, 0)))(points, sources[neighbours])

    missed = map_blocks(
        block, block_size(128 * neighbours.shape[1]), points.cartesian(), neighbours
    )
    return jnp.swapaxes(points[:, None].to_local(missed)[..., :components], 1, 2)
