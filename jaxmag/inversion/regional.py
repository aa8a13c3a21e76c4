"""Selects the data of a regional (R-SCHA) inversion, chooses its truncation and checks it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxmag.arrays import Array
from jaxmag.bases.caps.basis import default_mehler_order, default_radii_km
from jaxmag.bases.model import FieldModel, Model
from jaxmag.errors import InputError
from jaxmag.geometry.bodies import Body
from jaxmag.geometry.caps import Cap
from jaxmag.geometry.positions import Positions
from jaxmag.observations.data import Observations

# The internal terms decay upward from the cone's bottom, so only data in this lowest part of it
# fix them. It scales with the cone, unlike the height that parts surveys from satellites.
_BOTTOM_FRACTION = 0.1
# The default kmax goes no higher than that of Vervelidou et al. (2018).
_PAPER_K = 80
# The default pmax, the truncation of the Mehler terms, is limited to that paper's too.
_PAPER_P = 9
# With only one datum for each term, an undamped model would fit the noise exactly.
_DATA_PER_TERM = 2.0


def cone_radii_km(
    cap: Cap, body: Body, bottom_km: float | None, top_km: float | None
) -> tuple[float, float]:
    """The radii of these altitudes, or else the usual ones."""
    (bottom, top), radius_km = default_radii_km(cap, body), body.reference_radius_km
    return (
        bottom if bottom_km is None else radius_km + bottom_km,
        top if top_km is None else radius_km + top_km,
    )


def at_both_ends(data: Observations, by_site: Array) -> Array:
    """For each datum, whether the mask `by_site` holds at its site, or at both of a difference."""
    return (by_site[: data.records] & ((data.second_site < 0) | by_site[data.second_site]))[
        data.record
    ]


def inside_cone(data: Observations, cap: Cap, radii_km: tuple[float, float]) -> Array:
    """Which data lie in the cone, with both ends if they are differences."""
    sites = data.sites
    is_inside = cap.contains(sites.latitude, sites.longitude)
    is_inside &= (sites.radius_km >= radii_km[0]) & (sites.radius_km <= radii_km[1])
    keep = at_both_ends(data, is_inside)
    if not keep.any():
        raise InputError(
            f"None of the {data.size:,} data lies within {cap.half_angle:g} degrees of "
            f"({cap.latitude:g}, {cap.longitude:g}) and between radii {radii_km[0]:g} and "
            f"{radii_km[1]:g} km."
        )
    return keep


def is_near_bottom(data: Observations, radii_km: tuple[float, float]) -> Array:
    """Marks the records at the bottom of the cone."""
    return data.positions.radius_km < radii_km[0] + _BOTTOM_FRACTION * (radii_km[1] - radii_km[0])


def supported_truncation(
    data: Observations, cap: Cap, radii_km: tuple[float, float], is_damped: bool
) -> tuple[int, int]:
    """The largest kmax, and pmax up to the paper's, that the data can fix.

    Internal terms need data near the bottom and external ones data higher up, at least two for
    each. With damping, one of the two is enough. Mehler terms vary with height, so pmax is also
    limited by the heights that have data.
    """
    is_low = is_near_bottom(data, radii_km)[data.record]
    low, high = int(is_low.sum()), int((~is_low).sum())
    # With data on one side only, they must fix both families.
    terms = min(low, high) if min(low, high) > 20 else (low + high) / 2
    terms = max(low, high) if is_damped else terms
    kmax = int(np.sqrt(terms / _DATA_PER_TERM)) - 1
    if low <= 20:
        # A term that falls a thousandfold on its way up to the data is not fixed by them.
        rise = float(np.log(data.sites.radius_km.min() / radii_km[0]))
        kmax = min(kmax, int(7 / max(rise, 1e-6) * np.radians(cap.half_angle) / np.pi))
    kmax = int(np.clip(kmax, 0, 160))
    height = (data.positions.radius_km - radii_km[0]) / (radii_km[1] - radii_km[0])
    levels = int(np.sum(np.histogram(height, 20, (0, 1))[0] >= 10))
    pmax = int(np.clip(levels - 1, 0, _PAPER_P))
    while (
        pmax > 0 and (pmax + 1) * (2 * default_mehler_order(kmax, pmax) + 1) > (kmax + 1) ** 2 / 2
    ):
        pmax -= 1
    return kmax, pmax


def choose_truncation(
    data: Observations,
    cap: Cap,
    radii_km: tuple[float, float],
    kmax: int | None,
    pmax: int | None,
    is_damped: bool,
) -> tuple[int, int, list[str]]:
    """kmax and pmax, filled in where they are None, and warnings. Hopeless choices are refused."""
    most_k, most_p = supported_truncation(data, cap, radii_km, is_damped)
    if most_k < 1 and kmax is None:
        raise InputError(f"{data.size} data in the cone are too few for a regional model.")
    kmax = min(most_k, _PAPER_K) if kmax is None else kmax
    pmax = most_p if pmax is None else pmax
    warnings = []
    if (low := is_near_bottom(data, radii_km)).all() or not low.any():
        where = "at satellite height" if low.all() else "near the surface"
        warnings.append(f"There are no data {where}, so the model is not reliable there.")
    if kmax > most_k or pmax > most_p:
        message = (
            f"These {data.size:,} data cannot fix kmax {kmax} and pmax {pmax}. They support about "
            f"--kmax {max(most_k, 1)} --pmax {most_p}"
        )
        if not is_damped and 2 * (kmax + 1) ** 2 > data.size:
            raise InputError(f"{message}. Lower them, or add damping with --strength auto.")
        warnings.append(
            message
            + ("; the damping decides the rest." if is_damped else ", or use --strength auto.")
        )
    return kmax, pmax, warnings


def correlation_over_cap(
    model: Model, other: FieldModel, altitudes_km: Sequence[int] = (5, 50, 400)
) -> dict[int, float]:
    """The correlation of Z by altitude, within four fifths of a regional model's half-angle."""
    cap = model.basis.cap
    assert cap is not None
    inner, count = replace(cap, half_angle=max(0.8 * cap.half_angle, 0.5)), 4000
    layers = {km: inner.spiral(count, model.reference_radius_km + km) for km in altitudes_km}
    layers = {km: points for km, points in layers.items() if model.basis.covers(points).all()}
    if not layers:
        return {}
    points = Positions.concatenate(list(layers.values()))
    ours, theirs = (
        np.asarray(m.field(points, tolerance=1e-4))[:, 0].reshape(-1, count) for m in (model, other)
    )
    return {
        km: float(np.corrcoef(a, b)[0, 1]) for km, a, b in zip(layers, ours, theirs, strict=True)
    }
