"""Quasi-dipole latitude (Richmond 1995), by tracing each field line to its apex.

For a point at height h whose field line rises to the height h_apex, with R the Earth's mean radius,

    cos^2(latitude) = (R + h) / (R + h_apex).

The latitude is positive where the field points down. Lines are traced by fourth-order Runge-Kutta
steps. Large sets of points interpolate a table of traced lines.
"""

import numpy as np
import scipy
from jaxtyping import Float

from jaxmag.arrays import Array
from jaxmag.compiling import jit
from jaxmag.geometry.bodies import WGS84, is_earth
from jaxmag.geometry.positions import PointValues, Positions
from jaxmag.geometry.time import year_from_days
from jaxmag.harmonics.gauss import GaussCoefficients
from jaxmag.harmonics.gradient import cartesian_expansions
from jaxmag.harmonics.solid_sums import solid_sums
from jaxmag.harmonics.time_varying import CoreModel
from jaxmag.native.library import instruction_set

# The Earth's mean radius, R in the definition above.
_MEAN_RADIUS_KM = 6371.009
# The core model is cut off here. Higher degrees hardly bend the lines, and slow every step.
_TRACED_DEGREE = 10
# This many steps reach the apex, or a distance where the field is dipolar.
_STEPS = 12
# The longest step, as a fraction of the radius. Shorter ones are more accurate, but more are
# needed.
_STEP_LENGTH = 0.25
# A line that dips less than this has reached its apex, to rounding.
_LEVEL = 1e-11
# Calls are padded to this many lines, so that they compile once. One shell of the table, with its
# 36 by 72 nodes, just fits.
_LINES_PER_CALL = 2600
# Degrees between the table's nodes. Halving it would trace four times as many lines.
_SPACING = 5
# The widest step between the table's shells, which are interpolated linearly.
_RADIUS_STEP_KM = 300.0
# The widest step between epochs. The core field changes slowly enough to be interpolated linearly.
_YEAR_STEP = 5.0


def quasi_dipole_latitude(
    core: CoreModel, positions: Positions, *, mjd2000: PointValues = np.nan
) -> Float[Array, "*point"]:
    """Trace field lines to their apex (Richmond 1995).

    Args:
        core: The main field.
        positions: Of any shape.
        mjd2000: Days since 2000-01-01, which a time-varying model needs.

    Returns:
        Quasi-dipole latitudes in degrees.

    Example:
        >>> point = jm.Positions(latitude=50, longitude=10, radius_km=6800)
        >>> core = jm.read_model("igrf", epoch=2020)
        >>> print(jm.quasi_dipole_latitude(core, point).round())
        46.0
    """
    points = positions.flatten()
    years = np.zeros(points.size)
    epochs: Array = np.zeros(1)
    if not isinstance(core, GaussCoefficients):
        days = np.broadcast_to(np.asarray(mjd2000, float), positions.shape).reshape(-1)
        core.check_times(days)
        first, last = year_from_days(np.array([days.min(), days.max()]))
        years = np.interp(days, [days.min(), days.max()], [first, last])
        epochs = _nodes(first, last, _YEAR_STEP, least=0.01)

    sine = np.zeros(points.size)
    for epoch, hat in zip(epochs, np.eye(len(epochs)), strict=True):
        weight = np.interp(years, epochs, hat)
        if (near := np.flatnonzero(weight)).size:
            model = core if isinstance(core, GaussCoefficients) else core.at(epoch)
            sine[near] += weight[near] * _sines(model.to_gauss(_TRACED_DEGREE), points[near])
    return np.degrees(np.arcsin(np.clip(sine, -1, 1))).reshape(positions.shape)


def _nodes(low: float, high: float, step: float, *, least: float) -> Array:
    count = 1 + int(np.ceil((high - low) / step)) if high - low > least else 1
    return np.linspace(low, high, count)


