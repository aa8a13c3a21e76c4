"""Adaptive Gauss-Legendre quadrature, for the pairs of point and tesseroid that are close.

A cell is halved along its long axes until each piece is small beside its distance from the point.
The pieces' fields are then summed with a rule of higher order.
"""

from collections.abc import Iterator
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from jaxmag.arrays import Array, einsum
from jaxmag.bases.tesseroids.kernel import FAR_ORDER, dipole_field, quadrature
from jaxmag.compiling import jit
from jaxmag.errors import InputError
from jaxmag.geometry.positions import Positions

# The coarse rule holds from this ratio of distance to cell size on. Within their limits, both it
# and the fine rule err by about 1e-4 of one piece's field.
FAR_RATIO = 5.0
# A cell wider than this many degrees is too curved for the coarse rule at any distance.
FAR_ANGLE = 5.0
# Nodes along each axis in the fine rule. More would need fewer pieces, each of them costlier.
_NEAR_ORDER = 4
# The fine rule holds from this ratio of distance to piece size on.
_NEAR_RATIO = 1.6
# It also needs a piece to be no wider than this many degrees.
_NEAR_ANGLE = 30.0
# This many halvings shrink a cell by 1e12. A point that is still too close touches the cell.
_MOST_SPLITS = 40
# Points whose near cells are found and split at once. It bounds the memory of their pieces.
_POINTS_PER_PLAN = 2048
# Pieces in each compiled call. Fewer mean more calls, and more waste work on padding.
_PIECES_PER_CALL = 2048


def _measure(cells: Array) -> tuple[Array, Array]:
    """Centres, and lengths along the three axes in km."""
    middle, extent = (cells[:, ::2] + cells[:, 1::2]) / 2, cells[:, 1::2] - cells[:, ::2]
    centres = Positions(latitude=middle[:, 1], longitude=middle[:, 0], radius_km=middle[:, 2])
    widest = np.cos(np.radians(np.clip(0, cells[:, 2], cells[:, 3])))
    arc = np.radians(cells[:, 5])
    return centres.cartesian(), extent * np.stack([arc * widest, arc, np.ones(len(cells))], axis=1)


def near_corrections(
    cells: Array, magnetisation: Array, points: Positions
) -> Iterator[tuple[Array, ...]]:
    """For near pairs: the point, the cell, and the refined field less the coarse rule's."""
    centres, lengths = _measure(cells)
    is_wide = (cells[:, [1, 3]] - cells[:, [0, 2]]).max(axis=1) > FAR_ANGLE
    reach = np.where(is_wide, 1e9, FAR_RATIO * lengths.max(axis=1)) * (lengths[:, 2] > 0)
    classes = np.ceil(np.log2(np.clip(reach, 1e-3, 1e9)))
    groups = [np.flatnonzero(classes == value) for value in np.unique(classes)]
    trees = [scipy.spatial.KDTree(centres[group]) for group in groups]
    for start in range(0, points.size, _POINTS_PER_PLAN):
        chunk = points[start : start + _POINTS_PER_PLAN]
        places, pairs = chunk.cartesian(), []
        for group, tree in zip(groups, trees, strict=True):
            found = scipy.spatial.KDTree(places).sparse_distance_matrix(
                tree, reach[group].max(), output_type="ndarray"
            )
            found = found[found["v"] < reach[group[found["j"]]]]
            pairs.append((found["i"], group[found["j"]]))
        point, cell = map(np.concatenate, zip(*pairs, strict=True))
        _refuse_inside(cells[cell], chunk[point], start + point, cell)
        field = -_piece_fields(places[point], cells[cell], magnetisation[cell], FAR_ORDER)
        pair, pieces = _subdivide(cells[cell], places[point])
        refined = _piece_fields(places[point[pair]], pieces, magnetisation[cell[pair]], _NEAR_ORDER)
        np.add.at(np.asarray(field), pair, refined)
        yield (start + point).astype(np.int32), cell.astype(np.int32), field


def _refuse_inside(cells: Array, points: Positions, point: Array, cell: Array) -> None:
    west, east, south, north, bottom, top = cells.T
    inside = ((points.longitude - west) % 360 <= east - west) | (np.abs(points.latitude) == 90)
    inside &= (south <= points.latitude) & (points.latitude <= north)
    inside &= (bottom <= points.radius_km) & (points.radius_km <= top)
    if inside.any():
        i = int(np.argmax(inside))
        raise InputError(
            f"Point {point[i]} (latitude {points.latitude[i]:g}, longitude "
            f"{points.longitude[i]:g}, "
            f"radius {points.radius_km[i]:g} km) is inside cell {cell[i]} or on its surface. "
            f"The cell's top is at {top[i]:g} km, and the field is only computed outside the cells."
        )


def _subdivide(pieces: Array, places: Array) -> tuple[Array, Array]:
    """Halve each pair's cell along its long axes until every piece is small beside its distance."""
    pair, done = np.arange(len(pieces)), [(np.zeros(0, int), pieces[:0])]
    for _ in range(_MOST_SPLITS):
        if not len(pair):
            return np.concatenate([d[0] for d in done]), np.concatenate([d[1] for d in done])
        centres, lengths = _measure(pieces)
        split = _NEAR_RATIO * lengths > np.linalg.norm(
            places[pair] - centres, axis=1, keepdims=True
        )
        split[:, :2] |= pieces[:, [1, 3]] - pieces[:, [0, 2]] > _NEAR_ANGLE
        again = split.any(axis=1)
        done.append((pair[~again], pieces[~again]))
        pair, pieces, split = pair[again], pieces[again], split[again]
        for axis in range(3):
            chosen = np.flatnonzero(split[:, axis])
            upper = pieces[chosen]
            upper[:, 2 * axis] = pieces[chosen, 2 * axis + 1] = upper[
                :, 2 * axis : 2 * axis + 2
            ].mean(axis=1)
            pair, pieces = np.append(pair, pair[chosen]), np.vstack([pieces, upper])
            split = np.vstack([split, split[chosen]])
    raise InputError("A point touches a cell. The field is only computed outside the cells.")


def _piece_fields(places: Array, pieces: Array, magnetisation: Array, order: int) -> Array:
    fields = np.empty((len(pieces), 3))
    for start in range(0, len(pieces), _PIECES_PER_CALL):
        # Calls of one size compile once.
        index = np.minimum(start + np.arange(_PIECES_PER_CALL), len(pieces) - 1)
        fields[index] = _many_cell_fields(places[index], pieces[index], magnetisation[index], order)
    return fields


@partial(jit, static_argnames="order")
def _many_cell_fields(places: Array, pieces: Array, magnetisation: Array, order: int) -> Array:
    nodes, volume = jax.vmap(partial(quadrature, order=order))(pieces)
    dipoles = jax.vmap(jax.vmap(dipole_field, (None, 1, None), 1))
    return einsum("pin,pn->pi", dipoles(places, jnp.swapaxes(nodes, 1, 2), magnetisation), volume)
