"""A few compact sources, under and beside a survey, that explain its broad anomalies.

The reduced field at a point depends on the field far toward the equator, so a survey's edges cut
off part of what it needs. A prior that is the same everywhere then misplaces the broad anomalies.
Here each source has its own variance, which the mean anomalies of about a thousand cells make most
likely (MacKay 1992; Tipping 2001). Few sources are left, and they also say what lies outside.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy.linalg import solve_triangular
from scipy.spatial import KDTree

from jaxmag.arrays import Array, einsum, total
from jaxmag.bases.multipoles.direct import pair_fields
from jaxmag.compiling import compiled
from jaxmag.geometry.lattice import cells_of, keys_at, widened
from jaxmag.geometry.stations import lowest_in_cells, smooth_heights
from jaxmag.maps.pole.setting import Nodes, RockDipoles, Setting
from jaxmag.scattering import added_at

#: The usual number of cells. The time grows as its cube.
CELLS = 900
# A cell's mean is integrated over this many parts along each side.
_PARTS = 4
# Each layer is this many times as deep as the last. With 2, a source between them is not compact.
_LAYER_RATIO = 2**0.5
# A layer's depth over the spacing of its sources. With less, those outside are misplaced.
_DENSITY = 2.0
# Sources further outside than this many of their depths make next to no field inside.
_MARGIN = 1.5
# The deepest layer lies at this share of the survey's diagonal,
_DEEPEST_SHARE = 0.5
# but no deeper than this, so that it stays well inside the planet.
_DEEPEST_KM = 1500.0
# A source lies at least this share of its depth below any cell beside it.
_LEAST_CLEARANCE = 0.6
# The variances are estimated anew this many times. More gain next to nothing.
_ROUNDS = 6
# Each round goes this many times as far as MacKay's rule does, which saves a quarter of them.
_OVERSHOOT = 1.3
# Sources within about this share of their depth pool their evidence, which steadies the estimates.
_POOLED_DEPTHS = 0.25
# Further neighbours than so many have next to no weight in that.
_POOLED_NEIGHBOURS = 24
# The noise of the means is pooled over about this many cells to each side.
_POOLED_CELLS = 1.5
# It starts at this share of the means' rms, which leaves the first rounds free to move sources.
_FIRST_NOISE = 0.02
# It stays above this share, which is about the error of the means' integrals.
_LEAST_NOISE = 0.004
# The first variance counts as this much evidence, so that unseen sources keep some of it.
_PRIOR_EVIDENCE = 1e-5
# The prior spreads each body over its neighbours, so error bars from it are too wide, and more so
# if the bodies are few. That shows in the sureness: the typical share of a source's variance that
# the means explain. Each pair is a sureness, and the share of the prior's rms with which about 95%
# of simulated errors lay in their intervals. The first is for hundreds of overlapping bodies,
_WHEN_CROWDED = (0.22, 0.95)
# and the second for some tens.
_WHEN_SPARSE = (0.28, 0.5)


class BroadSources(eqx.Module):
    """The `dipoles` are scaled so that their parameters have a prior variance of 1.

    `cell` has each node's cell, and `counts` their sizes. `design` [cell, parameter] gives the
    cells' means, and `whitening` takes those to independent values with a variance of 1.
    Simulated sources have the `simulated_share` of the prior's rms.
    """

    dipoles: RockDipoles
    cell: Array
    counts: Array
    design: Array
    whitening: Array
    simulated_share: Array
    cell_km: float = eqx.field(static=True)

    @classmethod
    def fitted(cls, setting: Setting, nodes: Nodes, anomaly: Array, cells: int) -> "BroadSources":
        """Choose the sources and their variances for this total-field anomaly at the nodes."""
        size = _cell_size(nodes, cells)
        parts = _Parts.of(nodes, size)
        flat, depths = _source_places(nodes, size)
        dipoles = setting.dipoles(flat, depths**3)
        counts = np.bincount(parts.cell)
        means = np.bincount(parts.cell, anomaly) / counts
        centres = np.einsum("cp,cpa->ca", parts.weights, parts.places)
        pools = (
            _Pools.of(np.column_stack([flat[:, :2], depths]), _POOLED_DEPTHS * depths),
            _Pools.of(centres, np.full(len(centres), _POOLED_CELLS * size)),
        )
        is_damped = bool(np.any(dipoles.unreduced))
        design = _design(parts.places, parts.core, parts.weights, dipoles, is_damped)
        rms, design, whitening, share = _likeliest(design, means, *pools)
        return cls(
            dipoles.scaled(np.asarray(rms)), parts.cell, counts, design, whitening, share, size
        )

    def parameters(self, anomaly: Array) -> Array:
        """The likeliest, as [source, 2], for an anomaly at the nodes. They are linear in it."""
        means = added_at(len(self.counts), self.cell, anomaly) / self.counts
        found = einsum("cp,c->p", self.design, _multipliers(self.whitening, means))
        found = found.reshape(-1, len(self.dipoles.places)).T
        return jnp.pad(found, ((0, 0), (0, 2 - found.shape[1])))


def _cell_size(nodes: Nodes, most: int) -> float:
    """The least with which the nodes fill at most so many cells."""
    size = 2 * float(nodes.spacings.min())
    while (count := len(pd.unique(keys_at(nodes.flat, 0, size)))) > most:
        size *= max((count / most) ** 0.5, 1.02)
    return size


class _Parts(NamedTuple):
    """Each node's `cell`, and the means [cell, part] of the nodes in each part of a cell."""

    cell: Array
    places: Array
    core: Array
    weights: Array

    @classmethod
    def of(cls, nodes: Nodes, size: float) -> "_Parts":
        cell = pd.factorize(keys_at(nodes.flat, 0, size))[0]
        column, row = np.minimum(nodes.flat[:, :2] / size % 1 * _PARTS, _PARTS - 1).astype(int).T
        part, shape = (cell * _PARTS + row) * _PARTS + column, (cell.max() + 1, _PARTS**2)

        def summed(values: Array | None) -> Array:
            return np.bincount(part, values, np.prod(shape)).reshape(shape)

        counts, columns = summed(None), np.hstack([nodes.places, nodes.core]).T
        means = np.stack([summed(values) / np.maximum(counts, 1) for values in columns], axis=2)
        # An empty part has no weight, but must not lie on a source.
        fullest = means[np.arange(len(means)), counts.argmax(axis=1), None]
        means = np.where(counts[..., None] > 0, means, fullest)
        return cls(cell, means[..., :3], means[..., 3:], counts / counts.sum(axis=1)[:, None])