def _sines(model: GaussCoefficients, points: Positions) -> Array:
    """sin(latitude), which unlike the latitude is smooth at the magnetic poles."""
    radii = _nodes(
        float(points.radius_km.min()), float(points.radius_km.max()), _RADIUS_STEP_KM, least=1.0
    )
    rows = 180 // _SPACING
    if points.size < 2 * rows**2 * len(radii):
        return _trace_all(model, points)
    nodes = Positions(
        latitude=(np.arange(rows)[:, None] + 0.5) * _SPACING - 90,
        longitude=np.arange(2 * rows) * _SPACING,
        radius_km=radii[:, None, None],
    )
    table = _trace_all(model, nodes.flatten()).reshape(nodes.shape)
    # Running on over the poles makes latitude periodic too.
    table = np.concatenate([table, np.roll(table[:, ::-1], rows, axis=2)], axis=1)
    place = np.stack([(points.latitude + 90) / _SPACING - 0.5, points.longitude / _SPACING])
    sine = np.zeros(points.size)
    for shell, hat in zip(table, np.eye(len(radii)), strict=True):
        weight = np.asarray(np.interp(points.radius_km, radii, hat))
        near = np.flatnonzero(weight)
        sine[near] += weight[near] * scipy.ndimage.map_coordinates(
            shell, place[:, near], mode="grid-wrap"
        )
    return sine


_solid_sums = jit(solid_sums, static_argnames="native")


def _trace_all(model: GaussCoefficients, points: Positions) -> Array:
    starts = points.cartesian()
    blocks = np.array_split(starts, -(-len(starts) // _LINES_PER_CALL))
    return np.concatenate([_trace(model, block) for block in blocks])


def _trace(model: GaussCoefficients, starts: Array) -> Array:
    """The steps are on the host, so that only the field's sum is compiled, and for one size."""
    expansions, native = cartesian_expansions(np.asarray(model.coefficients)), instruction_set()

    def length(vectors: Array) -> Array:
        return np.linalg.norm(vectors, axis=1, keepdims=True)

    def tangent(place: Array) -> Array:
        radius, padding = length(place), ((0, _LINES_PER_CALL - len(place)), (0, 0))
        scaled = (place / radius, model.reference_radius_km / radius)
        directions, ratio = (np.pad(part, padding, "edge") for part in scaled)
        sums = _solid_sums(expansions, directions, ratio[:, 0], native)
        field = np.asarray(sums)[: len(place)]
        return field / length(field)

    def dip(place: Array, heading: Array) -> Array:
        """tan(inclination), positive where the field points down."""
        down = -np.sum(heading * place, axis=1, keepdims=True) / length(place)
        return down / np.sqrt(np.maximum(1 - down**2, 1e-30))

    def runge_kutta(place: Array, first: Array) -> Array:
        # Near the apex of a dipole line, it lies r tan(I) / 2 back along the field.
        step = -length(place) * np.clip(dip(place, first) / 2, -_STEP_LENGTH, _STEP_LENGTH)
        second = tangent(place + step / 2 * first)
        third = tangent(place + step / 2 * second)
        return place + step / 6 * (first + 2 * second + 2 * third + tangent(place + step * third))

    def height(place: Array) -> Array:
        points = Positions.from_cartesian(place)
        if not is_earth(model.reference_radius_km):
            # So that the ratio below is one of radii.
            return points.radius_km - _MEAN_RADIUS_KM
        return points.radius_km - WGS84.surface_radius_km(points.latitude)

    end, heading = np.array(starts), tangent(starts)
    side = np.sign(dip(starts, heading))[:, 0]
    for _ in range(_STEPS):
        if (moving := np.flatnonzero(np.abs(dip(end, heading)) > _LEVEL)).size:
            end[moving] = runge_kutta(end[moving], heading[moving])
            heading[moving] = tangent(end[moving])
    apex = height(end) + (length(end) * dip(end, heading) ** 2)[:, 0] / 4
    ratio = (_MEAN_RADIUS_KM + height(starts)) / (_MEAN_RADIUS_KM + apex)
    return side * np.sqrt(np.maximum(1 - ratio, 0))
