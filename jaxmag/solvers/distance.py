"""How far an iteration still is from the minimiser.

The residual of the optimality conditions is zero only there, and near it the distance is about
proportional to that residual. The last steps give the factor: if they covered a length L while
the residual fell by the ratio q, then L q / (1 - q) is left.
"""

from typing import NamedTuple

import numpy as np

from jaxmag.arrays import Array, Scalar, namespace

# The trend spans this many steps. A longer one would smooth out uneven steps, but be slower to
# notice that the rate has changed.
_REMEMBERED = 9
# Where the residual does not fall, as at rounding level, this many such lengths may be left.
_LARGEST_FACTOR = 30.0


class Trend(NamedTuple):
    """The lengths of the last steps and the residuals that they began at, newest first.

    NaN marks steps that have not been taken.
    """

    lengths: Array
    residuals: Array

    @classmethod
    def empty(cls) -> "Trend":
        return cls(*np.full((2, _REMEMBERED), np.nan))

    def after(self, length: Scalar, residual: Scalar) -> "Trend":
        """The trend with one more step, and without its oldest."""
        xp = namespace(self, length, residual)
        return Trend(
            *(
                xp.append(xp.asarray(new, old.dtype), old[:-1])
                for new, old in zip((length, residual), self, strict=True)
            )
        )

    def distance(self) -> Array:
        """The largest estimate that any run of the last steps gives, and at least the last step."""
        xp, (lengths, residuals) = namespace(self), self
        tiny = np.finfo(lengths.dtype).tiny
        # A slow direction shows in the steps before it shows in the residual.
        ratio = xp.maximum(lengths[0] / (lengths[1:] + tiny), residuals[0] / (residuals[1:] + tiny))
        ratio = xp.minimum(ratio, _LARGEST_FACTOR / (1 + _LARGEST_FACTOR))
        left = xp.cumsum(lengths[:-1]) * ratio / (1 - ratio)
        least = lengths[0] * xp.where(xp.isnan(lengths[1]), _LARGEST_FACTOR, 1)
        return xp.maximum(least, xp.max(xp.where(xp.isnan(left), 0, left))).astype(lengths.dtype)
