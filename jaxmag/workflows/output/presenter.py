"""What stands behind a fit's `summary`, `report` and `save`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from jaxmag.io.files import PathLike
from jaxmag.workflows.output.folder import claimed
from jaxmag.workflows.output.results import Results


@dataclass(frozen=True)
class Presenter:
    """The `Outputs` of a fit whose method makes its results with this function."""

    results_of: Callable[[Any], Results]

    def results(self, fit: Any) -> Results:
        return self.results_of(fit)

    def summary(self, fit: Any) -> dict[str, Any]:
        return self.results(fit).summary

    def report(self, fit: Any) -> str:
        return self.results(fit).page().html()

    def save(self, fit: Any, folder: PathLike, overwrite: bool) -> None:
        with claimed(folder, overwrite) as claim:
            claim.write(fit)
