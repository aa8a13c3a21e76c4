"""What the results of all inversions can do."""

import html
from typing import TYPE_CHECKING, Any

import equinox as eqx

from jaxmag.arrays import is_traced

if TYPE_CHECKING:
    from os import PathLike


class Result(eqx.Module):
    """Files and figures belong to higher layers, which load only when they are asked for."""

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
        from jaxmag.workflows.output.results import results_of

        return results_of(self).summary

    def report(self) -> str:
        """Draw the maps, spectra, residuals and convergence.

        Returns:
            The text of report.html, which needs no other file.
        """
        from jaxmag.workflows.output.results import results_of

        return results_of(self).page().html()

    def save(self, folder: "str | PathLike[str]", *, overwrite: bool = False) -> None:
        """Write the output folder, as the commands do.

        It holds model.nc, model.shc (for a global model), summary.json, run.toml and report.html.
        Inputs that came from memory are stored too, so that run.toml repeats the run. A fit of
        point data that has not converged adds checkpoint.nc.

        Args:
            folder: It is made if need be.
            overwrite: Whether to replace an earlier result.
        """
        from jaxmag.workflows.output.folder import save

        save(self, folder, overwrite=overwrite)

    def _text(self: Any) -> str:
        if is_traced(self):
            return f"{type(self).__name__}(traced)"
        return "\n".join([*self.verdict(), *(f"Warning: {warning}" for warning in self.warnings)])

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self._text())}</pre>"


def percent(fraction: float) -> str:
    """With two digits, however small."""
    return f"{100 * fraction:.2g}%" if fraction < 0.99 else "100% or more"
