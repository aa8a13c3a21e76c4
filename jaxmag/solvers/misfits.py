"""Misfits, as functions of residuals divided by their sigma."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Float

from jaxmag.arrays import Array, is_traced, slope_of
from jaxmag.errors import InputError

_Scaled = Float[Array, " datum"]


class Misfit(eqx.Module):
    """What a residual costs. A subclass needs only `cost`, written with `jax.numpy`.

    The cost must be even, and tend to the square for small residuals. A `weight` that does not
    follow from it is refused.
    """

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        # The closed form that a built-in misfit has for its weight holds only for its own cost.
        has_built_in_weight = cls.weight.__module__ == __name__
        if "cost" in vars(cls) and "weight" not in vars(cls) and has_built_in_weight:
            cls.weight = Misfit.weight  # type: ignore[method-assign]

    def cost(self, scaled: _Scaled) -> _Scaled:
        """The cost of each residual.

        Args:
            scaled: Residuals divided by their sigma.

        Returns:
            Costs without unit.
        """
        raise NotImplementedError(f"{type(self).__name__} needs a cost method.")

    def weight(self, scaled: _Scaled) -> _Scaled:
        """The weight of reweighted least squares: the cost's slope over twice the residual.

        Args:
            scaled: Residuals divided by their sigma.

        Returns:
            Weights, which are 1 for small residuals.
        """
        safe = jnp.where(jnp.abs(scaled) < 1e-6, 1e-6, scaled)
        return slope_of(self.cost, safe) / (2 * safe)

    def curvature(self, scaled: _Scaled) -> _Scaled:
        """Half the cost's second derivative.

        Args:
            scaled: Residuals divided by their sigma.

        Returns:
            Curvatures, which are 1 for small residuals.
        """
        return slope_of(lambda scaled: self.weight(scaled) * scaled, scaled)

    def start(self) -> "Misfit":
        """The misfit of the stages before the last.

        Returns:
            This misfit. One that is not convex returns a convex one to start from.
        """
        return self

    def settings(self) -> dict[str, Any]:
        """How run.toml and checkpoints name this misfit.

        Returns:
            The key "misfit", and a key for each field.
        """
        return {"misfit": setting_name(self), **vars(self)}


def is_built_in(part: object) -> bool:
    """Whether a misfit or penalty is of one of jaxmag's own classes, and not of a user's."""
    return type(part).__module__.startswith("jaxmag.")


def setting_name(part: object, name: str | None = None) -> str:
    """The commands' name for one of jaxmag's classes. A subclass must not pass for it."""
    kind = type(part)
    return (
        (name or kind.__name__.lower()) if is_built_in(part) else f"{kind.__name__} (Python only)"
    )


class Squares(Misfit):
    """Ordinary least squares."""

    def cost(self, scaled: _Scaled) -> _Scaled:
        return scaled**2

    def weight(self, scaled: _Scaled) -> _Scaled:
        return jnp.ones_like(scaled)


class _Robust(Misfit):
    threshold: float

    def __check_init__(self) -> None:
        if not is_traced(self) and not self.threshold > 0:
            raise InputError(f"A misfit's threshold must be positive, not {self.threshold}.")


class Huber(_Robust):
    """Quadratic for small residuals and linear beyond (Kother et al. 2015, eq. 17).

    Args:
        threshold: Where it turns linear, in sigmas.
    """

    threshold: float = 1.5

    def cost(self, scaled: _Scaled) -> _Scaled:
        size, limit = jnp.abs(scaled), self.threshold
        return jnp.where(size <= limit, scaled**2, limit * (2 * size - limit))

    def weight(self, scaled: _Scaled) -> _Scaled:
        return self.threshold / jnp.maximum(jnp.abs(scaled), self.threshold)


class Tukey(_Robust):
    """Tukey's biweight. It is not convex, so its minimum is the one reached from a Huber fit.

    Args:
        threshold: Residuals beyond this many sigmas are ignored.
    """

    threshold: float = 4.5

    def cost(self, scaled: _Scaled) -> _Scaled:
        used = self._used(scaled)
        return self.threshold**2 * used * (1 - used + used**2 / 3)

    def weight(self, scaled: _Scaled) -> _Scaled:
        return (1 - self._used(scaled)) ** 2

    def start(self) -> Misfit:
        return Huber()

    def _used(self, scaled: _Scaled) -> _Scaled:
        return jnp.minimum((scaled / self.threshold) ** 2, 1)