def _source_places(nodes: Nodes, size: float) -> tuple[Array, Array]:
    """The places [source, 3] of layers from one cell deep, and each source's depth."""
    kept = lowest_in_cells(nodes.flat, size / 2)
    lowest, tree = nodes.flat[kept], KDTree(nodes.flat[kept, :2])
    deepest = min(_DEEPEST_SHARE * np.hypot(*np.ptp(lowest[:, :2], axis=0)), _DEEPEST_KM)
    count, layers = 1 + int(np.log(max(deepest / size, 2)) / np.log(_LAYER_RATIO)), []
    for depth in size * _LAYER_RATIO ** np.arange(count):
        spacing, reach = depth / _DENSITY, np.full(len(lowest), round(_MARGIN * _DENSITY))
        places = (cells_of(widened(keys_at(lowest, 0, spacing), reach)) + 0.5) * spacing
        # Where the nodes are sparse, they would not see all of a shallow source.
        places = places[depth >= 2 * nodes.spacings[kept][tree.query(places)[1]] * (1 - 1e-9)]
        if not len(places):
            continue
        followed = lowest[lowest_in_cells(lowest, depth)]
        beside = KDTree(followed[:, :2]).query(places, np.arange(1, min(4, len(followed)) + 1))[1]
        heights = np.minimum(
            smooth_heights(followed, places) - depth,
            followed[beside, 2].min(axis=1) - _LEAST_CLEARANCE * depth,
        )
        layers.append(np.column_stack([places, heights, np.full(len(places), depth)]))
    table = np.vstack(layers)
    return table[:, :3], table[:, 3]


