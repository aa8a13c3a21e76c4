"""The hold-out of an `Inversion`, whose residuals can be differentiated like its model."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxmag.arrays import Array, to_device
from jaxmag.errors import InputError
from jaxmag.geometry.positions import Positions
from jaxmag.inversion.problem.assembly import Assembly
from jaxmag.inversion.traced.changes import Changes
from jaxmag.inversion.traced.geometry import Geometry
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
    """It takes arrays of all the data apart. `operator` predicts the held `values`."""

    values: Array
    operator: LinearOperator
    fitted_part: _Part
    held_part: _Part
    geometry: Geometry = eqx.field(static=True)
    site_count: int = eqx.field(static=True)

    @classmethod
    def of(cls, assembly: Assembly, data: Observations, is_held: Array) -> "TracedHoldOut":
        """For an assembly of the other data."""
        held = data.select(is_held)
        assembly.basis.check_points(held.sites)
        placed = to_device((held.values, assembly.plan_forward(held)), assembly.dtype)
        parts = (_Part.of(data, ~is_held), _Part.of(data, is_held))
        return cls(*placed, *parts, Geometry.of(assembly, held), data.sites.size)

    def of_fitted(self, changes: Changes) -> Changes:
        """With the parts of its arrays that belong to the fitted data."""
        part = self.fitted_part
        return replace(
            changes,
            values=self._rows("values", changes.values, part),
            sigma=self._rows("sigma", changes.sigma, part),
            sites=self._sites(changes.sites, part),
        )

    def residuals(self, parameters: Array, changes: Changes) -> Array:
        """Of the held data, after these changes to all the data."""
        part, operator, values = self.held_part, self.operator, self.values
        if changes.values is not None:
            values = jnp.asarray(self._rows("values", changes.values, part), values.dtype)
        if changes.moves:
            moved = (changes.basis, self._sites(changes.sites, part))
            parameters = parameters * jnp.asarray(self.geometry.validity(*moved), values.dtype)
            operator = self.geometry.forward(operator, *moved)
        return values - apply(operator, parameters)

    def with_reach_of_held(self, of_fitted: Array) -> Array:
        """By site of all the data, from the reach of the fitted ones."""
        reach = np.full(self.site_count, of_fitted.min())
        reach[self.fitted_part.sites] = of_fitted
        reach[self.held_part.sites] = self.geometry.reach_km
        return reach

    def _rows(self, name: str, values: Any, part: _Part) -> Any:
        if values is None or np.ndim(values) == 0:
            return values
        size = len(self.fitted_part.rows) + len(self.held_part.rows)
        if np.shape(values) != (size,):
            raise InputError(f"{name} has the shape {np.shape(values)} for {size} data.")
        return jnp.asarray(values)[part.rows]

    def _sites(self, sites: Positions | None, part: _Part) -> Positions | None:
        size = self.site_count
        if sites is not None and sites.shape != (size,):
            raise InputError(f"There are {size} sites, not {sites.shape}.")
        return None if sites is None else sites[part.sites]
