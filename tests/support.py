"""Simulated models and data, and checks that many tests share."""

from functools import cache

import equinox as eqx
import numpy as np

import jaxmag as jm
from benchmarks.reference import monopoles as reference
from jaxmag.arrays import to_device
from jaxmag.bases.layers.basis import SourceLayers
from jaxmag.bases.layers.grids import Layer
from jaxmag.geometry.coverage import Coverage
from jaxmag.geometry.flat_frame import FlatFrame

RADIUS = 6371.2


def relative(ours, theirs):
    return np.linalg.norm(np.asarray(ours) - theirs) / np.linalg.norm(theirs)


def scattered(count, heights=(255, 480), seed=0):
    """Random points. The first three are the poles and the date line."""
    random = np.random.default_rng(seed)
    latitude, longitude = random.uniform(-90, 90, count), random.uniform(-180, 180, count)
    latitude[:2], longitude[2] = (90, -90), 180
    radius = RADIUS + random.uniform(*heights, count)
    return jm.Positions(latitude=latitude, longitude=longitude, radius_km=radius)


def triple(points):
    return points.latitude, points.longitude, points.radius_km


def random_gauss(degree, seed=0):
    """A flat spectrum."""
    values = np.random.default_rng(seed).normal(size=(2, degree + 1, degree + 1))
    return jm.GaussCoefficients(values / (np.arange(degree + 1)[:, None] + 1))


@cache
def igrf():
    return jm.read_model("igrf")


@eqx.filter_jit
def _both_ways(operator, vector):
    image = operator.mv(vector)
    probe = (1e3 * image / abs(image).max()) % 1 - 0.5
    return image, probe, operator.rmv(probe)


def checked_product(operator, vector):
    """The operator's product, once its adjoint has passed the identity."""
    image, probe, back = map(np.asarray, _both_ways(to_device(operator), vector))
    scale = np.linalg.norm(image) * np.linalg.norm(probe)
    assert abs(np.vdot(image, probe) - np.vdot(vector, back)) < 1e-11 * scale
    return image


@cache
def small_problem(sources=122, records=700):
    """A basis, simulated data of every kind, and their matrix from the dense reference.

    The points are high above deep sources, so that few sources attenuate as many do.
    """
    random = np.random.default_rng(1)
    basis = jm.Monopoles.equal_area(sources, depth_km=1500)
    first = scattered(records, (900, 1500))
    second = jm.Positions(
        latitude=0.9 * first.latitude, longitude=first.longitude + 9, radius_km=first.radius_km
    )
    is_difference = np.arange(records) % 2 == 1
    columns = np.where(random.random((4, records)) < 0.7, 0.0, np.nan)
    data = jm.Observations.from_columns(
        first,
        **dict(zip(("b_r", "b_theta", "b_phi", "total_field_anomaly"), columns, strict=True)),
        second=second,
        is_difference=is_difference,
        sigma=random.uniform(0.5, 2, records),
        qd_latitude=first.latitude,
    )
    core = igrf().at(2020)
    data = jm.with_core(data, core)

    def rows(points):
        green = reference.green(triple(points), triple(basis.sources))
        direction = np.asarray(core.field(points))
        direction = direction / np.linalg.norm(direction, axis=1, keepdims=True)
        return np.concatenate([green, np.einsum("pc,cpk->pk", direction, green)[None]])

    design = (rows(first) - is_difference[:, None] * rows(second))[data.component, data.record]
    truth = random.laplace(size=sources) * (basis.sources.latitude > -20)
    noise = data.sigma * random.standard_t(4, data.size)
    return basis, data.updated(values=design @ (truth - truth.mean()) + noise), design


@cache
def small_bases():
    """By name: each of the other bases, with simulated vectors of a random field."""
    random, cap = np.random.default_rng(2), jm.Cap(latitude=-30, longitude=170, half_angle=25)
    axes = {"latitude": np.array([-45, 45]), "longitude": np.array([0, 180])}
    boundaries = [jm.Surface(**axes, values=np.full((2, 2), km)) for km in (0, -30)]

    def measured(points):
        columns = 3 * random.normal(size=(3, points.size))
        names = ("b_r", "b_theta", "b_phi")
        return jm.Observations.from_columns(
            points, **dict(zip(names, columns, strict=True)), sigma=2
        )

    return {
        "harmonics": (jm.Harmonics(2, 5), measured(scattered(60))),
        "cap": (
            jm.CapHarmonics(cap, kmax=2, pmax=1),
            measured(cap.spiral(60, RADIUS + random.uniform(0, 450, 60))),
        ),
        "tesseroids": (
            jm.build_crust(boundaries, igrf().at(2020), resolution=45),
            measured(scattered(60, (900, 1500))),
        ),
        "dipoles": (jm.Dipoles.equal_area(12, depth_km=2000), measured(scattered(60))),
    }


def small_layers(depth_km, body=jm.WGS84, latitude=40.0):
    """Two layers of sources on the date line, under data at a height of 0."""
    layers = tuple(
        Layer(
            z=-depth, bottom=-4 * depth, spacing=depth / 2, first=(-half, 1 - half),
            counts=(2 * half, 2 * half - 3), amplitude_nt=float(half),
        )
        for depth, half in ((depth_km, 16), (4 * depth_km, 7))
    )  # fmt: skip
    frame = FlatFrame(body=body, latitude=latitude, longitude=180.0, turn=20.0)
    coverage = Coverage(np.float32([[0, 0], [0, 1]]), (-depth_km, -depth_km), 2 * depth_km)
    region = jm.Cap(latitude=latitude, longitude=180, half_angle=40)
    return SourceLayers(body, frame, layers, 0.0, region, coverage)


def under_hills(random, count, depths):
    """Places [count, 3] over 20 by 20, between these depths under ground with a relief of 3."""
    x, y = random.uniform(-10, 10, (2, count))
    return np.c_[x, y, 1.5 * np.sin(x / 2) * np.cos(y / 3) - random.uniform(*depths, count)]


def finite_difference(function, at, step):
    return float(function(at + step) - function(at - step)) / (2 * step)
