"""From a survey's data to its sources, their prior and the noise."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from jaxmag.arrays import Array, with_fields
from jaxmag.bases.layer_covariance import LayerCovariance
from jaxmag.bases.layer_grids import Layer
from jaxmag.bases.source_layers import SourceLayers, rms_per_amplitude
from jaxmag.errors import InputError
from jaxmag.geometry.bodies import Body
from jaxmag.geometry.caps import Cap
from jaxmag.geometry.coverage import Coverage, line_spacings
from jaxmag.geometry.flat_frame import FlatFrame
from jaxmag.geometry.positions import Positions
from jaxmag.inversion.offsets import Offsets
from jaxmag.observations.data import Observations
from jaxmag.observations.thinning import cell_means, joint_codes
from jaxmag.solvers.cross_validation import noise_factor
from jaxmag.solvers.evidence import LEAST_NOISE
from jaxmag.solvers.neighbours import conditioning_blocks
from jaxmag.solvers.variance_components import Likelihood, Sample, WithGroups
from jaxmag.solvers.vecchia import Covariance, Vecchia

# Data below this height are the survey. Higher ones count out to this many heights beside it.
NEAR_SURFACE_KM, _REACH_IN_HEIGHTS = 100.0, 2.5
FEWEST_RECORDS = 30
# Depths are distances below the typical datum. The least is this much of the line spacing.
_LEAST_DEPTH, _DEPTH_STEP, _MOST_DEPTH_STEPS = 1.0, 1.5, 8
# The top layer also lies this much of that least depth below the lowest datum.
_LEAST_CLEARANCE = 0.6
_LAYER_RATIO, _DEEPEST_KM = 4.0, 2500.0
# A layer's distance from the lowest datum over its spacing, and its margin over a datum's distance.
_DENSITY, _MARGIN = 2.0, 2.5
# A layer lies only under data that are at most this many of its depths above it.
_REACH_IN_DEPTHS = 16.0
_CELLS_PER_DEPTH = 4.0
# The survey's area holds at most so many squares of the depth: for each record, and in all.
_SQUARES_PER_RECORD, _SQUARES = 2, (20_000, 200_000)
# No part has more than this many times the data's mean square.
_MOST_VARIANCE = 4.0
# Neighbours do not show a whole survey's offset, so the likelihood cannot be trusted to allow it.
_LEAST_SURVEY_OFFSET_NT = 100.0
_MOST_NOISE_CLASSES, _HIDDEN_SPACINGS = 8, 0.75


@dataclass(frozen=True, kw_only=True)
class SurveyPlan:
    """`data` are thinned and have their sigmas. Lengths are in km."""

    basis: SourceLayers
    data: Observations
    offsets: Offsets | None
    preconditioner: Vecchia
    line_spacing: float
    thinning: float
    depth: float
    noise_factor: float


def height_km(points: Positions, body: Body) -> Array:
    return points.radius_km - body.surface_radius_km(points.latitude)


def is_near_surface(data: Observations, body: Body) -> Array:
    """By record."""
    return height_km(data.positions, body) < NEAR_SURFACE_KM


def enclosing_cap(points: Positions, margin_km: float = 0.0) -> Cap:
    """Around the points' mean."""
    units = points.unit_vectors()
    mean = units.mean(axis=0)
    cosine = (units @ mean).min() / (float(np.linalg.norm(mean)) + 1e-30)
    angle = np.degrees(np.arccos(min(cosine, 1)) + margin_km / points.radius_km.min()) + 1e-6
    if angle > 80:
        raise InputError(
            "The data spread over half the globe. Give the region with --latitude, --longitude "
            "and --half-angle, or use jaxmag invert."
        )
    centre = Positions.from_cartesian(mean)
    return Cap(
        latitude=float(centre.latitude),
        longitude=float(centre.longitude),
        half_angle=max(float(angle), 0.5),
    )


