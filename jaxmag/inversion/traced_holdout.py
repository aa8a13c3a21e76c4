"""The hold-out of an `Inversion`, whose residuals can be differentiated like its model."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxmag.arrays import Array, to_device
from jaxmag.bases.basis import Basis
from jaxmag.bases.model import Model
from jaxmag.errors import InputError
from jaxmag.geometry.positions import Positions
from jaxmag.inversion.problem.assembly import Assembly
from jaxmag.inversion.problem.forward import ForwardModel
from jaxmag.observations.data import Observations
from jaxmag.solvers.operators import LinearOperator, apply


class _Part(eqx.Module):
    """Where some of the data stand among all the `rows` and all the `sites`."""

    rows: Array
    sites: Array

    @classmethod
    def of(cls, data: Observations, is_in: Array) -> "_Part":
        records = np.unique(data.record[is_in])
        second = data.second_site[records]
        return cls(np.flatnonzero(is_in), np.concatenate([records, second[second >= 0]]))


class TracedHoldOut(eqx.Module):
    """It takes arrays of all the data apart. `operator` predicts those that are `held`."""

    held: Observations
    operator: LinearOperator
    fitted_part: _Part
    held_part: _Part

    @classmethod
    def of(cls, assembly: Assembly, data: Observations, is_held: Array) -> "TracedHoldOut":
        """For an assembly of the other data."""
        held = data.select(is_held)
        assembly.basis.check_points(held.sites)
        operator = to_device(assembly.plan_forward(held), assembly.dtype)
        return cls(held, operator, _Part.of(data, ~is_held), _Part.of(data, is_held))

    def of_fitted(self, values: Any, sigma: Any, sites: Positions | None) -> tuple[Any, Any, Any]:
        """The parts of these that belong to the fitted data. None stays None."""
        part = self.fitted_part
        values, sigma = self._rows("values", values, part), self._rows("sigma", sigma, part)
        return values, sigma, self._sites(sites, part)

    def residuals(
        self, model: Model, values: Any, basis: Basis | None, sites: Positions | None
    ) -> Array:
        """Of the held data, with any of these replaced. `model` has the planned basis."""
        part, operator, dtype = self.held_part, self.operator, model.parameters.dtype
        held = self.held.updated(
            values=self._rows("values", values, part), sites=self._sites(sites, part)
        )
        if basis is not None or sites is not None:
            moved = ForwardModel(basis or model.basis).operator(held, "direct", 0.0)
            operator = to_device(moved, dtype)
        return jnp.asarray(held.values, dtype) - apply(operator, model.parameters)

    def _rows(self, name: str, values: Any, part: _Part) -> Any:
        if values is None or np.ndim(values) == 0:
            return values
        size = len(self.fitted_part.rows) + len(self.held_part.rows)
        if np.shape(values) != (size,):
            raise InputError(f"{name} has the shape {np.shape(values)} for {size} data.")
        return jnp.asarray(values)[part.rows]

    def _sites(self, sites: Positions | None, part: _Part) -> Positions | None:
        size = len(self.fitted_part.sites) + len(self.held_part.sites)
        if sites is not None and sites.shape != (size,):
            raise InputError(f"There are {size} sites, not {sites.shape}.")
        return None if sites is None else sites[part.sites]
