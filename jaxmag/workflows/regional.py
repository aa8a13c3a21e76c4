"""The command for models of one region, and its choice of method."""

import numpy as np

from jaxmag.errors import InputError
from jaxmag.geometry.caps import Cap
from jaxmag.inversion.fit import Fit
from jaxmag.inversion.survey.region import FEWEST_RECORDS, enclosing_cap, survey_records
from jaxmag.observations.data import Observations
from jaxmag.processes import Processes
from jaxmag.workflows.job import Job, Method, open_job, run_method
from jaxmag.workflows.machine.devices import running_on
from jaxmag.workflows.planners.cap import (
    DATA_PER_SOURCE,
    MOST_SOURCES,
    cap_sources_method,
    rscha_method,
)
from jaxmag.workflows.planners.common import body_of, near_the_ceiling
from jaxmag.workflows.settings.base import flag, takes
from jaxmag.workflows.settings.commands import RegionalSettings


@takes(RegionalSettings)
def invert_regional(settings: RegionalSettings) -> Fit:
    """Invert data of all heights in one region, as `jaxmag regional` does.

    Cap harmonics need the cap's latitude, longitude and half_angle. With `basis="monopoles"`, a
    survey needs only its epoch or times. Data and models may be objects, as for `invert_global`.

    Returns:
        The fit. Its `summary()` has what was chosen, the cap's spectrum and the held-out misfits.

    Example:
        >>> data = jm.simulate("wmmhr", degrees=(16, 20), fraction=0.005)
        >>> fit = jm.invert_regional(
        ...     data, latitude=0, longitude=20, half_angle=40, kmax=3, pmax=1, holdout=0.1
        ... )
        >>> list(fit.summary()["holdout"][0])
        ['platform', 'data_rms_nt', 'rms_nt', 'count']
    """
    with running_on(settings.device) as devices, open_job(settings, Processes()) as job:
        return run_method(job, _chosen_method, devices)


def _chosen_method(job: Job[RegionalSettings]) -> Method:
    cap, data = _given_cap(job.settings), job.read()
    if _is_survey(job, data, cap):
        # It loads much of SciPy.
        from jaxmag.workflows.planners.survey import survey_method

        return survey_method(job, data, cap)
    method = rscha_method if job.settings.basis == "rscha" else cap_sources_method
    return method(job, data, cap or enclosing_cap(data.sites))


def _given_cap(settings: RegionalSettings) -> Cap | None:
    given = settings.picked("latitude", "longitude", "half_angle")
    missing = [name for name, value in given.items() if value is None]
    if len(missing) == len(given) and settings.basis == "monopoles":
        return None
    if missing:
        hint = " For a survey, --basis monopoles needs no cap." if missing == [*given] else ""
        raise InputError(f"{flag(missing[0])} is missing.{hint}")
    return Cap(**given)


def _is_survey(job: Job[RegionalSettings], data: Observations, cap: Cap | None) -> bool:
    """Whether the monopoles are to lie in layers."""
    settings = job.settings
    asked = "--layers" if settings.layers else "" if settings.thinning is None else "--thinning"
    is_barred = settings.basis != "monopoles" or settings.layers is False or settings.sources
    if asked and is_barred:
        raise InputError(f"{asked} is for layers of sources: --basis monopoles, with no --sources.")
    if not is_barred:
        job.note(near_the_ceiling(settings, data))
    if asked or is_barred:
        return bool(asked)
    low = int(np.sum(survey_records(data, body_of(settings), settings.near_surface)))
    if cap is None or settings.offsets != "none":
        return low >= FEWEST_RECORDS
    # Sources in a cap can do all that layers cannot, but are too few for dense data.
    is_dense = low >= DATA_PER_SOURCE * MOST_SOURCES
    return is_dense and settings.depth is None and settings.strength != 0
