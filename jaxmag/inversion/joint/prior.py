"""The Gaussian priors of a joint model, fitted to the data by empirical Bayes.

A Gauss coefficient of degree n has the prior variance v_n = R_n / ((n + 1)(2n + 1)), where R_n is
the statistical spectrum of Thebault and Vervelidou (2015). Each round raises the evidence (MacKay
1992) by choosing the magnetization, thickness and gamma that minimise

    sum_n [S_n / v_n + f_n log v_n] + a weak pull toward the Earth's thickness and gamma

S_n is the present model's sum of squared coefficients of degree n, and f_n the degrees of freedom
that the data fix there. The f_n come from `resolution.py`, and so need no further solves.

A data set's false field (its spurious long wavelengths) has a variance for each group of degrees,
which is estimated from the set's disagreement with the other data.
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

# The logarithm of the thickness in km, and gamma, for the Earth (Thebault and Vervelidou 2015).
_USUAL_SHAPE = (np.log(21.0), 1.48)
# A few degrees cannot fix both numbers, so the fit is drawn to the Earth's with these standard
# deviations. They are wide, so that a broad band of degrees overrules them.
_SPREADS = np.array([1.0, 0.5])
# Bounds on the same two numbers, which keep the search among spectra that a crust could have.
_SHAPE_LIMITS = ((0.0, np.log(300.0)), (-1.0, 5.0))
# A false field's variance over the crust's, where there is none. It is not zero, because the
# penalty divides by it.
_ABSENT = 1e-6
# The same ratio at degrees where a data set is not trusted. The false field then takes up nearly
# all that the set sees there.
_FREE = 100.0
# A false field is sought only where other data fix this share of the model. Elsewhere it could not
# be told from the crust, and would take away true signal.
_WITNESSED = 0.5
# It is kept only where its power is this many times what the data's errors would make, plus a
# margin for chance. The predicted power is approximate, so a ratio of 1 would be too lenient.
_SIGNIFICANT = 1.5
# A local level may move this many times as far as the spectrum, and still count as settled.
_LEVEL_LEEWAY = 4


class SpectralPrior:
    """Fits the crust's spectrum, any local levels and the false fields' variances.

    Everything that it finds is stored in the run's `Progress`, so that a run can be resumed.
    """

    def __init__(self, basis: Harmonics, sets: tuple[DataSet, ...]) -> None:
        self.basis, self.sets, self._radius_km = basis, sets, basis.body.reference_radius_km
        ends = [
            (data_set.trusted_from, data_set.false_degree + 1, data_set.top_degree + 1)
            for data_set in sets
        ]
        self._edges = degree_edges(basis.highest, basis.lowest, *np.ravel(ends))
        self._first, self._middle = self._edges[:-1], (self._edges[1:] + self._edges[:-1] - 1) / 2
        self._sizes, self._n = np.diff(self._edges**2), np.arange(1.0, basis.highest + 1)
        self._is_modelled = self._first >= basis.lowest
        self._information: list[Information] = []
        self._signal: Array = np.ones(len(sets))
        self._local = LocalLevels(basis, self._middle, self._sizes)

    def usual_amplitude(self) -> Array:
        """The rms field of an Earth-like crust by degree from 0, for planning the transforms."""
        power = self._crust(1.0, *_USUAL_SHAPE).spectrum(np.maximum(self._n, self.basis.lowest))
        return np.sqrt(np.append(0, power))

    def weigh(
        self, data: Observations, weights: Array, whitening: Factor | None, shortcuts: bool
    ) -> HarmonicPreconditioner:
        """Store the information that these weights give, and return their preconditioner.

        With `whitening`, the weights are those of the whitened rows.
        """
        weighed = weigh_sets(
            self.basis, self.sets, self._middle, data, weights, whitening, shortcuts
        )
        self._information, self._signal = weighed.information, weighed.signal
        return weighed.preconditioner

    def started(self, progress: Progress) -> Progress:
        """The progress with a first prior: the Earth's spectrum, scaled to the size of the data."""
        if progress.prior:
            return progress
        unit = self._variance(self._crust(1.0, *_USUAL_SHAPE), self._middle) * self._is_modelled
        unit_signal = self._mean_weights() @ (self._sizes * unit)
        # A small survey may lie between all the places.
        is_seen = (unit_signal > 0) & (self._signal > 0)
        logs = np.log(self._signal[is_seen] / unit_signal[is_seen])
        crust = self._crust(np.exp(logs.sum() / max(len(logs), 1) / 2), *_USUAL_SHAPE)
        return self._with_priors(
            progress, crust, self._false_variances(crust, np.zeros((len(self.sets), 1)), False)
        )

    def retuned(self, progress: Progress) -> tuple[Progress, float]:
        """Refit the priors to the present model.

        The second result is the rms change in the logarithm of the crust's spectrum, or that of the
        local levels over their leeway if that is larger.
        """
        old, resolution = self._crust_of(progress), self._resolution(progress)
        n, share = self._n, np.repeat(resolution.shares.sum(axis=0), np.diff(self._edges))
        freedom, crust = (2 * n + 1) * share, old
        model, levels = progress.parameters[: self.basis.size], self._levels(progress)
        factors = self.factors(progress)
        if freedom.sum() > 1:
            squares = model**2 if levels is None else self._local.squares(model, factors, levels)
            squares = np.pad(squares, (self.basis.lowest**2 - 1, 0))
            crust = self._likeliest(np.add.reduceat(squares, n.astype(int) ** 2 - 1), freedom)
        change = np.log(self._variance(crust, n) / self._variance(old, n))
        move = float(np.sqrt(freedom @ change**2 / max(freedom.sum(), 1e-300)))
        estimate = self._false_estimate(progress, resolution)
        progress = replace(progress, degrees_of_freedom=float(freedom.sum()))
        progress = self._with_priors(
            progress, crust, self._false_variances(crust, estimate, False), estimate
        )
        if self.basis.highest < LEAST_DEGREE:
            return progress, move
        levels, moved = self._local.estimated(
            model, self.factors(progress), resolution.by_place, levels
        )
        if levels is not None:
            progress = replace(progress, prior=progress.prior | {"levels": levels.tolist()})
        return progress, max(move, moved / _LEVEL_LEEWAY)

    def largest_fall(self, data: Observations, ratio: Array) -> float:
        """The least geometric mean that these ratios have in any data set."""
        logs = np.log(ratio)
        return float(
            np.exp(min(logs[data_set.rows(data, self._radius_km)].mean() for data_set in self.sets))
        )

    def settled(self, progress: Progress) -> Progress:
        """The progress with its final priors, which keep only the false fields that showed."""
        crust, estimate = self._crust_of(progress), np.array(progress.prior["estimate"])
        return self._with_priors(
            progress, crust, self._false_variances(crust, estimate, True), estimate
        )

    def _likeliest(self, squares: Array, freedom: Array) -> StatisticalCrust:
        """The crust that minimises the module's objective. Its magnetization has a closed form."""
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

    def _false_estimate(self, progress: Progress, resolution: Resolution) -> Array:
        """The variances [set, group] that the disagreement shows, or zero where it is too small."""
        squares = np.zeros_like(resolution.noise)
        for index, false_range in enumerate(false_ranges(self.basis, self.sets)):
            false_field = np.pad(
                progress.parameters[false_range],
                (0, Band(1, self.basis.highest).size - len(false_range)),
            )
            squares[index] = self._squares(false_field, self._edges) / self._sizes
        chance = _SIGNIFICANT + 3 * np.sqrt(2 / self._sizes)
        estimate = (squares - resolution.noise) / np.maximum(resolution.gain, 1e-300)
        return np.where((squares > chance * resolution.noise) & (resolution.gain > 0), estimate, 0)

    def _false_variances(self, crust: StatisticalCrust, estimate: Array, is_final: bool) -> Array:
        """The prior variances [set, group] of the false fields.

        Until the final round they are at least the crust's wherever a false field is sought, so
        that any disagreement between the data sets can show in them.
        """
        usual = self._variance(crust, np.maximum(self._middle, self.basis.lowest))
        pairs = zip(self.sets, self._information, strict=True)
        witnesses = [information for data_set, information in pairs if not data_set.false_degree]
        share: Array = np.zeros(len(usual))
        if witnesses:
            no_false_fields = np.zeros((len(witnesses), len(usual)))
            share = resolve(
                witnesses, self._sizes, usual * self._is_modelled, no_false_fields
            ).shares.sum(0)
        is_sought = (share >= _WITNESSED) | ~self._is_modelled
        variance = np.maximum(estimate * is_sought, usual * np.where(is_sought, 1, _ABSENT))
        if is_final:
            variance = np.maximum(estimate * is_sought, usual * _ABSENT)
        first, last = np.array(
            [(data_set.trusted_from, data_set.false_degree) for data_set in self.sets]
        ).T
        variance = np.where(
            self._first < first[:, None], np.maximum(estimate, _FREE * usual), variance
        )
        return variance * (self._first <= last[:, None])

    def factors(self, progress: Progress) -> Array:
        """The inverse standard deviation of each parameter."""
        counts, lowest = (2 * self._n + 1).astype(int), self.basis.lowest
        variances = [
            np.repeat(self._variance(self._crust_of(progress), self._n), counts)[lowest**2 - 1 :]
        ]
        for data_set, false_variances in zip(self.sets, progress.prior["false"], strict=True):
            variances.append(np.repeat(false_variances, self._sizes)[: data_set.false_size])
        return np.concatenate(variances) ** -0.5

    def penalty(self, progress: Progress) -> tuple[LinearOperator, Array | None]:
        """The operator whose squared results are the penalty.

        With local levels, the second result is the diagonal that the preconditioner needs.
        """
        factors, levels = self.factors(progress), self._levels(progress)
        return (Scaled(factors), None) if levels is None else self._local.penalty(factors, levels)

    @staticmethod
    def _levels(progress: Progress) -> Array | None:
        return np.array(progress.prior["levels"]) if "levels" in progress.prior else None

    def amplification(self, progress: Progress, strength: float) -> float:
        """A bound on the model's error over the operator's: the data's signal over their noise."""
        crust = self._variance(self._crust_of(progress), self._middle) * self._is_modelled
        power = self._sizes * (self._middle + 1) * crust
        weight = self._mean_weights().sum(axis=0)
        return float(np.sqrt(power @ (1 + weight * crust / strength) / power.sum()))

    def findings(self, progress: Progress) -> dict[str, Any]:
        """The priors, and each data set's part in the model, for summary.json."""
        resolution, is_shown, sets = self._resolution(progress), self._is_modelled, []
        ranges = false_ranges(self.basis, self.sets)
        for data_set, share, false_range in zip(self.sets, resolution.shares, ranges, strict=True):
            squares = self._squares(
                progress.parameters[false_range], np.arange(1, data_set.false_degree + 2)
            )
            power = squares * (self._n[: data_set.false_degree] + 1)
            sets.append(
                {
                    "name": data_set.name,
                    "share": share[is_shown].tolist(),
                    "cell_degrees": list(data_set.cell),
                    "false_field_rms_nt": float(np.sqrt(power.sum())),
                    "false_field_spectrum": dict(enumerate(power.tolist(), 1)),
                }
            )
        degrees = self._edges[np.append(is_shown, True)].tolist()
        levels = self._levels(progress)
        spread = None if levels is None else np.quantile(levels, [0.05, 0.5, 0.95]).tolist()
        return {
            "prior": progress.prior["crust"] | {"local_levels": spread},
            "share_degrees": degrees,
            "data_sets": sets,
        }

    def _mean_weights(self) -> Array:
        return np.array(
            [information.density.mean(axis=(0, 1)) for information in self._information]
        )

    def _resolution(self, progress: Progress) -> Resolution:
        crust = self._variance(self._crust_of(progress), self._middle) * self._is_modelled
        if (levels := self._levels(progress)) is not None:
            crust = (crust / self._local.precision(levels))[:, None]
        return resolve(self._information, self._sizes, crust, np.array(progress.prior["false"]))

    def _crust(self, size: float, log_thickness: float, gamma: float) -> StatisticalCrust:
        thickness_km = min(float(np.exp(log_thickness)), self._radius_km / 2)
        return StatisticalCrust(
            float(size), thickness_km, float(gamma), reference_radius_km=self._radius_km
        )

    def _crust_of(self, progress: Progress) -> StatisticalCrust:
        return StatisticalCrust(**progress.prior["crust"], reference_radius_km=self._radius_km)

    @staticmethod
    def _with_priors(
        progress: Progress, crust: StatisticalCrust, false_variances: Array, estimate: Any = 0
    ) -> Progress:
        stated = {name: getattr(crust, name) for name in ("magnetization", "thickness_km", "gamma")}
        lists = {
            "false": false_variances.tolist(),
            "estimate": (estimate + 0 * false_variances).tolist(),
        }
        return replace(progress, prior=progress.prior | {"crust": stated, **lists})

    @staticmethod
    def _variance(crust: StatisticalCrust, n: Array) -> Array:
        """The prior variance of one Gauss coefficient of each degree n."""
        return crust.spectrum(n) / ((n + 1) * (2 * n + 1))

    @staticmethod
    def _squares(coefficients: Array, edges: Array) -> Array:
        """The sums of squares between the degrees `edges`, of coefficients from degree 1 on."""
        return (
            np.add.reduceat(coefficients**2, edges[:-1] ** 2 - 1) if len(edges) > 1 else edges[:0]
        )
