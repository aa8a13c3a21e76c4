"""The Gaussian prior of a survey's equivalent sources, fitted to its data by maximum likelihood.

The data d are taken as a Gaussian process with zero mean and the covariance

    C = sum_k v_k K_k + diag(given sigma^2 + the noise variance of each datum's class)

There is one known matrix K_k for each layer of sources, and one each for any drifts and offsets.
The variances minimise log det C + d' C^-1 d (see `solvers/covariance/variance_components.py`). The
top layer is moved down in steps for as long as that improves the likelihood.
"""

import copy
from functools import cached_property

import numpy as np

from jaxmag.arrays import Array, with_fields
from jaxmag.bases.layers.covariance import LayerCovariance
from jaxmag.geometry.bodies import Body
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

# The ratio of one trial depth to the last. Each trial costs a fit of all the variances.
_DEPTH_STEP = 1.5
# Ends the search at about 25 times the least depth, if the likelihood keeps rising.
_MOST_DEPTH_STEPS = 8
# The top layer is dropped if its rms is below this fraction of both the noise and the next layer's
# rms. It has the most sources, and would add almost nothing to the fit.
_IDLE = 0.3
# A layer's rms is at least this fraction of the next deeper one's, so that it can cancel the faint
# pattern of that layer's single sources.
_LEAST_OF_NEXT = 0.02
# No layer can do that for the top one, so the noise is at least this fraction of its rms.
_LEAST_NOISE_OF_TOP = 0.01
# No part has more than this many times the data's mean square.
_MOST_VARIANCE = 4.0
# Neighbours do not show a whole survey's offset, so the likelihood cannot be trusted to allow it.
LEAST_SURVEY_OFFSET_NT = 100.0
# With more data sets than this, they share their noise variances. Each further unknown slows the
# fit of the likelihood.
_MOST_NOISE_CLASSES = 8
# To cross-validate a datum that has no line, data within this many line spacings are hidden. It is
# below 1, so that the neighbouring lines remain.
_HIDDEN_SPACINGS = 0.75


def levelling_terms(data: Observations, offsets: str, body: Body, is_low: Array) -> Terms | None:
    """The offsets that are asked for, on the records that are low."""
    if offsets == "none":
        return None
    terms = offset_terms(data, offsets, body.reference_radius_km, is_low)
    what = f"Levelling {terms.size:,} lines"
    require_memory(40 * float(terms.size) ** 2, what, "Use --offsets dataset.")
    return terms


def noise_classes(data: Observations, is_low: Array) -> Array:
    """By datum: the number of its class, within which the noise has one variance to be found.

    A small data set has no class to itself, nor has any if there are many. Those share one with the
    other such data near the surface, or in orbit.
    """
    has_class = np.bincount(data.platform) >= FEWEST_RECORDS
    has_class &= has_class.sum() <= _MOST_NOISE_CLASSES
    kind = 4 * np.where(has_class[data.platform], data.platform + 1, 0) + 2 * is_low
    return np.unique(kind + (data.second_site >= 0), return_inverse=True)[1][data.record]


class SurveyPrior:
    """Fits a survey's variances, for any depth of the top layer.

    They are ordered as the layers, then any drifts and offsets, then the noise of each class.
    """

    def __init__(self, layout: SurveyLayout, data: Observations) -> None:
        self.data, self._layout, self.levels = data, layout, layout.levels
        self._fits: dict[float, tuple[Array, float]] = {}
        is_low = self._survey_records = survey_records(data, layout.frame.body, layout.ceiling_km)
        self.offsets = levelling_terms(data, layout.offsets, layout.frame.body, is_low)
        self.drifts: list[Terms] = []
        self.is_low = is_low[data.record]
        self.known = np.nan_to_num(data.sigma**2)
        self._covariance = LayerCovariance.of(data, layout.frame, layout.levels(1.0), layout.z)
        self.blocks = conditioning_blocks(self._covariance.places, data.record)
        self.classes = noise_classes(data, is_low)

    @cached_property
    def _sample(self) -> Sample:
        return Sample.of(self.blocks, self.data.values, self.classes)

    def layers(self, depth: float) -> SummedCovariance:
        """The prior covariance of the data: the layers' part, plus the drifts' if there are any."""
        layers = with_fields(self._covariance, z=self.levels(depth))
        return WithDrifts.of(layers, self.drifts)

    def covariance(self, depth: float) -> Covariance:
        """The same as `layers`, plus the offsets' part if there are any."""
        layers = self.layers(depth)
        return layers if self.offsets is None else WithGroups(layers, self.offsets.first)

    def likeliest_depth(self, least: float) -> float:
        """The top layer's depth of maximum likelihood, searched downward from `least`."""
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
        """A copy of this prior with drifts along the lines, if the data have lines."""
        drifting, is_low = copy.copy(self), self._survey_records
        drifting.drifts = list(filter(None, [drift_terms(self.data, is_low, knots_km)]))
        drifting._fits = {}
        return drifting

    def cross_validated(self, depth: float, spacing: float) -> tuple[float, float]:
        """The factor on the sigmas that predicts hidden data best, and the least squared error.

        A datum is predicted without its line or, if it has none, without the data around it.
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
                least[len(shared) - 1] = LEAST_SURVEY_OFFSET_NT**2
                most[len(shared) - 1] += LEAST_SURVEY_OFFSET_NT**2
            self._fits[depth] = likelihood.climb(start, least, most)
        return self._fits[depth]
