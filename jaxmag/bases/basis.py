"""What every basis offers: a linear map from its parameters to field vectors."""

from dataclasses import replace
from typing import Any, ClassVar, Literal, Self

import equinox as eqx
import numpy as np
import xarray as xr
from jaxtyping import Bool, Float

from jaxmag.arrays import Array
from jaxmag.bases.dense_rows import DesignBlocks, column_squares
from jaxmag.bases.gradients import Cross, Gradient, step_in_radians
from jaxmag.bases.quadrature import expanded
from jaxmag.bases.stored_fields import fields_from_dataset, fields_to_dataset
from jaxmag.errors import InputError, NotDifferentiableError
from jaxmag.geometry.bodies import Body
from jaxmag.geometry.caps import Cap
from jaxmag.geometry.grids import surface_grid
from jaxmag.geometry.positions import Positions
from jaxmag.harmonics.gauss import GaussCoefficients
from jaxmag.native.library import instruction_set
from jaxmag.observations.data import Observations
from jaxmag.observations.sampling import sample_rows
from jaxmag.solvers.covariance.whitening import Factor
from jaxmag.solvers.linear.model_space import ModelSpace
from jaxmag.solvers.linear.preconditioners import Jacobi
from jaxmag.solvers.linear.solver import LinearSolver, Preconditioner
from jaxmag.solvers.operators import LinearOperator

MatrixFree = Literal["fast", "direct"]
Parameters = Float[Array, " parameter"]
# Every subclass, by the name that model.nc knows it by.
STORED_BASES: dict[str, type["Basis"]] = {}
# The time that one pair of source and point takes in a direct sum on two cores.
PAIR_SECONDS = 2.7e-9
# A site may move by this many radians of the shortest wave that the basis makes there. A quadratic
# then errs by 0.06% of that wave, and by 1% of its slope.
REACH_IN_RADIANS = 0.15
# The fewest and most points at which `view` takes B_r of a global model. Too few miss part of the
# solver's error, and each one costs a direct sum over all the parameters.
_VIEW_POINTS = (200, 4000)
# The same for a regional model, whose points all lie in its cap.
_CAP_VIEW_POINTS = 600
# A basis that does not know its shortest wave is taken to have none under this many km a radian.
_SHORTEST_KM = 10.0
# The nodes that sample a cap lie this many radians of its shortest wave apart, and so resolve it.
_RADIANS_BETWEEN_NODES = 2.0
# They cover this share of the cap's radius, since a regional model is poor at its rim.
_SAMPLED_SHARE = 0.95
# A small cap has at least this many nodes, and a finely resolved one at most this many.
_CAP_NODES = (500, 300_000)


