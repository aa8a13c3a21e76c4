"""Revised spherical cap harmonic analysis, R-SCHA (Thebault et al. 2006; Vervelidou et al. 2018).

Inside the cone over a cap, between spheres of radius a and b, the potential is a sum of terms

    R(r) Theta(theta) (cos, sin)(m phi),

with theta and phi measured about the cap's centre. In Legendre terms, Theta is P(n, m) of a real
degree n that makes it vanish on the rim, and R is r^-(n + 1) (internal) or r^n (external). In
Mehler terms, Theta is a conical function and R oscillates in log(r) with the wavenumber tau = p pi
/ log(b / a).
"""

from typing import Any, ClassVar, Self

import equinox as eqx
import numpy as np
import xarray as xr
from jaxtyping import Float

from jaxmag.arrays import Array
from jaxmag.bases.basis import REACH_IN_RADIANS, Basis, MatrixFree, Parameters
from jaxmag.bases.caps.fast import fast_cap_operator
from jaxmag.bases.caps.functions import angular_tables
from jaxmag.bases.caps.preconditioner import cap_preconditioner
from jaxmag.bases.caps.terms import CapTerms, DirectCap
from jaxmag.bases.stored_fields import from_attributes
from jaxmag.errors import InputError
from jaxmag.geometry.bodies import WGS84, Body
from jaxmag.geometry.caps import Cap
from jaxmag.geometry.positions import Positions
from jaxmag.observations.data import Observations
from jaxmag.solvers.covariance.whitening import Factor
from jaxmag.solvers.linear.solver import Preconditioner
from jaxmag.solvers.operators import InPrecision, LinearOperator

# The highest kmax that is accepted. The tables of functions grow as its cube.
LARGEST_K = 160
# The highest pmax that is accepted. Each further p adds a Mehler term to every order, and needs
# more radial terms in the fast operator.
LARGEST_P = 40
# Terms cancel each other in a fitted model, so each must be this much more accurate than the sum.
_CANCELLATION = 0.01
# Damping weighs an external term by how much its degree decays across the cone, since otherwise a
# few satellite data would set the strength for all. The decay is exponential, so it is capped here.
_LARGEST_WEIGHT = 1000
_TRUNCATION = ("kmax", "pmax", "mehler_order", "bottom_radius_km", "top_radius_km")


