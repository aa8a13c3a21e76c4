"""How large a survey's layers, drifts, offsets and noise are, from its own data."""

import copy
from functools import cached_property

import numpy as np

from jaxmag.arrays import Array, with_fields
from jaxmag.bases.layers.covariance import LayerCovariance
from jaxmag.inversion.problem.nuisance import Terms, offset_terms
from jaxmag.inversion.survey.drifts import WithDrifts, drift_terms
from jaxmag.inversion.survey.layout import SurveyLayout, rounded
from jaxmag.inversion.survey.region import FEWEST_RECORDS, survey_records
from jaxmag.memory import require_memory
from jaxmag.observations.data import Observations
from jaxmag.observations.thinning import joint_codes
from jaxmag.solvers.covariance.cross_validation import noise_factor
from jaxmag.solvers.covariance.neighbours import conditioning_blocks
from jaxmag.solvers.covariance.scattered import Covariance, SummedCovariance
from jaxmag.solvers.covariance.variance_components import Likelihood, Sample, WithGroups
from jaxmag.solvers.evidence import LEAST_NOISE

_DEPTH_STEP, _MOST_DEPTH_STEPS = 1.5, 8
# Ratios of rms: of an idle layer to the noise, and the least of a layer to the next, and of noise.
_IDLE, _LEAST_OF_NEXT, _LEAST_NOISE_OF_TOP = 0.3, 0.02, 0.01
# No part has more than this many times the data's mean square.
_MOST_VARIANCE = 4.0
# Neighbours do not show a whole survey's offset, so the likelihood cannot be trusted to allow it.
_LEAST_SURVEY_OFFSET_NT = 100.0
_MOST_NOISE_CLASSES, _HIDDEN_SPACINGS = 8, 0.75


class SurveyPrior:
    """The variances of the layers, then of any drifts and offsets, then of each class's noise."""

    def __init__(self, layout: SurveyLayout, data: Observations) -> None:
        self.data, self._layout, self.levels = data, layout, layout.levels
        self._fits: dict[float, tuple[Array, float]] = {}
        is_low = self._survey_records = survey_records(data, layout.frame.body, layout.ceiling_km)
        self.offsets, radius_km = None, layout.frame.body.reference_radius_km
        if layout.offsets != "none":
            self.offsets = offset_terms(data, layout.offsets, radius_km, is_low)
            what = f"Levelling {self.offsets.size:,} lines"
            require_memory(40 * float(self.offsets.size) ** 2, what, "Use --offsets dataset.")
        self.drifts: list[Terms] = []
        self.is_low = is_low[data.record]
        self.known = np.nan_to_num(data.sigma**2)
        self._covariance = LayerCovariance.of(data, layout.frame, layout.levels(1.0), layout.z)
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

    def layers(self, depth: float) -> SummedCovariance:
        """And then the drifts."""
        layers = with_fields(self._covariance, z=self.levels(depth))
        return WithDrifts.of(layers, self.drifts)

    def covariance(self, depth: float) -> Covariance:
        layers = self.layers(depth)
        return layers if self.offsets is None else WithGroups(layers, self.offsets.first)

    def likeliest_depth(self, least: float) -> float:
        depth = least
        for _ in range(_MOST_DEPTH_STEPS):
            deeper = rounded(_DEPTH_STEP * depth)
            if self.fitted(depth)[1] <= self.fitted(deeper)[1]:
                break
            depth = deeper
        # A top layer that is lost in the noise only costs time.
        while len(z := self.levels(depth)) > 3 and self._is_top_idle(depth):
            depth = rounded(self._layout.z - float(z[1]))
        return depth

    def _is_top_idle(self, depth: float) -> bool:
        variances, shared = self.fitted(depth)[0], self._shared(depth)
        noise = (self.known + variances[shared:][self.classes])[self.is_low]
        return bool(variances[0] < _IDLE**2 * min(np.median(noise), variances[1]))

    def _shared(self, depth: float) -> int:
        """How many of the variances are not of noise."""
        return len(self.levels(depth)) - 1 + len(self.drifts) + (self.offsets is not None)

    def settled(self, depth: float) -> tuple[Array, Array]:
        """The variances of the layers, drifts and offsets, and each datum's sigma.

        Single sources show faintly in a layer's field. What is finer than that layer, noise
        included, must be able to take that up, however clean the data are.
        """
        variances, noise = np.split(self.fitted(depth)[0].copy(), [self._shared(depth)])
        for layer in reversed(range(len(self.levels(depth)) - 2)):
            variances[layer] = max(variances[layer], _LEAST_OF_NEXT**2 * variances[layer + 1])
        least = _LEAST_NOISE_OF_TOP**2 * max(variances[0], 0.25 * variances[1]) * self.is_low
        return variances, np.sqrt(np.maximum(self.known + noise[self.classes], least))

    def with_drifts(self, knots_km: float) -> "SurveyPrior":
        """If the data have lines."""
        drifting, is_low = copy.copy(self), self._survey_records
        drifting.drifts = list(filter(None, [drift_terms(self.data, is_low, knots_km)]))
        drifting._fits = {}
        return drifting

    def cross_validated(self, depth: float, spacing: float) -> tuple[float, float]:
        """The best factor on the sigmas, and the squared misses that it leaves.

        A datum is predicted without its line or, if it has none, the data around it.
        """
        variances, sigma = self.settled(depth)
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
            values, count = self.data.values, len(self.levels(depth)) - 1
            squares = np.bincount(self.classes, values**2) / np.bincount(self.classes) + 1e-12
            shared = np.full(self._shared(depth), np.mean(values**2) + 1e-12)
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
            if self._layout.offsets in ("survey", "dataset"):
                least[len(shared) - 1] = _LEAST_SURVEY_OFFSET_NT**2
                most[len(shared) - 1] += _LEAST_SURVEY_OFFSET_NT**2
            self._fits[depth] = likelihood.climb(start, least, most)
        return self._fits[depth]