def around_survey(data: Observations, body: Body) -> Array:
    """By datum: those near the surface, and the higher ones that see the same crust."""
    is_low = is_near_surface(data, body)
    if is_low.all():
        return np.ones(data.size, bool)
    low = data.positions[is_low]
    cap = enclosing_cap(low[:: 1 + low.size // 50_000])
    beside = np.radians(cap.distance(data.sites.latitude, data.sites.longitude) - cap.half_angle)
    is_near = beside * body.reference_radius_km <= _REACH_IN_HEIGHTS * height_km(data.sites, body)
    is_near = is_near[: data.records] & ((data.second_site < 0) | is_near[data.second_site])
    return (is_low | is_near)[data.record]


def plan_survey(
    data: Observations,
    body: Body,
    *,
    cap: Cap | None = None,
    depth_km: float | None = None,
    thinning_km: float | None = None,
    offsets: str = "none",
) -> SurveyPlan:
    """What is not given comes from the data's spacing and from their likelihood."""
    is_low = is_near_surface(data, body)
    if is_low.sum() < FEWEST_RECORDS:
        raise InputError(f"{is_low.sum()} records near the surface are too few for a survey.")
    frame = FlatFrame.around(data.positions[is_low], body)
    places = frame.places(data.sites)
    low = places[: data.records][is_low]
    if np.ptp(low[:, :2], axis=0).max() < 1e-3:
        raise InputError("The survey's records all lie within a metre of one place.")
    sampled, spacings = _spacings(low[:, :2])
    spacing = float(np.median(spacings))
    ground = _Ground(frame, places, float(np.median(low[:, 2])), offsets)
    clearance = ground.z - float(places[:, 2].min())
    if depth_km is not None and depth_km <= 1.25 * clearance:
        raise InputError(
            f"--depth is {depth_km:g} km below the typical datum, and the lowest datum is "
            f"{clearance:.3g} km below it. The sources need at least {1.25 * clearance:.3g} km."
        )

    squares = np.clip(_SQUARES_PER_RECORD * len(low), *_SQUARES)
    least = max(_LEAST_DEPTH * spacing, np.sqrt(np.ptp(low[:, :2], axis=0).prod() / squares))
    least = _rounded(max(least, clearance + _LEAST_CLEARANCE * least))
    cell = _rounded((depth_km or least) / _CELLS_PER_DEPTH) if thinning_km is None else thinning_km
    prior = _Prior(ground, ground.thinned(data, cell))
    depth = depth_km or prior.likeliest_depth(least)
    if thinning_km is None and depth > 2 * _CELLS_PER_DEPTH * cell:
        cell = _rounded(depth / _CELLS_PER_DEPTH)
        prior = _Prior(ground, ground.thinned(data, cell))

    variances, count = prior.fitted(depth)[0], len(z := ground.levels(depth)) - 1
    layers = ground.layers(z, np.sqrt(variances[:count]))
    region = cap or enclosing_cap(prior.data.sites, 2 * spacing + 4 * depth)
    coverage = Coverage.of(low[:, :2], sampled, spacings)
    shared = count + (prior.offsets is not None)
    sigma = np.sqrt(prior.known + variances[shared:][prior.classes])
    factor = prior.noise_factor(depth, variances[:shared], sigma, spacing)
    sigma *= np.where(prior.is_low, factor, 1)
    preconditioner = Vecchia(prior.layers(depth), variances[:count], prior.blocks.members)
    if prior.offsets is not None:
        levelling = {"group": prior.offsets.group, "offset_variance": np.array(variances[count])}
        preconditioner = with_fields(preconditioner, **levelling)
    return SurveyPlan(
        basis=SourceLayers(body, frame, layers, ground.z, region, coverage),
        data=prior.data.updated(sigma=sigma),
        offsets=prior.offsets and replace(prior.offsets, rms_nt=float(variances[count] ** 0.5)),
        preconditioner=preconditioner,
        line_spacing=spacing,
        thinning=cell,
        depth=depth,
        noise_factor=factor,
    )


def _rounded(length: float) -> float:
    """To two digits, so that run.toml holds it exactly."""
    return float(f"{length:.2g}")


def _spacings(places: Array) -> tuple[Array, Array]:
    sampled, spacings = line_spacings(places)
    if (is_found := np.isfinite(spacings)).mean() > 0.1:
        return sampled[is_found], spacings[is_found]
    # A lone profile has only its length.
    length = np.hypot(*np.ptp(places, axis=0))
    return sampled, np.full(len(sampled), length / min(len(places) / 4, 300))


@dataclass(frozen=True)
class _Ground:
    """The places of all the data's sites, and the height `z` of the typical low one."""

    frame: FlatFrame
    places: Array
    z: float
    offsets: str

    @cached_property
    def _extent(self) -> float:
        return float(np.hypot(np.ptp(self.places[:, 0]), np.ptp(self.places[:, 1])))

    def levels(self, depth: float) -> Array:
        """The layers' tops, down to a quarter of the data's extent, and then the last bottom."""
        deepest = min(self._extent, _DEEPEST_KM)
        count = 1 + int(np.log(max(deepest / depth, 1)) / np.log(_LAYER_RATIO))
        return self.z - depth * _LAYER_RATIO ** np.arange(max(count, 2) + 1)

    def thinned(self, data: Observations, cell: float) -> Observations:
        """Cells grow with height, as the detail fades."""
        if not cell:
            return data
        places = self.places[: data.records]
        rise = np.maximum(places[:, 2] - self.z, 0) / (2 * _CELLS_PER_DEPTH * cell)
        doublings = np.floor(np.log2(1 + rise))[:, None]
        # The typical height is the middle of a cell, so that a level line stays whole.
        cells = (places - np.array([0, 0, self.z])) / (cell * 2**doublings)
        return cell_means(data, np.hstack([np.rint(cells), doublings]))

    def layers(self, heights: Array, field_rms: Array) -> tuple[Layer, ...]:
        layers, places = [], np.ascontiguousarray(self.places.T)
        for z, bottom, rms in zip(heights[:-1], heights[1:], field_rms, strict=True):
            ceiling = np.inf if bottom == heights[-1] else z + _REACH_IN_DEPTHS * (self.z - z)
            spacing = (places[2].min() - z) / _DENSITY
            own = places if places[2].max() <= ceiling else places[:, places[2] <= ceiling]
            margin = _MARGIN * (own[2] - z)
            first = [int(np.floor((own[a] - margin).min() / spacing)) for a in range(2)]
            last = [int(np.ceil((own[a] + margin).max() / spacing)) for a in range(2)]
            layer = Layer(
                z=float(z),
                bottom=float(bottom),
                spacing=float(spacing),
                first=(first[0], first[1]),
                counts=(last[0] - first[0] + 1, last[1] - first[1] + 1),
            )
            layers.append(
                replace(layer, amplitude_nt=float(rms / rms_per_amplitude(layer, self.z)))
            )
        return tuple(layers)


class _Prior:
    """The variances of the layers, then of any offsets, then of each class's noise."""

    def __init__(self, ground: _Ground, data: Observations) -> None:
        self.data, self._ground, self._fits = data, ground, {}  # type: ignore[var-annotated]
        is_low = is_near_surface(data, ground.frame.body)
        self.offsets = (
            None if ground.offsets == "none" else Offsets.of(data, ground.offsets, is_low)
        )
        self.is_low = is_low[data.record]
        self.known = np.nan_to_num(data.sigma**2)
        self._covariance = LayerCovariance.of(data, ground.frame, ground.levels(1.0), ground.z)
        self.blocks = conditioning_blocks(self._covariance.places, data.record)
        # Small data sets, and all of them if there are many, share the noise of their height.
        is_own = np.bincount(data.platform) >= FEWEST_RECORDS
        is_own &= is_own.sum() <= _MOST_NOISE_CLASSES
        kind = 4 * np.where(is_own[data.platform], data.platform + 1, 0) + 2 * is_low
        self.classes = np.unique(kind + (data.second_site >= 0), return_inverse=True)[1][
            data.record
        ]

    @cached_property
    def _sample(self) -> Sample:
        return Sample.of(self.blocks, self.data.values, self.classes)

    def layers(self, depth: float) -> LayerCovariance:
        return with_fields(self._covariance, z=self._ground.levels(depth))

    def covariance(self, depth: float) -> Covariance:
        layers = self.layers(depth)
        return layers if self.offsets is None else WithGroups(layers, self.offsets.group)

    def likeliest_depth(self, least: float) -> float:
        depth = least
        for _ in range(_MOST_DEPTH_STEPS):
            deeper = _rounded(_DEPTH_STEP * depth)
            if self.fitted(depth)[1] <= self.fitted(deeper)[1]:
                break
            depth = deeper
        return depth

    def noise_factor(self, depth: float, variances: Array, sigma: Array, spacing: float) -> float:
        """A datum is predicted without its line or, if it has none, the data around it."""
        data, places = self.data, self._covariance.places
        code = data.line_codes()[data.record]
        line = joint_codes(data.platform[data.record], code)

        def is_hidden(targets: Array, others: Array) -> Array:
            distance = np.linalg.norm(places[others] - places[targets], axis=-1)
            is_beside = distance < _HIDDEN_SPACINGS * spacing
            return np.where(code[targets] < 0, is_beside, line[others] == line[targets])

        return noise_factor(
            self.covariance(depth),
            variances,
            places,
            data.values,
            sigma**2,
            np.flatnonzero(self.is_low),
            is_hidden,
        )

    def fitted(self, depth: float) -> tuple[Array, float]:
        """The likeliest variances for a top layer at this depth, and minus their log-likelihood."""
        if depth not in self._fits:
            values, count = self.data.values, len(self._ground.levels(depth)) - 1
            squares = np.bincount(self.classes, values**2) / np.bincount(self.classes) + 1e-12
            shared = np.full(count + (self.offsets is not None), np.mean(values**2) + 1e-12)
            start = np.append(shared / count, 0.003 * squares)
            start[count : len(shared)] *= 0.01
            likelihood = Likelihood(
                sample=self._sample,
                covariance=self.covariance(depth),
                values=values,
                known=self.known,
                classes=self.classes,
            )
            least = LEAST_NOISE**2 * np.append(1e-2 * shared, squares)
            most = _MOST_VARIANCE * np.append(shared, squares)
            if self._ground.offsets == "survey":
                least[count] = _LEAST_SURVEY_OFFSET_NT**2
                most[count] += least[count]
            self._fits[depth] = likelihood.climb(start, least, most)
        return self._fits[depth]
