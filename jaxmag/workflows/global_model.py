"""The command for global models, and its choice of method."""

import jax

from jaxmag.inversion.fit import Fit
from jaxmag.processes import Processes
from jaxmag.workflows.job import Job, Method, open_job, run_method
from jaxmag.workflows.machine.cluster import cluster
from jaxmag.workflows.machine.devices import running_on
from jaxmag.workflows.planners.sources import sources_method
from jaxmag.workflows.settings.base import takes
from jaxmag.workflows.settings.commands import GlobalSettings


@takes(GlobalSettings)
def invert_global(settings: GlobalSettings) -> Fit:
    """Invert data for a global model, as `jaxmag invert` does.

    Data may also be DataFrames, Datasets or `Observations`, and models may be objects. With
    `out`, a checkpoint is kept there and the results are saved. Data of the Earth that still
    hold the core field are refused. With `coordinator`, a process exits if another one dies.

    Returns:
        The fit. `fit.save(folder)` writes the same folder as `out`.

    Example:
        >>> data = jm.simulate("wmmhr", degrees=(16, 18), fraction=0.005)
        >>> fit = jm.invert_global(data, preset="kother", sources=482, strength="auto")
        >>> fit.converged, fit.model.basis.size
        (True, 482)
    """
    joined = cluster(settings.coordinator, settings.process, settings.device)
    with joined, running_on(settings.device) as devices:
        processes = Processes.all_known() if jax.process_count() > 1 else Processes()
        with open_job(settings, processes) as job:
            return run_method(job, _chosen_method, devices)


def _chosen_method(job: Job[GlobalSettings]) -> Method:
    if job.settings.basis == "harmonics":
        # Its prior needs modules of SciPy that are slow to load.
        from jaxmag.workflows.planners.joint import joint_method

        return joint_method(job)
    return sources_method(job)
