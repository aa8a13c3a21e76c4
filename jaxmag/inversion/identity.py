"""What makes two runs the same problem, so that one may go on from the other."""

import hashlib
import json
import math
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxmag.errors import InputError
from jaxmag.inversion.plan import Plan
from jaxmag.observations.data import Observations
from jaxmag.passes import each_pass
from jaxmag.processes import Processes

_NUMERIC = (int, float, np.number, np.ndarray, jax.Array)
# Arrays are hashed in pieces of this many numbers, so that none is copied whole.
_PER_PASS = 2**16
# Entries whose values would mean nothing in a message.
_DIGESTS = {
    "data": "the data have",
    "core": "the data's core directions, magnetic latitudes or platforms have",
    "basis": "the basis has",
    "the data sets": "the data sets' trusted degrees or cells have",
    "start": "the start model has",
    "outside": "the crust outside the tile has",
    "upper": "the upper bound has",
}


def identify(plan: Plan, processes: Processes) -> dict[str, Any]:
    """The data and the objective, as plain values. Limits, method and precision are no part."""
    basis, data = plan.forward_model.basis, plan.data
    objective = {**plan.misfit.settings(), **plan.penalty.settings(), "errors": plan.errors}
    terms = [f"{part.size} of {part.kind}" for part in plan.nuisance]
    labels = (data.core_direction, data.qd_latitude, data.platform)
    shape = [basis.stored_name, basis.size, repr(basis.body), repr(basis.cap)]
    return {
        "the number of processes": processes.size,
        **{name: _plain(value) for name, value in objective.items()},
        "nuisance terms": ", ".join(terms) or None,
        **plan.forward_model.identity(),
        "data": " ".join(processes.gather(fingerprint(plan.measured or data))),
        "core": processes.gather(checksums(labels)),
        "basis": [*shape, *checksums(basis._identifying())],
    }


def check_identity(saved: dict[str, Any], present: dict[str, Any], where: str) -> None:
    """Refuse to go on with another problem. An older checkpoint knows fewer entries."""
    for name, value in json.loads(json.dumps(present)).items():
        if name in saved and not _agree(saved[name], value):
            cause = f"{name} was {saved[name]!r} and is now {value!r}"
            raise InputError(
                f"{where}: cannot resume, because "
                f"{f'{_DIGESTS[name]} changed' if name in _DIGESTS else cause}. Only the "
                "tolerance, the limits, the method and the precision may change. Otherwise start "
                "again, with --overwrite and no --resume."
            )


def fingerprint(data: Observations) -> str:
    """A digest of the positions, times, values and sigmas."""
    digest = hashlib.sha256()
    stated = (data.sites, data.second_site, data.mjd2000, data.record, data.component)
    for array in jax.tree.leaves((stated, data.values, data.sigma)):
        for start in range(0, len(array), _PER_PASS):
            part = array[start : start + _PER_PASS]
            part = part if np.isfinite(part).all() else np.nan_to_num(part)
            digest.update(np.ascontiguousarray(part).data)
    return digest.hexdigest()


def _plain(value: Any) -> Any:
    if isinstance(value, bool | int | float | str | None):
        return value
    return value.item() if getattr(value, "shape", None) == () else checksums(value)


def checksums(tree: Any) -> list[float]:
    """For computed arrays, whose last digits differ between processors."""
    arrays = [np.ravel(leaf) for leaf in jax.tree.leaves(tree) if isinstance(leaf, _NUMERIC)]
    return [sum(each_pass(partial(_checksum, array), len(array))) + 0.0 for array in arrays]


def _checksum(array: Any, where: slice) -> float:
    part = array[where]
    turns = np.arange(where.start, where.start + len(part)) * 0.618
    return float(np.nansum((np.abs(part) + 0.5 * part) * (1 + (turns - np.floor(turns)))))


def _agree(saved: Any, present: Any) -> bool:
    if isinstance(saved, list) and isinstance(present, list):
        return len(saved) == len(present) and all(map(_agree, saved, present))
    if isinstance(saved, float) and isinstance(present, float):
        return math.isclose(saved, present, rel_tol=1e-10)
    return bool(saved == present)
