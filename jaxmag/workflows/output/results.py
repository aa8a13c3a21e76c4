"""What goes into an output folder."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from jaxmag import __version__
from jaxmag.bases.model import Model
from jaxmag.harmonics.gauss import GaussCoefficients
from jaxmag.inversion.result import record_of
from jaxmag.io.files import json_ready

if TYPE_CHECKING:
    # Matplotlib is slow to load, and a fit that is never drawn does without it.
    from jaxmag.report.page import Page

_OF_EVERY_FIT = ("converged", "distance", "is_bad", "warnings", "rms_nt")


@dataclass(frozen=True)
class Results:
    """`gauss` is None for a regional model. `page` draws the report, which takes a while."""

    model: Model
    gauss: GaussCoefficients | None
    summary: dict[str, Any]
    page: Callable[[], "Page"]


def summary_of(fit: Any, names: tuple[str, ...], entries: dict[str, Any]) -> dict[str, Any]:
    """summary.json, with the fit's attributes of these `names`, and its method's findings."""
    record = record_of(fit)
    return json_ready(
        {
            "jaxmag_version": __version__,
            **{name: getattr(fit, name) for name in (*_OF_EVERY_FIT, *names)},
            "tolerance": record.settings.get("tolerance"),
            "seconds": record.seconds,
            "kernels": record.kernels,
            **entries,
            **record.findings,
            "history": fit.history,
        }
    )
