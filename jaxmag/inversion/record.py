"""How a fit was asked for: what its output folder needs beyond the numbers."""

from dataclasses import dataclass, field
from typing import Any

from jaxmag.native.library import instruction_set
from jaxmag.observations.data import Observations


@dataclass(frozen=True, kw_only=True)
class Record:
    """`settings` are those of run.toml, and `inputs` the objects behind any of its file names.

    `findings` go into summary.json. `compared` holds what the report sets the model beside, and
    `rivals` other fits' models to set beside that too. `held_out` has the data that the fit did
    not see, with their residuals as values.
    """

    command: str = "invert"
    settings: dict[str, Any] = field(default_factory=dict)
    inputs: dict[str, Any] = field(default_factory=dict)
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
