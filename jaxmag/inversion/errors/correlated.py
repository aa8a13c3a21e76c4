"""Decides whether a run's errors are correlated, and estimates their model from its residuals.

The test compares the residuals' correlation along a track with that between passes. If the errors
are correlated, `likelihood.py` fits their covariance C, and the inversion then applies its misfit
to the whitened residuals W (d - G x), where W'W is about C^-1.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd

from jaxmag.arrays import Array
from jaxmag.errors import InputError
from jaxmag.inversion.errors.sigmas import MEDIAN_TO_SIGMA
from jaxmag.inversion.problem.assembly import Assembly
from jaxmag.inversion.progress import Progress
from jaxmag.memory import release_freed_memory
from jaxmag.observations.autocorrelation import Sign, gross_spikes, strongest_sign
from jaxmag.observations.block_covariance import AMPLITUDES, SCALES
from jaxmag.observations.classes import KINDS, POLAR_LATITUDE, data_type, magnetic_latitude
from jaxmag.observations.correlated_errors import CorrelatedErrors, TrackedData
from jaxmag.observations.data import COMPONENTS
from jaxmag.observations.tracks import LINED, Tracks
from jaxmag.solvers.covariance.whitening import Factor, find_spikes
from jaxmag.solvers.evidence import LEAST_SPARE_FREEDOM
from jaxmag.solvers.operators import apply, apply_adjoint

Errors = Literal["auto", "independent", "correlated"] | CorrelatedErrors
_CHOICES = ("auto", "independent", "correlated")
# A datum that its neighbours miss by this many sigmas is a spike. Normal errors almost never do so.
_SPIKE_SIGMAS = 5.0
# Residuals below this fraction of their given sigmas show what the basis cannot fit, as with
# noise-free data. Their correlation says nothing about the errors.
_NEGLIGIBLE = 0.2
_INDEPENDENT = "Errors are taken as independent"
_CORRELATED = "Errors are taken as correlated along tracks"
_TOO_COARSE = (
    "What shows on every pass is field that the model misses: the basis is too coarse for these "
    "data, unless a given strength damps it. Use more sources or a higher degree."
)


class ErrorChoice:
    """Chooses between independent and correlated errors, and estimates the latter.

    Everything that it finds is stored in the run's `Progress`, so that a run can be resumed.
    """

    def __init__(self, assembly: Assembly, errors: Errors, is_robust: bool) -> None:
        if not isinstance(errors, CorrelatedErrors) and errors not in _CHOICES:
            raise InputError(
                f"errors must be a CorrelatedErrors or one of {_CHOICES}, not {errors!r}."
            )
        self._data, self._errors, self.is_robust = assembly.data, errors, is_robust
        self._shortcuts, self._placement = assembly.shortcuts, assembly.placement
        self._is_auto = isinstance(errors, str) and errors == "auto"
        self.tracked, self.note = None, ""
        # The latest factor, and its error model if that factor still lacks the spikes.
        self._factor: Factor | None = None
        self._unspiked_model: dict[str, Any] | None = None
        radius_km = assembly.basis.body.reference_radius_km
        if isinstance(errors, str) and errors == "independent":
            return
        if assembly.placement.processes.size > 1:
            self._rule_out("several processes each hold only a part of every track")
        elif obstacle := assembly.basis._linear_solver.whitening_obstacle:
            self._rule_out(obstacle)
        elif not self._is_auto:
            self.tracked = TrackedData.of(self._data, radius_km, errors)
        elif (tracks := Tracks.of(self._data, radius_km)).is_tracked.any():
            self.tracked = TrackedData(tracks)
        else:
            self._rule_out("the data have no times or lines that make tracks")
        if self.tracked is not None:
            self.tracked = replace(self.tracked, may_round=self._shortcuts)

    def _rule_out(self, cause: str) -> None:
        if not self._is_auto:
            raise InputError(
                f"Errors cannot be correlated here: {cause}. Use --errors independent."
            )
        self.note = f"{_INDEPENDENT}: {cause}."

    def tested(self, progress: Progress, residuals: Array) -> tuple[Progress, bool]:
        """Whether to go on with correlated errors, given the residuals of independent ones."""
        assert self.tracked is not None
        if isinstance(self._errors, CorrelatedErrors):
            return replace(
                progress, errors_note="Errors are correlated along tracks, as given."
            ), True
        tracks = self.tracked.tracks
        sign = strongest_sign(tracks, residuals)
        reason = "too few data follow each other to tell" if sign is None else self._describe(sign)
        is_shown = sign is not None and sign.excess > 1
        scaled = np.abs(residuals / self._data.sigma)[tracks.is_tracked]
        is_negligible = MEDIAN_TO_SIGMA * np.median(scaled) < _NEGLIGIBLE
        if is_shown and is_negligible:
            is_shown, reason = False, "the residuals are too far under the given sigmas to tell"
        is_correlated = is_shown or not self._is_auto
        note = f"{_CORRELATED if is_correlated else _INDEPENDENT}: {reason}."
        if sign is not None and sign.shows_missed_field and not is_negligible:
            note += " " + _TOO_COARSE
        return replace(progress, errors_note=note), is_correlated

    def _describe(self, sign: Sign) -> str:
        assert self.tracked is not None
        tracks, name = self.tracked.tracks, self._data.platform_names[sign.platform]
        unit = "km" if tracks.family[sign.platform] == LINED else "s"
        subject = f"residuals of {name}" if name else "residuals"
        step = tracks.step[sign.platform]
        text = f"{subject} correlate by {sign.along:.2f} over {step:.3g} {unit}"
        if sign.across:
            text += f", and by {sign.across:.2f} between passes"
        return text

    def estimated(
        self, progress: Progress, residuals: Array, sigma: Array, freedom: Callable[[], float]
    ) -> Progress:
        """The progress, with the error model and the spikes that these residuals show."""
        assert self.tracked is not None
        errors, unknowns = self._errors, None
        spike = self.spikes(progress)
        if not isinstance(errors, CorrelatedErrors):
            from jaxmag.inversion.errors.likelihood import inflated

            if self.is_robust and not progress.error_model:
                spike = gross_spikes(self.tracked.tracks, residuals)
            errors, unknowns = self._likelihood.likeliest(residuals, spike, progress.error_unknowns)
            # The model has taken up a part of the errors.
            spare = max(1 - freedom() / len(residuals), LEAST_SPARE_FREEDOM)
            errors = inflated(errors, spare**-0.5)
            # A card sums in no fixed order, so each process's search may end at another point.
            errors, unknowns = self._placement.team.gather((errors, unknowns))[0]
        progress = replace(progress, error_model=errors._as_lists(), error_unknowns=unknowns)
        if not self.is_robust:
            return progress
        release_freed_memory()
        factor = self._factor = self.tracked.factor(errors, sigma, None, self._factor)
        placement = self._placement
        whitening = placement.whitening(factor)

        def precision(vector: Array) -> Array:
            whitened = apply(whitening, placement.rows(vector))
            return placement.by_datum(apply_adjoint(whitening, whitened))

        spike = find_spikes(precision, factor, residuals, _SPIKE_SIGMAS)
        rows = np.flatnonzero(spike)
        found: Any = (rows, spike[rows]) if len(rows) else (None, None)
        self._unspiked_model = progress.error_model
        return replace(progress, spike_rows=found[0], spike_sizes=found[1])

    @cached_property
    def _likelihood(self) -> Any:
        # Independent errors need not wait for optax to load.
        from jaxmag.inversion.errors.likelihood import ErrorLikelihood

        assert self.tracked is not None
        return ErrorLikelihood(self.tracked, self._shortcuts)

    def model(self, progress: Progress) -> CorrelatedErrors | None:
        return CorrelatedErrors(**progress.error_model) if progress.error_model else None

    def spikes(self, progress: Progress) -> Array:
        spike = np.zeros(self._data.size)
        if progress.spike_rows is not None:
            spike[progress.spike_rows] = progress.spike_sizes
        return spike

    def factor(self, progress: Progress, sigma: Array) -> Factor | None:
        """The whitening factor, or None while the errors are taken as independent.

        The size of a spike is added to that datum's error, so that it does not spoil its
        neighbours.
        """
        if (errors := self.model(progress)) is None or self.tracked is None:
            return None
        is_unspiked, self._unspiked_model = self._unspiked_model is progress.error_model, None
        spike = self.spikes(progress)
        self._factor = self.tracked.factor(errors, sigma, spike, self._factor, is_unspiked)
        return self._factor

    def table(self, errors: CorrelatedErrors, variances: Array) -> pd.DataFrame:
        """The rms of each part of the errors by class of data, and their correlation scales."""
        assert self.tracked is not None
        tracks, names = self.tracked.tracks, self._data.platform_names
        is_polar = np.abs(magnetic_latitude(self._data)) > POLAR_LATITUDE
        # Class 0 is that of the data on no track.
        classes = (2 * data_type(self._data) + is_polar + 1) * tracks.is_tracked
        counts = np.bincount(classes)
        used = 1 + np.flatnonzero(counts[1:])
        sizes = {
            name: np.sqrt(np.bincount(classes, part)[used] / counts[used])
            for name, part in zip((*AMPLITUDES, "external_nt"), variances, strict=True)
        }
        shape = (len(names), len(KINDS), len(COMPONENTS), 2)
        platform, kind, component, region = np.unravel_index(used - 1, shape)
        full = errors._in_full(len(names))
        return pd.DataFrame(
            {
                "platform": np.array(names)[platform],
                "kind": np.array(KINDS)[kind],
                "component": np.array(COMPONENTS)[component],
                "region": np.where(region, "polar", "non-polar"),
                **sizes,
                **{name: full[name][platform] for name in SCALES},
                "scale_unit": np.where(tracks.family[platform] == LINED, "km", "s"),
            }
        )
