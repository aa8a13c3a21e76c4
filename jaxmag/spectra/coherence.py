"""Coherence of two maps by wavelength (Olsen et al. 2017, fig. 10)."""

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.signal.windows import dpss

from jaxmag.arrays import Array, ArrayLike
from jaxmag.errors import InputError


def coherence(
    first: Float[ArrayLike, "row column"],
    second: Float[ArrayLike, "row column"],
    *,
    spacing_km: float,
    tapers: int = 3,
) -> pd.DataFrame:
    """The normalised cross-spectrum of two maps, averaged over rings (Olsen et al. 2017).

    Args:
        first: A map on a Cartesian grid, without gaps.
        second: Another on the same grid.
        spacing_km: Of the grid.
        tapers: How many Slepian tapers along each axis.

    Returns:
        The columns wavelength_km and coherence, which is 1 where the maps agree up to a factor and
        near 0 where they are unrelated.

    Example:
        >>> field = np.random.default_rng(0).normal(size=(16, 16))
        >>> print(jm.coherence(field, 2 * field, spacing_km=10)["coherence"].min().round(6))
        1.0
    """
    maps = [np.asarray(values, float) for values in (first, second)]
    shape = maps[0].shape
    if len(shape) != 2 or maps[1].shape != shape or not 1 <= tapers <= min(shape) / 4:
        raise InputError(
            "Coherence needs two maps of one shape, with 4 nodes a side for each taper."
        )
    if not (np.isfinite(maps).all() and spacing_km > 0):
        raise InputError("Coherence needs maps without gaps and a spacing above 0.")
    rows, columns = (dpss(length, (tapers + 1) / 2, tapers) for length in shape)
    windows = (rows[:, None, :, None] * columns[None, :, None, :]).reshape(-1, *shape)
    one, other = (np.fft.fft2(windows * (values - values.mean())) for values in maps)
    frequency = np.hypot(np.fft.fftfreq(shape[0])[:, None], np.fft.fftfreq(shape[1])[None])
    ring = np.rint(frequency * min(shape)).astype(int).ravel()
    rings = np.arange(1, min(shape) // 2 + 1)

    def power(left: Array, right: Array) -> Array:
        return np.bincount(ring, (left * right.conj()).real.sum(axis=0).ravel())[rings]

    return pd.DataFrame(
        {
            "wavelength_km": min(shape) * spacing_km / rings,
            "coherence": power(one, other) / np.sqrt(power(one, one) * power(other, other)),
        }
    )
