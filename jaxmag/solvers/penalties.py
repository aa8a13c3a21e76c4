"""Penalties: `strength` times a sum of costs, over the parameters or over a linear map of them.

`slope` is half the derivative of the cost. `curvature` is half the second derivative, or that
of a parabola that lies above the cost. Both include the strength.
"""

from typing import Any, Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxmag.arrays import Array, is_traced
from jaxmag.errors import InputError


class Penalty(eqx.Module):
    """What the penalties share. A strength of "auto" is chosen from the data."""

    strength: Any = "auto"

    def __check_init__(self) -> None:
        if is_traced(self.strength) or self.is_automatic:
            return
        if isinstance(self.strength, str) or not 0 <= float(self.strength) < np.inf:
            raise InputError(f'The strength must be "auto" or 0 or more, not {self.strength!r}.')

    @property
    def is_automatic(self) -> bool:
        return isinstance(self.strength, str) and self.strength == "auto"

    def cost(self, values: Array) -> Array:
        raise NotImplementedError

    def curvature(self, values: Array) -> Array:
        raise NotImplementedError

    def slope(self, values: Array) -> Array:
        return self.curvature(values) * values


class Quadratic(Penalty):
    """The sum of squares (Kother et al. 2015, eq. 19)."""

    def cost(self, values: Array) -> Array:
        return self.strength * values**2

    def curvature(self, values: Array) -> Array:
        return self.strength * jnp.ones_like(values)


class Entropy(Penalty):
    """Negative entropy with the scale `omega` (Kother et al. 2015, eqs 20 and 21).

    With omega left out, it is lowered to 0.4 times the rms of the quadratic model.
    """

    omega: Any = None

    def __check_init__(self) -> None:
        if (
            self.omega is not None
            and not is_traced(self.omega)
            and not 0 < float(self.omega) < np.inf
        ):
            raise InputError(f"omega must be positive, not {self.omega}.")

    def cost(self, values: Array) -> Array:
        # psi - 2 omega, written so that it does not cancel when omega is large.
        excess = values**2 / (self._psi(values) + 2 * self.omega)
        return 2 * values * self.slope(values) - 4 * self.strength * self.omega * excess

    def slope(self, values: Array) -> Array:
        return 2 * self.strength * self.omega * jnp.arcsinh(values / (2 * self.omega))

    def curvature(self, values: Array) -> Array:
        return 2 * self.strength * self.omega / self._psi(values)

    def _psi(self, values: Array) -> Array:
        return jnp.sqrt(values**2 + 4 * self.omega**2)


class Absolute(Penalty):
    """Twice the sum of magnitudes, which is what the reweighting of Olsen et al. 2017 minimises.

    "splitting" solves it exactly by ADMM. "reweighting" is the paper's scheme, which rounds
    the corner at zero by Ekblom's `epsilon`.
    """

    solver: Literal["splitting", "reweighting"] = eqx.field(
        static=True, default="splitting", kw_only=True
    )
    epsilon: float = eqx.field(static=True, default=1e-6, kw_only=True)

    def __check_init__(self) -> None:
        if self.solver not in ("splitting", "reweighting"):
            raise InputError(f'The L1 solver is "splitting" or "reweighting", not {self.solver!r}.')
        if not self.epsilon > 0:
            raise InputError(f"epsilon must be positive, not {self.epsilon}.")
        if not (is_traced(self.strength) or self.is_automatic or float(self.strength) > 0):
            raise InputError("An L1 penalty needs a strength above 0.")

    def cost(self, values: Array) -> Array:
        return 2 * self.strength * jnp.sqrt(values**2 + self.epsilon**2)

    def curvature(self, values: Array) -> Array:
        return self.strength / jnp.sqrt(values**2 + self.epsilon**2)
