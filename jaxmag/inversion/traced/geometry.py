"""An inversion's operators for sources or sites that have moved."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmag.arrays import Array, is_traced, namespace, to_device
from jaxmag.bases.basis import Basis
from jaxmag.errors import InputError, NotDifferentiableError
from jaxmag.geometry.positions import Positions
from jaxmag.inversion.problem.assembly import Assembly
from jaxmag.inversion.problem.placement import OneDevice
from jaxmag.inversion.traced.stencil import Stencil, site_reach_km
from jaxmag.observations.data import Observations
from jaxmag.solvers.operators import Chain, LinearOperator
from jaxmag.solvers.problem import RowSample


@dataclass(frozen=True, eq=False)
class Geometry:
    """It stays on the host, so that it can still plan while the inversion is being traced.

    Direct sums and matrices are simply made anew. A fast operator is adapted, within its reach.
    """

    assembly: Assembly

    @classmethod
    def of(cls, assembly: Assembly, data: Observations) -> "Geometry":
        """For these data. It holds none of the assembly's operators."""
        return cls(replace(assembly, placement=OneDevice(data, assembly.dtype)))

    @property
    def data(self) -> Observations:
        return self.assembly.data

    @cached_property
    def reach_km(self) -> Array:
        """How far each site may move."""
        if self._is_exact:
            return np.full(self.data.sites.size, np.inf)
        return site_reach_km(self.assembly.forward_model, self.data.sites)

    def validity(self, basis: Basis | None, sites: Positions | None) -> Array | float:
        """1 if these are within reach. If not, it is an error, or NaN where they are traced."""
        assembly, is_within = self.assembly, np.array(True)
        if basis is not None:
            if basis.size != assembly.basis.size:
                raise InputError(f"The basis must keep its {assembly.basis.size} parameters.")
            if not self._is_exact:
                points = Positions.concatenate([*filter(None, (self.data.sites, assembly.surface))])
                is_within &= assembly.basis._is_within_reach(basis, points)
        if sites is not None:
            if sites.shape != self.data.sites.shape:
                raise InputError(f"There are {self.data.sites.size} sites, not {sites.shape}.")
            if any(terms.kind == "external" for terms in assembly.nuisance):
                raise NotDifferentiableError(
                    "The terms of an external field are planned for fixed sites."
                )
            is_within = is_within & self._are_within_reach(sites)
        return jnp.where(is_within, 1.0, jnp.nan) if is_traced(is_within) else 1.0

    def forward(
        self, planned: LinearOperator, basis: Basis | None, sites: Positions | None
    ) -> LinearOperator:
        """In place of the `planned` operator from the forward model's parameters to the data."""
        dtype = self.assembly.dtype
        if self._is_exact:
            moved = self._with_basis(basis).plan_forward(self.data.updated(sites=sites))
            return to_device(moved, dtype)
        if sites is None:
            return self.adapted(planned, basis)
        rows = self.data.updated(sites=sites).rows()
        at_sites = to_device(Chain(self._stencil.interpolation(sites), rows), dtype)
        return Chain(self.adapted(self._stencil.operator, basis), at_sites)

    def penalised(self, planned: LinearOperator, basis: Basis | None) -> LinearOperator:
        """In place of the `planned` operator to what the penalty acts on."""
        # A penalty on the parameters themselves does not move with the basis.
        if basis is None or self.assembly.surface is None:
            return planned
        if not self._is_exact:
            return self.adapted(planned, basis)
        moved = self._with_basis(basis)
        return moved.placed_penalty(moved.plan_penalised())

    def sample(self, planned: RowSample | None, basis: Basis | None) -> RowSample | None:
        """In place of the `planned` sample of the rows, which only shapes the steps."""
        return None if self._is_exact else self.adapted(planned, basis, is_rough=True)

    def adapted(self, fast: Any, basis: Basis | None, is_rough: bool = False) -> Any:
        """A fast operator of the planned basis, for another."""
        return fast if basis is None else self.assembly.basis._adapted(fast, basis, is_rough)

    @property
    def _is_exact(self) -> bool:
        return self.assembly.method != "fast" and self.assembly.forward_model.is_traceable

    @cached_property
    def _stencil(self) -> Stencil:
        """It is planned only when first needed, which may be in the middle of a trace."""
        assembly = self.assembly
        with jax.core.eval_context():
            stencil = Stencil.planned(assembly.forward_model, self.data, assembly.accuracy.of_data)
            return replace(stencil, operator=to_device(stencil.operator, assembly.dtype))

    def _with_basis(self, basis: Basis | None) -> Assembly:
        if basis is None:
            return self.assembly
        return replace(
            self.assembly, forward_model=replace(self.assembly.forward_model, basis=basis)
        )

    def _are_within_reach(self, sites: Positions) -> Array:
        move = sites.cartesian() - self.data.sites.cartesian()
        is_beyond = ~(namespace(move).sum(move**2, axis=1) <= self.reach_km**2)
        if not is_traced(is_beyond) and is_beyond.any():
            site = int(np.argmax(is_beyond))
            raise InputError(
                f"Site {site} has moved by {np.linalg.norm(move[site]):.3g} km, and the fast "
                f"operator reaches {self.reach_km[site]:.3g} km there. Plan an Inversion for the "
                'new sites, or one with method="direct".'
            )
        return ~is_beyond.any()
