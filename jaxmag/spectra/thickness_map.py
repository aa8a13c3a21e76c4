"""Magnetic thickness and magnetization from place to place, from localised spectra."""

import numpy as np
import pandas as pd

from jaxmag.arrays import Array
from jaxmag.errors import InputError
from jaxmag.geometry.grids import equal_area_grid
from jaxmag.geometry.positions import Positions
from jaxmag.harmonics.gauss import GaussCoefficients
from jaxmag.spectra.spectrum_fit import Range, fit_spectrum

# Each window fits up to three parameters to its bands' powers. With fewer bands, too little is left
# over to judge the fit.
_FEWEST_BANDS = 6
# The squared field is averaged in cells of 2 degrees before the windows are applied. Finer cells
# would follow a small window's taper better, at more memory for every window.
_AVERAGING_ROWS = 90
# A window fixes the thickness if its 95% interval spans less than this factor.
_WIDEST_INTERVAL = 3.0


def local_spectra(
    model: GaussCoefficients, degrees: tuple[int, int], centres: Positions, half_angle: float
) -> tuple[Array, Array]:
    """The mean degree of each band, and its Lowes power a degree as [window, band].

    B_r is filtered into overlapping bands, each wide enough to be local on the window's scale,
    and its square is averaged over each window with a cosine taper.
    """
    from pyshtools import expand

    lowest, highest = degrees
    count = int((highest - lowest) * half_angle / 270)
    if count < _FEWEST_BANDS or highest > model.degree:
        raise InputError(
            f"Degrees {lowest} to {highest} of a model that ends at {model.degree} give {count} "
            f"bands for windows of {half_angle:g} degrees, and {_FEWEST_BANDS} are needed. "
            "Widen the windows or the band."
        )
    n, step = np.arange(highest + 1), (highest - lowest) / (count + 1)
    radial = (
        np.asarray(model.to_gauss(highest).coefficients) * np.sqrt((n + 1) * (2 * n + 1))[:, None]
    )
    coarse = Positions(
        latitude=90 - (np.arange(_AVERAGING_ROWS)[:, None] + 0.5) * 180 / _AVERAGING_ROWS,
        longitude=(np.arange(2 * _AVERAGING_ROWS) + 0.5) * 180 / _AVERAGING_ROWS,
        radius_km=1,
    ).flatten()
    angle = np.degrees(np.arccos(np.clip(centres.unit_vectors() @ coarse.unit_vectors().T, -1, 1)))
    taper = np.cos(np.pi / 2 * np.minimum(angle / half_angle, 1)) * np.cos(
        np.radians(coarse.latitude)
    )

    middles, powers = [], []
    for middle in lowest + step * np.arange(1, count + 1):
        gain = np.cos(np.pi / 2 * np.minimum(np.abs(n - middle) / step, 1))
        last = min(int(middle + step), highest)
        factor = -(-2 * (last + 1) // _AVERAGING_ROWS)
        band = (radial * gain[:, None])[:, : last + 1, : last + 1]
        grid = expand.MakeGridDH(
            band, norm=2, sampling=2, lmax=factor * _AVERAGING_ROWS // 2 - 1, lmax_calc=last
        )
        energy = (grid**2).reshape(_AVERAGING_ROWS, factor, -1, factor).mean(axis=(1, 3))
        powers.append(taper @ energy.ravel() / taper.sum(axis=1) / np.sum(gain**2))
        middles.append(np.average(n, weights=gain**2))
    return np.array(middles), np.array(powers).T


def thickness_map(
    model: GaussCoefficients,
    degrees: tuple[int, int],
    *,
    windows: int = 1000,
    half_angle: float = 15.0,
    gamma: Range = 1.36,
    thickness_km: Range = None,
    magnetization: Range = None,
) -> pd.DataFrame:
    """Fit the statistical spectrum in windows on an equal-area grid, all in one call.

    Args:
        model: Gauss coefficients.
        degrees: The lowest and highest to use.
        windows: How many.
        half_angle: Of each, in degrees.
        gamma: A number to fix it, or (low, high) to bound it.
        thickness_km: The same.
        magnetization: The same, in A/m.

    Returns:
        A row for each window: latitude, longitude, the three parameters with their 95% intervals
        (_low and _high), and resolved, which is false where the band does not fix the thickness.

    Example:
        >>> field = jm.StatisticalCrust(0.7, 21.0, 1.48).random_field(60)
        >>> windows = jm.thickness_map(field, (16, 60), windows=12, half_angle=45)
        >>> len(windows)
        12
    """
    if not (3 <= half_angle <= 90 and 3 <= windows <= 20_000):
        raise InputError("A map needs a half-angle from 3 to 90 degrees, and 3 to 20,000 windows.")
    latitude, longitude = equal_area_grid(windows)
    centres = Positions(latitude=latitude, longitude=longitude, radius_km=1)
    fit = fit_spectrum(
        *local_spectra(model, degrees, centres, half_angle),
        magnetization=magnetization,
        thickness_km=thickness_km,
        gamma=gamma,
        reference_radius_km=model.reference_radius_km,
    )
    intervals, columns = fit.intervals(), {"latitude": latitude, "longitude": longitude}
    for index, name in enumerate(("magnetization", "thickness_km", "gamma")):
        columns[name] = fit.parameters[:, index]
        columns[f"{name}_low"], columns[f"{name}_high"] = intervals[:, index].T
    is_narrow = intervals[:, 1, 1] < _WIDEST_INTERVAL * intervals[:, 1, 0]
    return pd.DataFrame({**columns, "resolved": is_narrow & ~fit.on_bound[:, 1]})
