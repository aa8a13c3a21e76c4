"""Penalties on the radial field at the surface (Olsen et al. 2017, section 3)."""

import equinox as eqx

from jaxmag.bases.basis import Basis
from jaxmag.errors import InputError
from jaxmag.geometry.grids import equal_area_grid
from jaxmag.geometry.positions import Positions
from jaxmag.solvers.penalties import Absolute, Penalty, Quadratic


class SurfaceL2(Quadratic):
    """strength * sum(B_r^2) over `points` equal-area points on the body's surface.

    By default there are 10 points for every 7 parameters, as in LCS-1.
    """

    points: int | None = eqx.field(static=True, default=None, kw_only=True)


class SurfaceL1(Absolute):
    """2 * strength * sum(|B_r|) over the points of SurfaceL2.

    The strength is the paper's alpha^2.
    """

    points: int | None = eqx.field(static=True, default=None, kw_only=True)


def surface_points(basis: Basis, penalty: Penalty) -> Positions | None:
    """Where the penalty samples B_r, or None if it acts on the parameters themselves."""
    if not isinstance(penalty, SurfaceL1 | SurfaceL2):
        return None
    if basis.cap is not None:
        raise InputError("The surface penalties cover the globe, so they need a global basis.")
    count = round(basis.size * 10 / 7) if penalty.points is None else penalty.points
    latitude, longitude = equal_area_grid(count)
    radius_km = basis.body.surface_radius_km(latitude)
    return Positions(latitude=latitude, longitude=longitude, radius_km=radius_km)
