"""What one call of `Inversion.solve` is given, and what it returns."""

from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxmag.arrays import Array, Scalar, is_traced
from jaxmag.bases.basis import Basis
from jaxmag.bases.model import Model
from jaxmag.errors import InputError
from jaxmag.geometry.positions import Positions
from jaxmag.observations.correlated_errors import CorrelatedErrors
from jaxmag.solvers.penalties import Penalty


@dataclass(frozen=True, kw_only=True)
class Changes:
    """The arguments of `Inversion.solve`. None leaves a part as it was planned."""

    values: Any
    sigma: Any
    strength: Scalar | None
    omega: Scalar | None
    penalty: Penalty | None
    penalty_weights: Any
    errors: CorrelatedErrors | None
    basis: Basis | None
    sites: Positions | None
    samples: int

    @property
    def moves(self) -> bool:
        """Whether the sources or the data are elsewhere."""
        return self.basis is not None or self.sites is not None


class Solved(eqx.Module):
    """What `Inversion.solve` returns. Derivatives hold only where `converged` is true."""

    model: Model
    converged: Array
    iterations: Array
    cg_steps: Array
    distance: Array
    held_out_residuals: Array | None = None


def by_datum(name: str, given: Any, count: int, dtype: Any) -> Array:
    """One number for each of so many data, from that or from one for all."""
    if np.shape(given) not in ((), (count,)):
        raise InputError(f"{name} has the shape {np.shape(given)} for {count} data.")
    return jnp.broadcast_to(jnp.asarray(given, dtype), (count,))


def checked_weights(weights: Any, count: int, dtype: Any) -> Array:
    """The user's `penalty_weights` as an array."""
    if np.shape(weights) != (count,):
        raise InputError(
            f"penalty_weights has the shape {np.shape(weights)}, but the penalty acts on "
            f"{count:,} values."
        )
    if not is_traced(weights) and not np.all(np.isfinite(weights) & (np.asarray(weights) > 0)):
        raise InputError("penalty_weights must be finite and above 0.")
    return jnp.asarray(weights, dtype)
