"""What the results of all inversions can do."""

import html
from dataclasses import replace
from os import PathLike
from typing import Any, TypeVar

import equinox as eqx

from jaxmag.arrays import is_traced
from jaxmag.errors import InputError
from jaxmag.inversion.record import Findings, Record

BAD_FIT = " The fit is BAD: see the warnings."


class Result(eqx.Module):
    """A model with its verdict. Its `Record` knows how to write and draw it."""

    def verdict(self) -> list[str]:
        """Say how the inversion went.

        Returns:
            Sentences: whether it converged and how closely, and its misfit.
        """
        raise NotImplementedError

    def summary(self) -> dict[str, Any]:
        """Give the figures of the fit.

        Returns:
            The content of summary.json.
        """
        return record_of(self).outputs.summary(self)

    def report(self) -> str:
        """Draw the maps, spectra, residuals and convergence.

        Returns:
            The text of report.html, which needs no other file.
        """
        return record_of(self).outputs.report(self)

    def save(self, folder: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write the output folder, as the commands do.

        It holds model.nc, model.shc (for a global model), summary.json, run.toml and report.html.
        Inputs that came from memory are stored too, so that run.toml repeats the run. A fit that
        has not converged adds checkpoint.nc.

        Args:
            folder: It is made if need be.
            overwrite: Whether to replace an earlier result.
        """
        record_of(self).outputs.save(self, folder, overwrite)

    def _warned(self, warnings: list[str]) -> Any:
        """A copy with these warnings too."""
        raise NotImplementedError

    def _text(self: Any) -> str:
        if is_traced(self):
            return f"{type(self).__name__}(traced)"
        return "\n".join([*self.verdict(), *(f"Warning: {warning}" for warning in self.warnings)])

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self._text())}</pre>"


AnyResult = TypeVar("AnyResult", bound=Result)


def record_of(fit: Any) -> Record:
    """How the fit was asked for."""
    if fit._record is None:
        raise InputError("A fit that was made under jit, grad or vmap cannot be saved or reported.")
    return fit._record


def with_record(fit: AnyResult, **changes: Any) -> AnyResult:
    """A copy with these fields of its record changed."""
    changed: Any = {"_record": replace(record_of(fit), **changes)}
    return replace(fit, **changed)


def with_findings(fit: AnyResult, findings: Findings) -> AnyResult:
    """A copy whose verdict, summary and report have them."""
    record = record_of(fit)
    return with_record(
        replace(fit._warned(findings.warnings), **findings.verdict),
        notes=[*record.notes, *findings.notes],
        findings=record.findings | findings.summary,
        held_out=findings.held_out or record.held_out,
    )


def percent(fraction: float) -> str:
    """With two digits, however small."""
    return f"{100 * fraction:.2g}%" if fraction < 0.99 else "100% or more"