class Basis(eqx.Module):
    """A set of functions whose weighted sum is a magnetic field.

    A subclass needs the field `body`, the property `size` and the method `design`. Everything
    else has a default that follows from those, and can be replaced by something quicker.
    """

    body: eqx.AbstractVar[Body]
    #: The name in model.nc. The default is that of the class.
    stored_name: ClassVar[str]
    #: Whether `design` needs concrete points, and so cannot be compiled.
    plans_on_host: ClassVar[bool] = False
    #: Whether `operator` has a "fast" method.
    has_fast_path: ClassVar[bool] = False
    #: Whether an even sample of many data constrains the model as all of them do.
    suits_sampled_rows: ClassVar[bool] = False

    # What `view` shows, as the verdict names it.
    _viewed: ClassVar[str] = "field"
    # The relative error of direct sums, in which positions of 6,000 km are rounded to a nanometre.
    _direct_error: ClassVar[float] = 1e-12
    # The gradient is planned for this many points at a time, which takes about a GB.
    _points_per_gradient: ClassVar[int] = 80_000
    # The solver that its `preconditioner` is made for.
    _linear_solver: ClassVar[type[LinearSolver]] = ModelSpace

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls.stored_name = vars(cls).get("stored_name", cls.__name__)
        STORED_BASES[cls.stored_name] = cls

    @property
    def size(self) -> int:
        """The number of parameters."""
        raise NotImplementedError(f"{type(self).__name__} needs a size property.")

    @property
    def cap(self) -> Cap | None:
        """The region in which a regional basis describes the field, or None for the globe."""
        return None

    @property
    def locations(self) -> Positions | None:
        """The place of each parameter's source, or None if the parameters have no place."""
        return None

    def design(
        self, points: Positions, along: Float[Array, "point 3"]
    ) -> Float[Array, "point parameter"]:
        """The field that each parameter makes. Write it with `jax.numpy`.

        Args:
            points: A flat set of positions.
            along: A local vector (r, theta, phi) at each point.

        Returns:
            The field in nT of a parameter of 1, times `along`.
        """
        raise NotImplementedError(f"{type(self).__name__} needs a design method.")

    def operator(
        self, points: Positions, method: MatrixFree, tolerance: float, *, radial: bool = False
    ) -> LinearOperator:
        """The map from parameters to the field, with no stored matrix.

        Args:
            points: A flat set of positions.
            method: "direct" for exact sums, or "fast".
            tolerance: The relative rms error that the fast method may have.
            radial: Whether B_r alone is wanted.

        Returns:
            A pytree whose `mv` gives nT as [point, (r, theta, phi)], or with `radial` as
            [point, (r,)], and whose `rmv` is the adjoint.
        """
        return DesignBlocks(self, points, 1 if radial else 3)

    def quicker_method(self, points: Positions, uses: int) -> MatrixFree:
        """Choose the method of `operator`.

        Args:
            points: A flat set of positions.
            uses: How many products are expected.

        Returns:
            The method that takes less time, planning included.
        """
        return "direct"

    def _gradient(self, points: Positions, uses: int, tolerance: float) -> Any:
        """An operator whose `mv` gives the field and its gradient, as `with_tensor` does."""
        method = self.quicker_method(points, uses)
        radians = step_in_radians(tolerance if method == "fast" else self._direct_error)
        cross = Cross.around(points, radians * self._km_per_radian(points))
        return Gradient(self.operator(cross.places.flatten(), method, tolerance), cross)

    def _km_per_radian(self, points: Positions) -> Array:
        """By point: of the shortest wave that the basis makes there."""
        try:
            return self._site_reach_km(points) / REACH_IN_RADIANS
        except NotDifferentiableError:
            return np.full(points.size, _SHORTEST_KM)

    def _at_the_pole(self, models: Array) -> "tuple[Basis, Array] | None":
        """If the sources are rocks in a known field: the same rocks in a downward one.

        `models` are [model, parameter], and come back as the parameters of that basis.
        """
        return None

    def _resolving_nodes(self, wanted: Positions) -> tuple[Positions, Array]:
        """Nodes at which a regional model's field is known, and that resolve it.

        With them comes the spacing in km of sources that could make that field from two spacings
        below. The `wanted` points lie at most one spacing under the nodes.
        """
        assert self.cap is not None
        heights = wanted.radius_km - self.body.surface_radius_km(wanted.latitude)
        # Nodes far under the points would magnify the model's noise, so they take the same shape.
        is_sphere = np.ptp(wanted.radius_km) < np.ptp(heights)
        lowest = wanted[[int(np.argmin(wanted.radius_km if is_sphere else heights))]]
        cap = replace(self.cap, half_angle=_SAMPLED_SHARE * self.cap.half_angle)
        area = 2 * np.pi * lowest.radius_km[0] ** 2 * (1 - np.cos(np.radians(cap.half_angle)))
        spacing = _RADIANS_BETWEEN_NODES * self._km_per_radian(lowest)[0]
        count = int(np.clip(area / spacing**2, *_CAP_NODES))
        ground = self.body.surface_radius_km(cap.spiral(count, 1.0).latitude)
        radii = lowest.radius_km if is_sphere else ground + heights.min()
        return cap.spiral(count, radii), np.full(count, np.sqrt(area / count))

    def _product_cost(
        self, points: Positions, method: MatrixFree, accuracy: float
    ) -> tuple[float, float]:
        """The seconds of one product on two cores, and the bytes of its plan, roughly."""
        if method == "direct":
            return PAIR_SECONDS * points.size * self.size, 40 * self.size**1.5
        seconds = 0.005 + 1e-6 * self.size + 1e-7 * points.size
        return seconds * (1 if instruction_set() else 3), 40 * self.size**1.5

    def _card_bytes(self, points: Positions, method: MatrixFree, accuracy: float) -> float:
        """The bytes that each accelerator holds whole: tables, grids and the preconditioner."""
        return 30 * self.size**1.5

    def _amplification(self, sigma: Array, strength: float) -> float | None:
        """A bound on the model's error over the fast operator's, if one is known."""
        return None

    def _site_reach_km(self, points: Positions) -> Array:
        """By point: how far the field is nearly quadratic, and so can be interpolated."""
        raise NotDifferentiableError(
            f"The fast operator of {type(self).__name__} is planned for fixed sites. "
            'Use method="direct".'
        )

    def _is_within_reach(self, moved: "Basis", points: Positions) -> Array:
        """Whether `_adapted` holds for these points. If not, it raises unless that is traced."""
        raise NotDifferentiableError(
            "On the fast path only monopoles can change their depth, and no other basis can be "
            'replaced. Use method="direct" or "dense".'
        )

    def _adapted(self, operators: Any, moved: "Basis", is_rough: bool) -> Any:
        """A pytree of this basis's fast operators, for the `moved` one.

        If it `is_rough`, the result only has to shape a solver's steps.
        """
        raise NotImplementedError

    def _typical_parameters(self) -> Parameters:
        """Random parameters, of the kind that the fast operator's accuracy is planned for."""
        return np.random.default_rng(0).normal(size=self.size)

    def _spent_freedom(self, estimate: float | None) -> float:
        """The most degrees of freedom that a fit is taken to use, when its residuals are judged."""
        return self.size if estimate is None else estimate

    def _identifying(self) -> list[Any]:
        """The fields whose arrays must be the same for a checkpoint to be resumed."""
        return list(vars(self).values())

    def _quicker_settings(self) -> str:
        """What to suggest for a run that will take hours."""
        if self.cap is None:
            return "fewer --sources, a larger --tolerance, or a sample of the data"
        return "--layers for a survey; else a smaller --kmax or fewer --sources"

    def preconditioner(
        self, data: Observations, weights: Float[Array, " datum"], surface: Positions | None
    ) -> Preconditioner:
        """An approximate inverse of the normal matrix. The default inverts its diagonal.

        Args:
            data: The observations, or a sample of them.
            weights: Their weights in nT^-2.
            surface: Where the penalty takes B_r, or None if it acts on the parameters.

        Returns:
            A pytree that, called with the penalty's curvature, gives a function from a
            residual of the normal equations to a step.
        """
        return self._diagonal_preconditioner(data, weights, None)

    def _whitened_preconditioner(
        self,
        data: Observations,
        weights: Array,
        surface: Positions | None,
        whitening: Factor | None,
    ) -> Preconditioner:
        """`preconditioner` for whitened data. The default keeps only the whitening's diagonal."""
        return self.preconditioner(data, weights * (whitening.gains if whitening else 1), surface)

    def _diagonal_preconditioner(
        self, data: Observations, weights: Array, whitening: Factor | None
    ) -> Jacobi:
        weights = weights * (whitening.gains if whitening else 1)
        drawn, scale = sample_rows(data, weights, 10 * self.size, 100)
        sample = data.select(drawn)
        return Jacobi(column_squares(self, sample.sites, sample.rows(), weights[drawn] * scale))

    def view(self) -> LinearOperator:
        """The field in which a solver's distance from the minimiser is measured.

        Returns:
            An operator from parameters to B_r at the surface of the globe or of the cap.
        """
        if self.cap is None:
            points = surface_grid(int(np.clip(2 * self.size, *_VIEW_POINTS)), self.body)
        else:
            ground = self.body.surface_radius_km(self.cap.spiral(_CAP_VIEW_POINTS, 1.0).latitude)
            points = self.cap.spiral(_CAP_VIEW_POINTS, self._lowest_view_km(ground))
        return self.operator(points, "direct", 0.0, radial=True)

    def _lowest_view_km(self, ground_km: Array) -> Array:
        return ground_km

    def check_points(self, points: Positions) -> None:
        """Raise InputError for points at which the basis does not describe the field.

        Args:
            points: A flat set of positions.
        """
        if self.cap is not None and (outside := int(np.sum(~self.covers(points)))):
            raise InputError(
                f"{outside:,} of {points.size:,} points lie outside the model's cone, "
                f"{self.extent()}. A regional model cannot be extrapolated."
            )

    def covers(self, points: Positions) -> Bool[Array, "*point"]:
        """Find the points that lie in the basis's region.

        Args:
            points: Positions of any shape.

        Returns:
            True for those inside.
        """
        if self.cap is None:
            return np.ones(points.shape, bool)
        return self.cap.contains(points.latitude, points.longitude)

    def extent(self) -> str:
        """Describe the region.

        Returns:
            Words for a message.
        """
        if self.cap is None:
            return "the globe"
        cap = self.cap
        return f"{cap.half_angle:g} degrees around ({cap.latitude:g}, {cap.longitude:g})"

    def constraint(self) -> Parameters | None:
        """A condition that physical parameters x obey.

        Returns:
            The vector c of c'x = 0, or None.
        """
        return None

    def penalty_weights(self) -> Parameters | None:
        """Factors on the parameters before a penalty takes them.

        Returns:
            Factors that give the parameters a like expected size, or None if they need none.
        """
        return None

    def to_gauss(self, parameters: Parameters, degree: int | None) -> GaussCoefficients:
        """Expand a global model. The default integrates B_r over a sphere above the body.

        Args:
            parameters: The model.
            degree: The highest degree, or None for the highest that the basis resolves.

        Returns:
            Gauss coefficients in nT at the body's reference radius.
        """
        if self.cap is not None:
            raise InputError(
                "A regional model has no Gauss coefficients, so it takes no degree band."
            )
        degree = resolved_degree(self.size) if degree is None else degree
        return expanded(self, parameters, degree)

    def _each_to_gauss(self, models: Array, degree: int | None) -> list[GaussCoefficients]:
        """`to_gauss` of each of [model, parameter]."""
        return [self.to_gauss(parameters, degree) for parameters in models]

    def to_dataset(self, parameters: Parameters) -> xr.Dataset:
        """The stored form of a model.

        The default stores fields that are arrays, numbers, strings, tuples of numbers, None,
        `Positions`, `Cap` or `Body`.

        Args:
            parameters: The model.

        Returns:
            The content of model.nc. The basis's name, body and cap are added as attributes.
        """
        return fields_to_dataset(self).assign(parameters=("parameter", parameters))

    @classmethod
    def from_dataset(cls, dataset: xr.Dataset, body: Body) -> tuple[Self, Parameters]:
        """The inverse of `to_dataset`.

        Args:
            dataset: The content of model.nc.
            body: The body that was stored with it.

        Returns:
            The basis and the parameters.
        """
        return fields_from_dataset(cls, dataset), dataset["parameters"].values


def resolved_degree(sources: int) -> int:
    """The degree with about as many coefficients as sources: 185 for 35,000, as in LCS-1."""
    return max(1, int(np.sqrt(sources)) - 2)
