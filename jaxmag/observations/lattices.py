"""Data on a grid of latitude and longitude, and data that are means over its cells."""

from typing import NamedTuple

import numpy as np

from jaxmag.arrays import Array
from jaxmag.geometry.positions import Positions
from jaxmag.harmonics.shells import Cell, level_height_km, relative_radius
from jaxmag.observations.data import Observations
from jaxmag.observations.rows import Rows

# A grid has at least this many lines along each axis. Fewer could be evenly spaced by chance.
_FEWEST_LINES = 6
# At least this share of its nodes have data. That allows for wide gaps, but not for scattered
# points whose coordinates were merely rounded.
_LEAST_FILLED = 0.05
# Longitudes within this many degrees lie on one line, since files round their coordinates.
_SAME_PLACE = 2e-4
# A gap between lines may miss a whole number of steps by this much of a step, since geocentric
# latitudes are uneven.
_OFF_STEP = 0.15


class Lattice(NamedTuple):
    """The `step` in latitude and longitude, and each record's `node` as [record, axis]."""

    step: Cell
    node: Array


def find_lattice(points: Positions) -> Lattice | None:
    """None unless the points fill much of an even grid, with about one at each node."""
    longitude = points.longitude % 360
    # The widest gap goes to the ends, so that a grid may cross the prime meridian.
    if len(distinct := np.unique(longitude)) > points.size / 2:
        return None
    start = distinct[np.argmax(np.diff(distinct, prepend=distinct[-1] - 360))]
    if (columns := _axis((longitude - start) % 360, _SAME_PLACE)) is None:
        return None
    if (rows := _axis(points.latitude, 0.05 * min(columns[0], 1))) is None:
        return None
    nodes = len(np.unique(rows[1])) * len(np.unique(columns[1]))
    if not _LEAST_FILLED * nodes <= points.size <= 1.1 * nodes:
        return None
    return Lattice((rows[0], columns[0]), np.stack([rows[1], columns[1]], axis=1))


def _axis(values: Array, blur: float) -> tuple[float, Array] | None:
    """The step between the lines that these coordinates lie on, and the line of each."""
    distinct = np.unique(values)
    lines = distinct[np.diff(distinct, prepend=-np.inf) > blur]
    if not _FEWEST_LINES <= len(lines) <= len(values) / 2:
        return None
    gaps = np.diff(lines)
    steps = np.rint(gaps / np.median(gaps))
    if steps.min() < 1 or np.any(
        (np.abs(gaps / np.median(gaps) - steps) > _OFF_STEP) & (steps < 9)
    ):
        return None
    number = np.append(0, np.cumsum(steps)).astype(int)
    step = float(np.ptp(lines) / number[-1])
    return step, number[np.searchsorted(lines, values, "right") - 1]


def cell_quadrature(data: Observations, cell: Cell, degree: int) -> tuple[Positions, Rows]:
    """Sites and rows that take each datum from the mean of the Cartesian field over its cell."""
    centres, rows = data.sites, data.rows()
    rules = (np.polynomial.legendre.leggauss(3 + int(np.radians(side) * degree)) for side in cell)
    (down, of_row), (across, of_column) = rules
    height_km, site, along = level_height_km(centres), [], []
    parts: list[Positions] = []
    for row, column in np.ndindex(len(down), len(across)):
        latitude = centres.latitude + down[row] * cell[0] / 2
        is_past_pole = np.abs(latitude) > 90
        rise = relative_radius(height_km, latitude) / relative_radius(height_km, centres.latitude)
        nodes = Positions(
            latitude=np.where(is_past_pole, np.copysign(180, latitude) - latitude, latitude),
            longitude=(centres.longitude + across[column] * cell[1] / 2 + 180 * is_past_pole) % 360,
            radius_km=centres.radius_km * rise,
        )
        for site_indices, direction in zip(rows.site, rows.along, strict=True):
            site.append(site_indices + len(parts) * centres.size)
            turned = nodes[site_indices].to_local(centres[site_indices].to_cartesian(direction))
            along.append(np.asarray(turned) * of_row[row] * of_column[column] / 4)
        parts.append(nodes)
    sites = Positions.concatenate(parts)
    return sites, Rows(tuple(site), tuple(along), sites.size)
