"""How a fit was asked for: what its output folder needs beyond the numbers."""

from dataclasses import dataclass, field
from os import PathLike
from typing import Any, Protocol

from jaxmag.native.library import instruction_set
from jaxmag.observations.data import Observations


class Outputs(Protocol):
    """Files and figures belong to higher layers. The workflow that makes a fit hands it these."""

    def results(self, fit: Any) -> Any: ...

    def summary(self, fit: Any) -> dict[str, Any]: ...

    def report(self, fit: Any) -> str: ...

    def save(self, fit: Any, folder: str | PathLike[str], overwrite: bool) -> None: ...


@dataclass(frozen=True, kw_only=True)
class Findings:
    """What a part of a run has to say: sentences for the report, and entries for summary.json.

    `held_out` is as in `Record`. `verdict` replaces fields of the fit, such as `strength_note`.
    """

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    summary: dict[str, Any] = field(default_factory=dict)
    held_out: Observations | None = None
    verdict: dict[str, Any] = field(default_factory=dict)

    def __add__(self, other: "Findings") -> "Findings":
        return Findings(
            notes=self.notes + other.notes,
            warnings=self.warnings + other.warnings,
            summary=self.summary | other.summary,
            held_out=other.held_out or self.held_out,
            verdict=self.verdict | other.verdict,
        )


@dataclass(frozen=True, kw_only=True)
class Record:
    """`settings` are those of run.toml, and `inputs` the objects behind any of its file names.

    `input_files` are the files that were read, which saving must not replace. `findings` go into
    summary.json. `compared` holds what the report sets the model beside, and `rivals` other fits'
    models to set beside that too. `held_out` has the data that the fit did not see, with their
    residuals as values.
    """

    outputs: Outputs
    command: str = "invert"
    settings: dict[str, Any] = field(default_factory=dict)
    inputs: dict[str, Any] = field(default_factory=dict)
    input_files: tuple[str, ...] = ()
    notes: list[str] = field(default_factory=list)
    findings: dict[str, Any] = field(default_factory=dict)
    compared: dict[str, Any] = field(default_factory=dict)
    rivals: dict[str, Any] = field(default_factory=dict)
    held_out: Observations | None = None
    seconds: float = 0.0
    kernels: str = field(default_factory=lambda: instruction_set() or "jax")

    def stated(self) -> dict[str, Any]:
        """The settings that have a value, as numbers, text and lists of those."""
        return {name: _plain(value) for name, value in self.settings.items() if value is not None}


def _plain(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    if isinstance(value, dict):
        return {name: _plain(entry) for name, entry in value.items() if entry is not None}
    if getattr(value, "shape", None) == () and hasattr(value, "item"):
        return value.item()
    if isinstance(value, bool | int | float | str):
        return value
    return f"{type(value).__name__} (Python only)"