class _Pools(NamedTuple):
    """Each place's nearest others [place, neighbour], and their Gaussian weights."""

    neighbours: Array
    weights: Array

    @classmethod
    def of(cls, places: Array, widths: Array) -> "_Pools":
        ranks = np.arange(1, min(_POOLED_NEIGHBOURS, len(places)) + 1)
        distances, neighbours = KDTree(places).query(places, ranks)
        return cls(neighbours, np.exp(-((distances / widths[:, None]) ** 2) / 2))

    def sums(self, values: Array) -> Array:
        return jnp.sum(self.weights * values[self.neighbours], axis=1)


@compiled
def _design(
    places: Array, core: Array, weights: Array, dipoles: RockDipoles, is_damped: bool
) -> Array:
    """The cells' mean anomalies, as [cell, parameter of a source, source]."""

    def of_cell(places: Array, core: Array, weights: Array) -> Array:
        def of_moments(moments: Array) -> Array:
            fields = pair_fields(places, dipoles.places, moments)
            anomalies = total(field * core[:, axis, None] for axis, field in enumerate(fields))
            return einsum("p,ps->s", weights, anomalies)

        return jnp.stack(
            [of_moments(m) for m in (dipoles.along, dipoles.unreduced)[: 1 + is_damped]]
        )

    return jax.lax.map(lambda cell: of_cell(*cell), (places, core, weights))


@compiled
def _likeliest(
    design: Array, means: Array, of_sources: _Pools, of_cells: _Pools
) -> tuple[Array, ...]:
    """The sources' rms, and the `design`, `whitening` and `simulated_share` of `BroadSources`."""
    count, power = len(means), jnp.mean(means**2) + 1e-100
    first = power * count / jnp.sum(design**2)

    def scaled(variances: Array) -> Array:
        return (design * jnp.sqrt(variances)[None, None]).reshape(count, -1)

    def improved(state: Any, _: None) -> tuple[Any, None]:
        """The next variances and noise, these variances, their whitening, and their sureness."""
        variances, noise = state[:2]
        columns = scaled(variances)
        root = jnp.linalg.cholesky(einsum("ip,jp->ij", columns, columns) + jnp.diag(noise))
        whitening = solve_triangular(root, jnp.eye(count), lower=True)
        multipliers = _multipliers(whitening, means)

        # A variance is scaled by its estimate's square over the square that the prior expects. The
        # second needs few digits, and float32 halves its time.
        unit = jnp.sqrt(power)
        rounded = (part.astype(np.float32) for part in (whitening * unit, columns / unit))
        squares = (
            einsum("cp,c->p", columns, multipliers) ** 2,
            jnp.sum(einsum("ij,jp->ip", *rounded) ** 2, axis=0),
        )
        seen, expected = (part.reshape(design.shape[1:]).sum(axis=0) for part in squares)
        following = of_sources.sums(variances * seen) + _PRIOR_EVIDENCE * first
        following /= of_sources.sums(expected) + _PRIOR_EVIDENCE
        following *= (following / variances) ** (_OVERSHOOT - 1)

        sureness = jnp.sum(expected**2, dtype=float) / jnp.sum(expected)

        seen, expected = noise * multipliers**2, noise * jnp.sum(whitening**2, axis=0)
        noise = of_cells.sums(noise * seen) / of_cells.sums(expected)
        noise = jnp.maximum(noise, _LEAST_NOISE**2 * power)
        return (following, noise, variances, whitening, sureness), None

    variances, noise = jnp.full(design.shape[2], first), jnp.full(count, _FIRST_NOISE**2 * power)
    start = (variances, noise, variances, jnp.eye(count), jnp.zeros(()))
    variances, whitening, sureness = jax.lax.scan(improved, start, length=_ROUNDS + 1)[0][2:]
    share = jnp.interp(sureness, *np.transpose([_WHEN_CROWDED, _WHEN_SPARSE]))
    return jnp.sqrt(variances), scaled(variances), whitening, share


def _multipliers(whitening: Array, means: Array) -> Array:
    """The inverse of the means' covariance, times them."""
    return einsum("ij,i->j", whitening, einsum("ij,j->i", whitening, means))
