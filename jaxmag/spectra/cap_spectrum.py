"""The power spectrum over a cap (Vervelidou et al. 2018, eq. 9), of regional and global models."""

import numpy as np
import pandas as pd
from numpy.polynomial import chebyshev
from scipy.special import roots_legendre

from jaxmag.arrays import Array
from jaxmag.bases.caps.basis import CapHarmonics
from jaxmag.bases.model import FieldModel
from jaxmag.errors import InputError
from jaxmag.geometry.positions import Positions


def has_cap_spectrum(model: FieldModel) -> bool:
    """Whether the model's own terms give one."""
    return isinstance(getattr(model, "basis", None), CapHarmonics)


def cap_spectrum(
    model: FieldModel, basis: CapHarmonics | None = None, *, radius_km: float | None = None
) -> pd.DataFrame:
    """The mean square field over a cap, by degree (Vervelidou et al. 2018, eq. 9).

    It counts the Legendre terms, in bins of 180 / half_angle degrees.

    Args:
        model: An R-SCHA model, or any other with `basis`.
        basis: The one to expand another model in.
        radius_km: The default is the reference radius.

    Returns:
        The columns degree (the bin's centre), power (nT^2 a degree, which compares with a Lowes
        spectrum), energy (the bin's sum in nT^2) and valid, which is true where the truncation
        holds every order of the bin.

    Example:
        >>> cap = jm.Cap(latitude=0, longitude=20, half_angle=40)
        >>> basis = jm.CapHarmonics(cap, kmax=3, pmax=1)
        >>> list(jm.cap_spectrum(jm.Model(basis, np.ones(basis.size))))
        ['degree', 'power', 'energy', 'valid']
    """
    model_basis = getattr(model, "basis", None)
    if basis is None and isinstance(model_basis, CapHarmonics):
        basis, terms = model_basis, np.append(model.parameters, 0)[model_basis.tables.index]  # type: ignore[union-attr]
    elif basis is None:
        raise InputError(
            "The cap spectrum of a model that is not R-SCHA needs a CapHarmonics basis."
        )
    else:
        terms = _legendre_terms(model, basis)
    count, degrees = basis.kmax + 1, np.asarray(basis.tables.degrees)
    log_ratio = np.log([(radius_km or basis.body.reference_radius_km) / basis.bottom_radius_km])
    upward, sideways = (
        (profile[:, : 2 * count] * terms[:, : 2 * count]).reshape(-1, 2, count, 2).sum(axis=1)
        for profile in basis.tables.radial(log_ratio)
    )
    energy = np.sum(upward**2 + (degrees * (degrees + 1))[..., None] * sideways**2, axis=-1)
    energy *= np.where(np.arange(len(degrees)), 0.5, 1)[:, None]

    width = 180 / basis.cap.half_angle
    first = degrees[0, 0] - width / 4
    totals = np.bincount(((degrees - first) / width).astype(int)[degrees > 0], energy[degrees > 0])
    centres = first + width * (np.arange(len(totals)) + 0.5)
    is_valid = centres + width / 2 <= basis.valid_degree
    return pd.DataFrame(
        {"degree": centres, "power": totals / width, "energy": totals, "valid": is_valid}
    )


def _legendre_terms(model: FieldModel, basis: CapHarmonics) -> Array:
    """Mehler terms have no B_r on either sphere, so B_r there fixes the Legendre terms alone."""
    tables, half_angle = basis.tables, np.radians(basis.cap.half_angle)
    count, orders = basis.kmax + 1, len(tables.degrees)
    finest = max(getattr(model, "degree", 0), tables.degrees.max())
    place, weight = roots_legendre(int(0.6 * finest * half_angle) + 24)
    theta = half_angle * (1 + place) / 2
    columns = orders + int(1.1 * finest * np.sin(half_angle)) + 16
    local = Positions(
        latitude=90 - np.degrees(theta)[:, None],
        longitude=360 * np.arange(columns) / columns,
        radius_km=np.array(tables.radii_km)[:, None, None],
    )
    b_r = np.asarray(
        model.field(Positions.from_cartesian(basis.cap.rotate_out(local.cartesian())))
    )[..., 0]
    waves = np.fft.rfft(b_r)[..., :orders] / columns * np.where(np.arange(orders), 2, 1)
    measure = weight * np.sin(theta) / np.sum(weight * np.sin(theta))
    functions = (
        tables.series[0, :, :count] @ chebyshev.chebvander(place, tables.series.shape[-1] - 1).T
    )
    projected = np.einsum("mkt,t,rtm->mkr", functions, measure, waves)
    upward = tables.radial(np.log(np.array(tables.radii_km) / tables.radii_km[0]))[0]
    matrix = np.stack([upward[:, :count], upward[:, count : 2 * count]], axis=-1)
    matrix[tables.degrees == 0] = np.eye(2)
    solved = np.linalg.solve(matrix, np.stack([projected.real, -projected.imag], axis=-1))
    return solved.swapaxes(1, 2).reshape(orders, 2 * count, 2)
