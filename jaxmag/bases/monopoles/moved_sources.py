"""The monopoles' fast operator for sources at other depths, from the plan that it has.

A source whose radius is exp(u) times the planned one has exp((n + 2) u) times the coefficients of
degree n. The part of u that all sources share is therefore exact. The rest is small, and goes into
a Taylor series, each of whose terms takes one more pass of the planned transform.
"""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxmag.arrays import Array, is_traced, namespace, refusing_derivatives, total, with_fields
from jaxmag.bases.basis import REACH_IN_RADIANS
from jaxmag.bases.monopoles.fast import SeriesAndNeighbours, SourcesToGauss, missed_field
from jaxmag.errors import InputError
from jaxmag.geometry.positions import Positions

# Waves of more than this many radians to the height above the sources fade to a thousandth.
_RADIANS_PER_HEIGHT = 7.0
# So one source or site may move by this share of that height, which is about 2%.
UNEVEN_REACH = REACH_IN_RADIANS / _RADIANS_PER_HEIGHT
# All the sources together may rise by this share. The series is cut off for the planned depth, and
# its error is then 2.5 times as large. It only shrinks as they sink.
_RISE = 0.1
# The terms of the Taylor series. With these it is as exact as the interpolation between sites.
_TERMS = 3
# Directions that differ by less than this many degrees differ only by rounding.
_SAME_DEGREES = 1e-9


class _MovedSourcesToGauss(eqx.Module):
    """The sum over terms of `by_degree` times the planned result for `by_source` amplitudes."""

    planned: SourcesToGauss
    by_source: Array
    by_degree: Array

    def mv(self, amplitudes: Array) -> Array:
        terms = zip(self.by_source, self.by_degree[:, None, :, None], strict=True)
        return total(degree * self.planned.mv(source * amplitudes) for source, degree in terms)

    def rmv(self, coefficients: Array) -> Array:
        terms = zip(self.by_source, self.by_degree[:, None, :, None], strict=True)
        return total(source * self.planned.rmv(degree * coefficients) for source, degree in terms)


def is_within_reach(planned: Positions, moved: Positions, height_km: float) -> Array:
    """For points that are at least so high above the planned sources."""
    # The adapted operator ignores the directions, which would give them a derivative of zero.
    latitude, longitude = refusing_derivatives(
        (moved.latitude, moved.longitude),
        'On the fast path the sources move only up and down. Use method="direct" or "dense".',
    )
    xp, (shared, uneven) = namespace(moved), _logs(planned, moved.radius_km)
    sideways = xp.abs(latitude - planned.latitude) + xp.abs(longitude - planned.longitude)
    unit = height_km / planned.radius_km.max()
    is_within = (sideways.max() < _SAME_DEGREES) & (shared <= _RISE * unit)
    is_within &= xp.abs(uneven).max() <= UNEVEN_REACH * unit
    if not is_traced(is_within) and not is_within:
        raise InputError(
            f"On the fast path the sources may sink together, or rise by {_RISE * height_km:.3g} "
            f"km, and each may depart from that by {UNEVEN_REACH * height_km:.3g} km. They cannot "
            'move sideways. Plan an Inversion for the new basis, or one with method="direct".'
        )
    return is_within


def adapted(operators: Any, planned: Positions, radius_km: Array, is_rough: bool) -> Any:
    """A pytree of operators, for these radii. Rough ones take only the move that all share."""
    shared, uneven = _logs(planned, radius_km)

    def is_part(node: Any) -> bool:
        return isinstance(node, SourcesToGauss | SeriesAndNeighbours)

    def moved(node: Any) -> Any:
        if not is_part(node):
            return node
        dtype = node.taper.dtype
        if isinstance(node, SeriesAndNeighbours):
            series, near = jax.tree.map(moved, node.first, is_leaf=is_part), node.second
            sources = with_fields(planned, radius_km=radius_km).cartesian()
            return replace(node, first=series, second=_moved_neighbours(node, near, sources))
        exponent, powers = np.arange(len(node.taper)) + 2.0, range(1 if is_rough else _TERMS)
        by_degree = jnp.stack([jnp.exp(exponent * shared) * exponent**k for k in powers])
        by_source = jnp.stack([uneven**k / np.prod(range(1, k + 1)) for k in powers])
        return _MovedSourcesToGauss(node, by_source.astype(dtype), by_degree.astype(dtype))

    return jax.tree.map(moved, operators, is_leaf=is_part)


def _moved_neighbours(parts: SeriesAndNeighbours, near: Any, sources: Array) -> Any:
    """The same neighbours serve at any depth, since the taper alone sets their range."""
    neighbours = near.neighbours if hasattr(near, "neighbours") else near.index
    points, taper = jax.tree.map(lambda a: a.astype(float), (parts.points, parts.taper))
    entries = missed_field(sources, points, neighbours, taper, near.entries.shape[1])
    return with_fields(near, entries=entries.reshape(near.entries.shape).astype(parts.taper.dtype))


def _logs(planned: Positions, radius_km: Array) -> tuple[Array, Array]:
    """The logarithm of the radii over the planned ones: its mean, and the rest by source."""
    logs = namespace(radius_km).log(radius_km / planned.radius_km)
    return logs.mean(), logs - logs.mean()
