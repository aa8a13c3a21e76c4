"""The forward operator as a matrix-like pytree, for other libraries' solvers and samplers."""

from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxmag.arrays import Array, ArrayLike, is_traced, to_device
from jaxmag.bases.basis import Basis
from jaxmag.errors import InputError
from jaxmag.harmonics.accuracy import check_tolerance
from jaxmag.inversion.problem.assemble import METHODS
from jaxmag.inversion.problem.forward import ForwardModel
from jaxmag.observations.data import Observations
from jaxmag.solvers.operators import LinearOperator, apply, apply_adjoint

# An iterative solver takes at least this many products, which decides whether a plan pays.
_USUAL_PRODUCTS = 200


class Operator(eqx.Module):
    """A matrix that is never stored. `operator` makes it, and describes its members."""

    _parts: LinearOperator
    shape: tuple[int, int] = eqx.field(static=True)
    method: str = eqx.field(static=True)
    _is_transposed: bool = eqx.field(static=True, default=False)

    # With this, NumPy leaves `array @ operator` to `__rmatmul__`.
    __array_ufunc__ = None

    @property
    def dtype(self) -> np.dtype:
        """It is always float64."""
        return np.dtype(np.float64)

    @property
    def T(self) -> "Operator":
        """The transpose."""
        return Operator(self._parts, self.shape[::-1], self.method, not self._is_transposed)

    def __matmul__(self, other: ArrayLike) -> Array:
        other = jnp.asarray(other, self.dtype)
        if other.ndim not in (1, 2) or len(other) != self.shape[1]:
            raise InputError(f"An operator of shape {self.shape} cannot take {other.shape}.")
        if other.ndim == 2:
            return jax.vmap(self.__matmul__, 1, 1)(other)
        return (apply_adjoint if self._is_transposed else apply)(self._parts, other)

    def __rmatmul__(self, other: ArrayLike) -> Array:
        return (self.T @ jnp.asarray(other).T).T

    def matvec(self, vector: Any) -> Array:
        """The product, under the name that SciPy looks for. NumPy's arrays stay NumPy's."""
        return np.array(self @ vector) if _is_on_host(vector, self) else self @ vector

    def rmatvec(self, vector: Any) -> Array:
        """The same for the transpose."""
        return self.T.matvec(vector)

    def __repr__(self) -> str:
        return f"Operator(shape={self.shape}, method={self.method!r})"


def _is_on_host(vector: Any, matrix: Operator) -> bool:
    return isinstance(vector, np.ndarray) and not is_traced(matrix, jax.device_put(0))


def operator(
    basis: Basis,
    data: Observations,
    *,
    method: Literal["auto", "fast", "direct", "dense"] = "auto",
    accuracy: float = 1e-6,
) -> Operator:
    """Give the linear map from a basis's parameters to what the data measure.

    It has no sigmas, penalty or constraint. So the amplitudes of monopoles need not sum to zero.

    Args:
        basis: The functions that make the field. It may be traced, unless the method is "fast".
        data: Their sites may be traced likewise. Their values and sigmas are not used.
        method: "fast", "direct" sums or a "dense" matrix. "auto" is the quicker of the first two.
        accuracy: The fast method's relative rms error.

    Returns:
        A pytree with `@`, `.T` and `.shape`, which is (data, parameters). Its products are in nT,
        and work under jit, vmap and grad. SciPy's iterative solvers take it as it is.

    Example:
        >>> point = jm.Positions(latitude=90, longitude=0, radius_km=6371.2)
        >>> forward = jm.operator(jm.Harmonics(1, 1), jm.Observations.from_columns(point, b_r=0.0))
        >>> forward.shape, round(float((forward @ np.array([-30_000, 0, 0]))[0]))
        ((1, 3), -60000)
    """
    check_tolerance(accuracy)
    if method not in METHODS:
        raise InputError(f"The method must be one of {METHODS}, not {method!r}.")
    if is_concrete := not is_traced(basis, data.sites):
        basis.check_points(data.sites)
    if method == "auto":
        method = basis.quicker_method(data.sites, _USUAL_PRODUCTS) if is_concrete else "direct"
    elif method == "fast" and not basis.has_fast_path:
        method = "direct"
    parts = to_device(ForwardModel(basis).operator(data, method, accuracy))
    return Operator(parts, (data.size, basis.size), method)