class CapHarmonics(Basis):
    """R-SCHA: the field inside the cone over a cap, between two spheres.

    The terms are scaled to a field of about 1 nT for a parameter of 1.

    Args:
        cap: The region.
        kmax: Legendre terms have k = 0..kmax and m = 0..k.
        pmax: Mehler terms have p = 0..pmax.
        mehler_order: Their highest order. The default is twice pmax, but at most kmax.
        bottom_radius_km: The default is 10 km below the reference radius, or further down where the
            ellipsoid is.
        top_radius_km: The default is 500 km above the reference radius.
        body: The planet.
    """

    region: Cap = eqx.field(static=True)
    kmax: int = eqx.field(static=True)
    pmax: int = eqx.field(static=True)
    mehler_order: int = eqx.field(static=True)
    bottom_radius_km: float = eqx.field(static=True)
    top_radius_km: float = eqx.field(static=True)
    body: Body = eqx.field(static=True)
    tables: CapTerms
    stored_name: ClassVar[str] = "cap_harmonics"
    has_fast_path: ClassVar[bool] = True

    def __init__(
        self,
        cap: Cap,
        *,
        kmax: int,
        pmax: int,
        mehler_order: int | None = None,
        bottom_radius_km: float | None = None,
        top_radius_km: float | None = None,
        body: Body = WGS84,
    ) -> None:
        self.region, self.kmax, self.pmax, self.body = cap, kmax, pmax, body
        self.mehler_order = (
            default_mehler_order(kmax, pmax) if mehler_order is None else mehler_order
        )
        if not (
            1 <= kmax <= LARGEST_K
            and 0 <= pmax <= LARGEST_P
            and 0 <= self.mehler_order <= LARGEST_K
        ):
            raise InputError(
                f"kmax is from 1 to {LARGEST_K}, the Mehler order from 0 to that, and "
                f"pmax from 0 to {LARGEST_P}."
            )
        bottom, top = default_radii_km(cap, body)
        self.bottom_radius_km = bottom = float(
            bottom if bottom_radius_km is None else bottom_radius_km
        )
        self.top_radius_km = top = float(top if top_radius_km is None else top_radius_km)
        if not 0 < 1.001 * bottom < top < 3 * bottom:
            raise InputError(
                f"The cone's radii, {bottom:g} and {top:g} km, must rise by 0.1% to 200%."
            )
        tau = np.arange(pmax + 1) * np.pi / np.log(top / bottom)
        degrees, series = angular_tables(
            np.radians(cap.half_angle), kmax, tuple(tau), self.mehler_order
        )

        m = np.arange(len(degrees))[:, None]
        # The constant potential of p = 0, m = 0 has no field.
        is_mehler = (m <= self.mehler_order) & ((m > 0) | (tau > 0))
        is_used = np.hstack([degrees > 0, degrees > 0, is_mehler])
        is_used = np.stack([is_used, is_used & (m > 0)], axis=-1)
        index = np.where(is_used, np.cumsum(is_used).reshape(is_used.shape) - 1, -1).astype(
            np.int32
        )
        self.tables = CapTerms(
            degrees, tau, series, index, np.flatnonzero(is_used), cap, (bottom, top)
        )

    @property
    def size(self) -> int:
        return len(self.tables.place)

    @property
    def cap(self) -> Cap:
        return self.region

    @property
    def valid_degree(self) -> float:
        """The degree up to which the truncation holds every order: the lowest of order kmax."""
        return float(self.tables.degrees[self.kmax, 0])

    def terms(self) -> dict[str, Any]:
        """By parameter: family (0 internal, 1 external, 2 Mehler), k or p, m and real degree.

        m is negative for sine terms. A Mehler term's degree is its tau.
        """
        m, j, is_sine = np.unravel_index(np.asarray(self.tables.place), self.tables.index.shape)
        family = np.minimum(j // (self.kmax + 1), 2)
        within = j - family * (self.kmax + 1)
        degrees = np.asarray(self.tables.degrees)
        degrees = np.hstack(
            [degrees, degrees, np.broadcast_to(self.tables.tau, (len(degrees), self.pmax + 1))]
        )
        return {
            "family": family,
            "index": within + m * (family < 2),
            "order": np.where(is_sine, -m, m),
            "degree": degrees[m, j],
        }

    def penalty_weights(self) -> Parameters:
        """External terms are largest on the top sphere, where a crustal field has decayed."""
        terms = self.terms()
        decay = (terms["degree"] + 2) * np.log(self.top_radius_km / self.bottom_radius_km)
        return np.exp(np.minimum(decay * (terms["family"] == 1), np.log(_LARGEST_WEIGHT)))

    def design(
        self, points: Positions, along: Float[Array, "point 3"]
    ) -> Float[Array, "point parameter"]:
        return self.tables.pack(self.tables(points, along)).T

    def operator(
        self, points: Positions, method: MatrixFree, tolerance: float, *, radial: bool = False
    ) -> LinearOperator:
        if method == "fast":
            return fast_cap_operator(
                self.tables, points, max(_CANCELLATION * tolerance, 1e-11), 1 if radial else 3
            )
        return InPrecision(DirectCap(self.tables, points, 1 if radial else 3), np.float64)

    def _site_reach_km(self, points: Positions) -> Array:
        steepest = max(self.tables.degrees.max(), self.tables.tau.max())
        return REACH_IN_RADIANS * points.radius_km / (steepest + 2)

    def quicker_method(self, points: Positions, uses: int) -> MatrixFree:
        return "fast" if uses * points.size * self.size * 1e-7 > 4 else "direct"

    def _card_bytes(self, points: Positions, method: MatrixFree, accuracy: float) -> float:
        # Each component has tables of its own, and a cone needs many radial terms.
        return 250 * self.size**1.5

    def preconditioner(
        self, data: Observations, weights: Float[Array, " datum"], surface: Positions | None
    ) -> Preconditioner:
        return self._whitened_preconditioner(data, weights, surface, None)

    def _whitened_preconditioner(
        self,
        data: Observations,
        weights: Array,
        surface: Positions | None,
        whitening: Factor | None,
    ) -> Preconditioner:
        return cap_preconditioner(self.tables, self.cap, data, weights, whitening)

    def to_dataset(self, parameters: Parameters) -> xr.Dataset:
        terms = {name: ("term", values) for name, values in self.terms().items()}
        attributes = {name: getattr(self, name) for name in _TRUNCATION}
        return xr.Dataset({"coefficient": ("term", parameters, {"units": "nT"})}, terms, attributes)

    @classmethod
    def from_dataset(cls, dataset: xr.Dataset, body: Body) -> tuple[Self, Parameters]:
        truncation = {name: dataset.attrs[name].item() for name in _TRUNCATION}
        basis = cls(from_attributes(Cap, dataset, "cap_"), **truncation, body=body)
        return basis, dataset["coefficient"].values

    def _lowest_view_km(self, ground_km: Array) -> Array:
        return np.clip(ground_km, self.bottom_radius_km, self.top_radius_km)

    def covers(self, points: Positions) -> Array:
        is_between = (points.radius_km >= self.bottom_radius_km - 1e-9) & (
            points.radius_km <= self.top_radius_km + 1e-9
        )
        return super().covers(points) & is_between

    def extent(self) -> str:
        bottom, top = self.tables.radii_km
        return f"{super().extent()}, between radii {bottom:g} and {top:g} km"


def default_mehler_order(kmax: int, pmax: int) -> int:
    """Twice pmax, within what the Legendre terms reach."""
    return min(kmax, 2 * max(pmax, 1))


def default_radii_km(cap: Cap, body: Body) -> tuple[float, float]:
    """The cone's lower and upper sphere."""
    lowest_ground = body.surface_radius_km(min(90, abs(cap.latitude) + cap.half_angle))
    return float(
        min(body.reference_radius_km - 10, np.floor(float(lowest_ground) - 1))
    ), body.reference_radius_km + 500
