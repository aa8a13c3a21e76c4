"""Point dipoles, the usual equivalent sources for Mars and the Moon (Mayhew 1979).

At an offset d from a dipole of moment m, the field is

    B = mu0 / (4 pi) (3 (m . d) d / |d|^2 - m) / |d|^3.
"""

from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Float

from jaxmag.arrays import Array, ArrayLike, Scalar, as_float, is_traced, namespace
from jaxmag.bases.basis import Basis, Parameters, resolved_degree
from jaxmag.bases.gradients import RADIANS_PER_CLEARANCE
from jaxmag.bases.monopoles.basis import Monopoles, check_above
from jaxmag.bases.stored_fields import source_coordinates, stored_sources
from jaxmag.errors import InputError
from jaxmag.geometry.bodies import WGS84, Body
from jaxmag.geometry.positions import Positions
from jaxmag.harmonics.gauss import GaussCoefficients

Inducing = GaussCoefficients | Float[ArrayLike, "*source 3"] | None
# mu0 / (4 pi) times 10^15 A m^2, in nT km^3.
_FIELD_OF_UNIT_MOMENT = 1e8


class Dipoles(Basis):
    """Point dipoles. The parameters are their moments in units of 10^15 A m^2.

    An induced dipole has one parameter. A free one has three in a row: (r, theta, phi).

    Args:
        sources: Where the dipoles are.
        inducing: The field that they lie along: a static model, or local vectors
            (r, theta, phi) at the sources. Only its direction matters. None leaves them free.
        body: The planet.
    """

    sources: Positions
    #: Local unit vectors [source, parameter of that source, (r, theta, phi)].
    directions: Array
    body: Body = eqx.field(static=True)
    stored_name: ClassVar[str] = "dipoles"

    def __init__(
        self, sources: Positions, *, inducing: Inducing = None, body: Body = WGS84
    ) -> None:
        self.sources, self.body = sources.flatten(), body
        if inducing is None:
            self.directions = np.tile(np.eye(3), (sources.size, 1, 1))
            return
        if hasattr(inducing, "snapshots"):
            raise InputError("The inducing model varies in time. Pick an epoch with at(year).")
        is_model = isinstance(inducing, GaussCoefficients)
        field = as_float(inducing.field(sources) if is_model else inducing)  # type: ignore[union-attr]
        if field.shape not in ((3,), (*sources.shape, 3), (sources.size, 3)):
            raise InputError(f"The inducing field has the shape {field.shape}, not (sources, 3).")
        xp = namespace(field)
        field = xp.broadcast_to(field.reshape(-1, 1, 3), (sources.size, 1, 3))
        size = xp.linalg.norm(field, axis=-1, keepdims=True)
        if not is_traced(size) and not np.all((size > 0) & (size < np.inf)):
            raise InputError("The inducing field must be finite and not zero at every dipole.")
        self.directions = field / size

    @classmethod
    def equal_area(
        cls,
        count: int,
        *,
        depth_km: Scalar | None = None,
        inducing: Inducing = None,
        body: Body = WGS84,
    ) -> Self:
        """Dipoles on the grid of `Monopoles.equal_area`.

        Args:
            count: How many dipoles.
            depth_km: Below the body's surface. The default is that of the monopoles.
            inducing: As for the class.
            body: The planet.

        Returns:
            The basis.

        Example:
            >>> jm.Dipoles.equal_area(100, body=jm.Body.sphere(3393.5)).size
            300
        """
        sources = Monopoles.equal_area(count, depth_km=depth_km, body=body).sources
        return cls(sources, inducing=inducing, body=body)

    @property
    def size(self) -> int:
        return self.sources.size * self.directions.shape[1]

    @property
    def locations(self) -> Positions:
        return self.sources[np.arange(self.size) // self.directions.shape[1]]

    def design(
        self, points: Positions, along: Float[Array, "point 3"]
    ) -> Float[Array, "point parameter"]:
        places = self.locations
        moments = places.to_cartesian(self.directions.reshape(-1, 3))
        entries = jax.vmap(jax.vmap(_field_along, (None, None, 1, 1)), (0, 0, None, None))
        return entries(
            points.cartesian(), points.to_cartesian(along), places.cartesian().T, moments.T
        )

    def check_points(self, points: Positions) -> None:
        check_above(self.sources, points)

    def _km_per_radian(self, points: Positions) -> Array:
        return (points.radius_km - self.sources.radius_km.max()) / RADIANS_PER_CLEARANCE

    def _at_the_pole(self, models: Array) -> "tuple[Dipoles, Array] | None":
        if self.directions.shape[1] > 1:
            return None
        return Dipoles(self.sources, inducing=np.array([-1.0, 0, 0]), body=self.body), models

    def to_gauss(self, parameters: Parameters, degree: int | None) -> GaussCoefficients:
        degree = resolved_degree(self.sources.size) if degree is None else degree
        return super().to_gauss(parameters, degree)

    def to_dataset(self, parameters: Parameters) -> xr.Dataset:
        moments = parameters.reshape(self.directions.shape[:2])
        variables = {
            "moment": (("source", "axis"), moments, {"units": "1e15 A m2"}),
            "direction": (("source", "axis", "component"), np.asarray(self.directions)),
        }
        return xr.Dataset(variables, source_coordinates(self.sources))

    @classmethod
    def from_dataset(cls, dataset: xr.Dataset, body: Body) -> tuple[Self, Parameters]:
        free = cls(stored_sources(dataset), body=body)
        basis = eqx.tree_at(lambda basis: basis.directions, free, dataset["direction"].values)
        return basis, dataset["moment"].values.reshape(-1)


def _field_along(point: Array, along: Array, source: Array, moment: Array) -> Array:
    """(3 (m.d)(a.d) / d^2 - m.a) / d^3. Sums are written out by axis, which XLA vectorises."""
    offset = [point[axis] - source[axis] for axis in range(3)]

    def dot(left: Array | list[Array], right: Array | list[Array]) -> Array:
        return left[0] * right[0] + left[1] * right[1] + left[2] * right[2]

    inverse = jax.lax.rsqrt(dot(offset, offset))
    shape = 3 * dot(moment, offset) * dot(along, offset) * inverse**2 - dot(moment, along)
    return jnp.asarray(_FIELD_OF_UNIT_MOMENT * inverse**3 * shape)
