"""Spectra of part of the globe: from the sources inside it, or from a masked field."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float
from scipy.ndimage import map_coordinates

from jaxmag.arrays import Array
from jaxmag.bases.model import Model
from jaxmag.errors import InputError
from jaxmag.geometry.surfaces import Surface
from jaxmag.harmonics.gauss import GaussCoefficients
from jaxmag.spectra.power import power_spectrum

# From latitudes and longitudes in degrees to 1 inside and 0 outside.
Region = Callable[[Array, Array], Array]


def source_spectrum(
    model: Model, region: Region, *, degree: int | None = None
) -> Float[Array, " degree"]:
    """The spectrum of the point sources inside a region (Kother et al. 2015).

    Args:
        model: Of monopoles, dipoles or another basis with `locations`.
        region: A function from latitudes and longitudes in degrees to 1 inside and 0 outside.
        degree: The highest. The default is what the basis resolves.

    Returns:
        Power in nT^2 by degree from 0, divided by the region's fraction of the sources.

    Example:
        >>> model = jm.Model(jm.Monopoles.equal_area(50), np.cos(np.arange(50)))
        >>> jm.source_spectrum(model, lambda latitude, longitude: latitude > 0, degree=4).shape
        (5,)
    """
    sources = model.basis.locations if isinstance(model, Model) else None
    if sources is None:
        raise InputError("A source spectrum needs a model of point sources, such as monopoles.")
    inside = np.asarray(region(sources.latitude, sources.longitude), float)
    if not inside.any():
        raise InputError("There is no source inside the region.")
    part = Model(model.basis, model.parameters * inside).to_gauss(degree)
    return power_spectrum(part) / np.mean(inside**2)


def masked_spectrum(
    model: GaussCoefficients, region: Region, *, area_corrected: bool = True
) -> Float[Array, " degree"]:
    """The Lowes spectrum of the field with B_r set to zero outside a region.

    Args:
        model: Gauss coefficients.
        region: A function from latitudes and longitudes in degrees to 1 inside and 0 outside.
        area_corrected: Divide by the region's fraction of the sphere. Without that, a region and
            its complement add up to about the whole, as in Thebault and Vervelidou 2015, fig. 6.

    Returns:
        Power in nT^2, indexed by degree from 0.

    Example:
        >>> crust = jm.read_model("wmmhr", epoch=2025).band(16, 18)
        >>> jm.masked_spectrum(crust, lambda latitude, longitude: latitude > 0).shape
        (19,)
    """
    from pyshtools import expand

    n = np.arange(model.degree + 1)
    # The finer grid keeps what the mask spreads to higher degrees from folding back.
    fine = int(1.25 * model.degree) + 16
    cosines, weights = expand.SHGLQ(fine)
    latitude, longitude = expand.GLQGridCoord(fine)
    mask = np.broadcast_to(
        region(latitude[:, None], longitude[None]), (len(latitude), len(longitude))
    )
    area = weights @ np.mean(np.square(mask, dtype=float), axis=1) / 2
    if not area > 0:
        raise InputError("The region is empty.")
    radial = np.asarray(model.coefficients) * (n + 1)[:, None]
    grid = expand.MakeGridGLQ(radial, cosines, lmax=fine, norm=2)
    masked = expand.SHExpandGLQ(grid * mask, weights, cosines, norm=2, lmax_calc=model.degree)
    return np.sum(masked**2, axis=(0, 2)) / (n + 1) / (area if area_corrected else 1)


def susceptibility_slope(grid: Surface, degrees: tuple[int, int]) -> tuple[float, float]:
    """Fit a power law to a global map (Thebault and Vervelidou 2015, section 6.2).

    Args:
        grid: Susceptibility, or its product with thickness.
        degrees: The lowest and highest to fit.

    Returns:
        gamma, and its 95% error.

    Example:
        >>> axes = {"latitude": np.arange(-89, 90, 2.0), "longitude": np.arange(1, 360, 2.0)}
        >>> white = jm.Surface(**axes, values=np.random.default_rng(0).normal(size=(90, 180)))
        >>> round(jm.susceptibility_slope(white, (10, 50))[0])
        -1
    """
    from pyshtools import expand

    lowest, highest = degrees
    resolved = len(grid.latitude) - 2
    if not 1 <= lowest <= highest - 3 <= resolved - 3:
        raise InputError(
            f"The slope needs at least 4 degrees between 1 and {resolved}, for {grid.name}."
        )
    if np.ptp(grid.latitude) < 170 or np.ptp(grid.longitude) < 340:
        raise InputError(f"The slope needs a global grid, and {grid.name} is not one.")
    cosines, weights = expand.SHGLQ(resolved)
    latitude, longitude = expand.GLQGridCoord(resolved)
    # A spline of high order, since a cruder one would smooth the grid and steepen the slope.
    columns = np.flatnonzero(grid.longitude < grid.longitude[0] + 360 - 1e-6)
    wrapped = np.pad(np.nan_to_num(grid.values[:, columns]), ((0, 0), (8, 8)), mode="wrap")
    row = np.interp(latitude, grid.latitude, np.arange(len(grid.latitude)))
    column = 8 + (longitude - grid.longitude[0]) % 360 * len(columns) / 360
    values = map_coordinates(
        wrapped, np.meshgrid(row, column, indexing="ij"), order=5, mode="mirror"
    )
    power = np.sum(
        expand.SHExpandGLQ(values, weights, cosines, lmax_calc=highest) ** 2, axis=(0, 2)
    )
    n = np.arange(lowest, highest + 1)
    if not power[n].all():
        raise InputError(f"{grid.name} has no power at some of these degrees.")
    design = np.stack([np.ones(len(n)), -np.log(n)], axis=1)
    gain, scatter = np.linalg.pinv(design), (2 * n + 1) ** -0.5
    line = gain @ np.log(power[n])
    # Low degrees have few coefficients, and scatter more.
    size = np.std((np.log(power[n]) - design @ line) / scatter, ddof=2)
    return float(line[1]), float(1.96 * size * np.linalg.norm(gain[1] * scatter))
