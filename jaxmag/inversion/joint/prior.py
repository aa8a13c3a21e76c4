"""A joint model's priors, fitted to the data: the crust's spectrum, and those of false fields.

Each round maximises the evidence (MacKay 1992), with degrees of freedom that come from the
data's local information and so need no further solves.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxmag.arrays import Array
from jaxmag.bases.harmonics.basis import Harmonics
from jaxmag.bases.harmonics.preconditioner import (
    HarmonicPreconditioner,
)
from jaxmag.harmonics.band import Band
from jaxmag.inversion.joint.data_sets import DataSet
from jaxmag.inversion.joint.local_levels import LEAST_DEGREE, LocalLevels
from jaxmag.inversion.joint.operator import false_ranges
from jaxmag.inversion.joint.resolution import Resolution, resolve
from jaxmag.inversion.joint.weights import weigh_sets
from jaxmag.inversion.progress import Progress
from jaxmag.observations.data import Observations
from jaxmag.observations.information import Information, degree_edges
from jaxmag.solvers.covariance.whitening import Factor
from jaxmag.solvers.operators import LinearOperator, Scaled
from jaxmag.spectra.statistical import StatisticalCrust

# The Earth's, from Thebault and Vervelidou (2015). A few degrees cannot fix both, so the fit is
# drawn to them, within these spreads of the thickness's logarithm and of gamma.
_USUAL_SHAPE, _SPREADS = (np.log(21.0), 1.48), np.array([1.0, 0.5])
_SHAPE_LIMITS = ((0.0, np.log(300.0)), (-1.0, 5.0))
# A false field's variance over the crust's: where there is none, and where it is all but free.
_ABSENT, _FREE = 1e-6, 100.0
# It is sought where other data fix this share of the model, and kept where it is this many times
# what their errors would make.
_WITNESSED, _SIGNIFICANT = 0.5, 1.5
# A local level may move this many times as far as the spectrum, and still count as settled.
_LEVEL_LEEWAY = 4


class SpectralPrior:
    """All that it finds goes into `Progress`, so that a run can be resumed."""

    def __init__(self, basis: Harmonics, sets: tuple[DataSet, ...]) -> None:
        self.basis, self.sets, self._radius_km = basis, sets, basis.body.reference_radius_km
        ends = [(own.trusted_from, own.false_degree + 1, own.top_degree + 1) for own in sets]
        self._edges = degree_edges(basis.highest, basis.lowest, *np.ravel(ends))
        self._first, self._middle = self._edges[:-1], (self._edges[1:] + self._edges[:-1] - 1) / 2
        self._sizes, self._n = np.diff(self._edges**2), np.arange(1.0, basis.highest + 1)
        self._is_modelled = self._first >= basis.lowest
        self._information: list[Information] = []
        self._signal: Array = np.ones(len(sets))
        self._local = LocalLevels(basis, self._middle, self._sizes)

    def usual_amplitude(self) -> Array:
        """By degree from 0, for planning the transforms."""
        power = self._crust(1.0, *_USUAL_SHAPE).spectrum(np.maximum(self._n, self.basis.lowest))
        return np.sqrt(np.append(0, power))

    def weigh(
        self, data: Observations, weights: Array, whitening: Factor | None
    ) -> HarmonicPreconditioner:
        """Take in the data's weights, which are those of the rows of any `whitening`."""
        weighed = weigh_sets(self.basis, self.sets, self._middle, data, weights, whitening)
        self._information, self._signal = weighed.information, weighed.signal
        return weighed.preconditioner

    def started(self, at: Progress) -> Progress:
        """With the usual shape, at the size that the data have."""
        if at.prior:
            return at
        unit = self._variance(self._crust(1.0, *_USUAL_SHAPE), self._middle) * self._is_modelled
        made = self._mean_weights() @ (self._sizes * unit)
        # A small survey may lie between all the places.
        is_seen = (made > 0) & (self._signal > 0)
        logs = np.log(self._signal[is_seen] / made[is_seen])
        crust = self._crust(np.exp(logs.sum() / max(len(logs), 1) / 2), *_USUAL_SHAPE)
        return self._with(at, crust, self._false(crust, np.zeros((len(self.sets), 1)), False))

    def retuned(self, at: Progress) -> tuple[Progress, float]:
        """For the present model, and how far the logarithm of the crust's spectrum moved."""
        old, found = self._crust_of(at), self._resolution(at)
        n, share = self._n, np.repeat(found.shares.sum(axis=0), np.diff(self._edges))
        freedom, crust = (2 * n + 1) * share, old
        model, levels = at.parameters[: self.basis.size], self._levels(at)
        factors = self.factors(at)
        if freedom.sum() > 1:
            squares = model**2 if levels is None else self._local.squares(model, factors, levels)
            squares = np.pad(squares, (self.basis.lowest**2 - 1, 0))
            crust = self._likeliest(np.add.reduceat(squares, n.astype(int) ** 2 - 1), freedom)
        change = np.log(self._variance(crust, n) / self._variance(old, n))
        move = float(np.sqrt(freedom @ change**2 / max(freedom.sum(), 1e-300)))
        estimate = self._false_estimate(at, found)
        at = replace(at, degrees_of_freedom=float(freedom.sum()))
        at = self._with(at, crust, self._false(crust, estimate, False), estimate)
        if self.basis.highest < LEAST_DEGREE:
            return at, move
        levels, moved = self._local.estimated(model, self.factors(at), found.by_place, levels)
        if levels is not None:
            at = replace(at, prior=at.prior | {"levels": levels.tolist()})
        return at, max(move, moved / _LEVEL_LEEWAY)

    def largest_fall(self, data: Observations, ratio: Array) -> float:
        """The least geometric mean that these ratios have in any data set."""
        logs = np.log(ratio)
        return float(np.exp(min(logs[own.rows(data, self._radius_km)].mean() for own in self.sets)))

    def settled(self, at: Progress) -> Progress:
        """With false fields only where the last round showed them."""
        crust, estimate = self._crust_of(at), np.array(at.prior["estimate"])
        return self._with(at, crust, self._false(crust, estimate, True), estimate)

    def _likeliest(self, squares: Array, freedom: Array) -> StatisticalCrust:
        from scipy.optimize import minimize

        def size_and_cost(shape: Any) -> tuple[float, Any]:
            unit = self._variance(self._crust(1.0, *shape), self._n)
            scale = max(float(np.sum(squares / unit) / freedom.sum()), 1e-200)
            pull = np.sum(((shape - _USUAL_SHAPE) / _SPREADS) ** 2)
            return scale**0.5, (freedom @ np.log(scale * unit) + pull) / freedom.sum() ** 0.5

        best = minimize(
            lambda s: size_and_cost(s)[1], _USUAL_SHAPE, bounds=_SHAPE_LIMITS, tol=1e-12
        )
        return self._crust(size_and_cost(best.x)[0], *best.x)

    def _false_estimate(self, at: Progress, found: Resolution) -> Array:
        """The variances [set, group] that the disagreement shows, or zero where it is too small."""
        squares = np.zeros_like(found.noise)
        for index, place in enumerate(false_ranges(self.basis, self.sets)):
            own = np.pad(at.parameters[place], (0, Band(1, self.basis.highest).size - len(place)))
            squares[index] = self._squares(own, self._edges) / self._sizes
        chance = _SIGNIFICANT + 3 * np.sqrt(2 / self._sizes)
        estimate = (squares - found.noise) / np.maximum(found.gain, 1e-300)
        return np.where((squares > chance * found.noise) & (found.gain > 0), estimate, 0)

    def _false(self, crust: StatisticalCrust, estimate: Array, is_final: bool) -> Array:
        """Until the end they are at least the crust's, so that any disagreement shows in them."""
        usual = self._variance(crust, np.maximum(self._middle, self.basis.lowest))
        pairs = zip(self.sets, self._information, strict=True)
        witnesses = [found for own, found in pairs if not own.false_degree]
        share: Array = np.zeros(len(usual))
        if witnesses:
            nothing = np.zeros((len(witnesses), len(usual)))
            share = resolve(witnesses, self._sizes, usual * self._is_modelled, nothing).shares.sum(
                0
            )
        is_sought = (share >= _WITNESSED) | ~self._is_modelled
        variance = np.maximum(estimate * is_sought, usual * np.where(is_sought, 1, _ABSENT))
        if is_final:
            variance = np.maximum(estimate * is_sought, usual * _ABSENT)
        first, last = np.array([(own.trusted_from, own.false_degree) for own in self.sets]).T
        variance = np.where(
            self._first < first[:, None], np.maximum(estimate, _FREE * usual), variance
        )
        return variance * (self._first <= last[:, None])

    def factors(self, at: Progress) -> Array:
        """The inverse standard deviation of each parameter."""
        counts, lowest = (2 * self._n + 1).astype(int), self.basis.lowest
        variances = [
            np.repeat(self._variance(self._crust_of(at), self._n), counts)[lowest**2 - 1 :]
        ]
        for own, false in zip(self.sets, at.prior["false"], strict=True):
            variances.append(np.repeat(false, self._sizes)[: own.false_size])
        return np.concatenate(variances) ** -0.5

    def penalty(self, at: Progress) -> tuple[LinearOperator, Array | None]:
        """What is squared, and with local levels the diagonal for the preconditioner."""
        factors, levels = self.factors(at), self._levels(at)
        return (Scaled(factors), None) if levels is None else self._local.penalty(factors, levels)

    @staticmethod
    def _levels(at: Progress) -> Array | None:
        return np.array(at.prior["levels"]) if "levels" in at.prior else None

    def amplification(self, at: Progress, strength: float) -> float:
        """A bound on the model's error over the operator's: the data's signal over their noise."""
        crust = self._variance(self._crust_of(at), self._middle) * self._is_modelled
        power = self._sizes * (self._middle + 1) * crust
        weight = self._mean_weights().sum(axis=0)
        return float(np.sqrt(power @ (1 + weight * crust / strength) / power.sum()))

    def findings(self, at: Progress) -> dict[str, Any]:
        """The priors, and each data set's part in the model, for summary.json."""
        found, is_shown, sets = self._resolution(at), self._is_modelled, []
        places = false_ranges(self.basis, self.sets)
        for own, share, place in zip(self.sets, found.shares, places, strict=True):
            squares = self._squares(at.parameters[place], np.arange(1, own.false_degree + 2))
            power = squares * (self._n[: own.false_degree] + 1)
            sets.append(
                {
                    "name": own.name,
                    "share": share[is_shown].tolist(),
                    "cell_degrees": list(own.cell),
                    "false_field_rms_nt": float(np.sqrt(power.sum())),
                    "false_field_spectrum": dict(enumerate(power.tolist(), 1)),
                }
            )
        degrees = self._edges[np.append(is_shown, True)].tolist()
        levels = self._levels(at)
        spread = None if levels is None else np.quantile(levels, [0.05, 0.5, 0.95]).tolist()
        return {
            "prior": at.prior["crust"] | {"local_levels": spread},
            "share_degrees": degrees,
            "data_sets": sets,
        }

    def _mean_weights(self) -> Array:
        return np.array([own.density.mean(axis=(0, 1)) for own in self._information])

    def _resolution(self, at: Progress) -> Resolution:
        crust = self._variance(self._crust_of(at), self._middle) * self._is_modelled
        if (levels := self._levels(at)) is not None:
            crust = (crust / self._local.precision(levels))[:, None]
        return resolve(self._information, self._sizes, crust, np.array(at.prior["false"]))

    def _crust(self, size: float, log_thickness: float, gamma: float) -> StatisticalCrust:
        thickness_km = min(float(np.exp(log_thickness)), self._radius_km / 2)
        return StatisticalCrust(
            float(size), thickness_km, float(gamma), reference_radius_km=self._radius_km
        )

    def _crust_of(self, at: Progress) -> StatisticalCrust:
        return StatisticalCrust(**at.prior["crust"], reference_radius_km=self._radius_km)

    @staticmethod
    def _with(at: Progress, crust: StatisticalCrust, false: Array, estimate: Any = 0) -> Progress:
        stated = {name: getattr(crust, name) for name in ("magnetization", "thickness_km", "gamma")}
        lists = {"false": false.tolist(), "estimate": (estimate + 0 * false).tolist()}
        return replace(at, prior=at.prior | {"crust": stated, **lists})

    @staticmethod
    def _variance(crust: StatisticalCrust, n: Array) -> Array:
        """Of one coefficient."""
        return crust.spectrum(n) / ((n + 1) * (2 * n + 1))

    @staticmethod
    def _squares(coefficients: Array, edges: Array) -> Array:
        """The sums between these degrees, of a vector that starts at degree 1."""
        return (
            np.add.reduceat(coefficients**2, edges[:-1] ** 2 - 1) if len(edges) > 1 else edges[:0]
        )
