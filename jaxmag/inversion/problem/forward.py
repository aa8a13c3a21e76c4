"""The forward model: from a method's parameters to its data."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import jax
import numpy as np

from jaxmag.arrays import Array, is_traced
from jaxmag.bases.basis import Basis, MatrixFree
from jaxmag.bases.dense_rows import design_matrix
from jaxmag.geometry.positions import Positions
from jaxmag.inversion.progress import Progress
from jaxmag.inversion.regional import at_both_ends
from jaxmag.observations.data import Observations
from jaxmag.sizes import rounded_up
from jaxmag.solvers.covariance.whitening import Factor
from jaxmag.solvers.linear.model_space import ModelSpace
from jaxmag.solvers.linear.preconditioners import Cholesky
from jaxmag.solvers.linear.solver import LinearSolver, Preconditioner
from jaxmag.solvers.operators import Chain, LinearOperator, Matrix, apply
from jaxmag.solvers.penalties import Penalty

# The operator's error moves the minimiser about this many times as far, with a smooth penalty.
# Planning for that at once spares a second plan. The run measures it, and refines if it must.
_USUAL_AMPLIFICATION = 50
# Whitening lifts the short waves, where the operator errs most. With a rough operator for the
# steps, a finer one for the gradient costs little.
_USUAL_AMPLIFICATION_IF_WHITENED = 200
# A norm has no curvature between its corners, so it resists that error far less.
_USUAL_AMPLIFICATION_OF_A_NORM = 1500
# The ratio of sites to data is rounded up to a multiple of 1 over this number. It divides by 3, so
# that vectors, with three data at each site, need no further padding.
_SITE_STEPS = 48


@dataclass(frozen=True)
class WeightedData:
    """What a preconditioner is made for: the data or a sample of them, and their weights.

    With `whitening`, the weights are those of its rows. `surface` is where the penalty takes B_r,
    if it does. The dense method brings the `exact` preconditioner along.
    """

    data: Observations
    weights: Array
    whitening: Factor | None
    surface: Positions | None
    exact: Cholesky | None
    #: If false, the preconditioner must be the one of the releases that had no such setting.
    shortcuts: bool = True


@dataclass(frozen=True)
class ForwardModel:
    """The field of a basis, as the observations measure it.

    A method whose data see something else replaces `operator`. It may add parameters after the
    basis's, and then replaces `size` and `preconditioner` too. They are no part of the model.
    With `area_weights`, each datum counts in proportion to the cosine of its latitude.
    """

    basis: Basis
    area_weights: bool = False

    #: What the method "auto" stands for, if not the one that the basis finds quickest.
    usual_method: ClassVar[MatrixFree | None] = None
    #: The operator that only shapes the steps may err by this many times the stated accuracy.
    step_lenience: ClassVar[float] = 1.0
    #: Whether `operator` takes traced sites and a traced basis, unless its method is "fast".
    is_traceable: ClassVar[bool] = True
    # For the estimate of time: a run's products with the operator, over the solver's usual number.
    products_factor: ClassVar[float] = 1.0

    @property
    def size(self) -> int:
        """The number of parameters, which begin with the basis's."""
        return self.basis.size

    @property
    def suits_sampled_rows(self) -> bool:
        """Whether an even sample of many data can stand in for them in the inner iterations."""
        return self.basis.suits_sampled_rows and self.basis.cap is None

    @property
    def can_round_sizes(self) -> bool:
        """Whether `rounded_operator` stands for `operator`, as it does unless that is replaced."""
        return type(self).operator is ForwardModel.operator and self.basis.cap is None

    def check(self, data: Observations) -> None:
        """Raise InputError for what cannot work, before anything is planned."""
        self.basis.check_points(data.sites)

    def covers(self, data: Observations) -> Array:
        """Marks the data that `operator` can predict."""
        return at_both_ends(data, self.basis.covers(data.sites))

    def operator(self, data: Observations, method: str, accuracy: float) -> LinearOperator:
        """From the parameters to any data. For the method "dense" it must be a `Matrix`."""
        if method == "dense":
            return Matrix(design_matrix(self.basis, data.sites, data.rows()))
        is_radial = _is_radial(data)
        field = self.basis.operator(data.sites, matrix_free(method), accuracy, radial=is_radial)
        # The rows are made only after the field is planned, since both take much memory.
        rows = data.rows().radial() if is_radial else data.rows()
        return Chain(field, rows.quickest(accuracy) if method == "fast" else rows)

    def rounded_operator(self, data: Observations, accuracy: float) -> LinearOperator:
        """The fast `operator`, with further rows of zeros up to `rounded_up` of the data."""
        count = rounded_up(data.size)
        # The sites follow from the rows, or a second data set would have to meet both their steps.
        sites = -(-count * -(-_SITE_STEPS * data.sites.size // data.size) // _SITE_STEPS)
        places = jax.tree.map(lambda coordinate: np.resize(coordinate, sites), data.sites)
        field = self.basis.operator(places, "fast", accuracy, radial=_is_radial(data))
        del places
        rows = replace(data.rows().radial() if _is_radial(data) else data.rows(), sites=sites)
        return Chain(field, rows.quickest(accuracy, count))

    def predicted(self, parameters: Array, data: Observations, accuracy: float) -> Array:
        """One product with the operator of other data, such as those that were held out."""
        method = self.usual_method or self.basis.quicker_method(data.sites, 1)
        return np.asarray(apply(self.operator(data, method, accuracy), parameters))

    def penalty_weights(self) -> Array | None:
        """Factors on the parameters before the penalty takes them, if they need any."""
        return self.basis.penalty_weights()

    def area(self, data: Observations) -> Array:
        """Each datum's factor in the misfit."""
        if not self.area_weights:
            return np.ones(data.size)
        return np.cos(np.radians(data.positions.latitude))[data.record]

    def solver(self, weighted: WeightedData) -> LinearSolver:
        """The linear solver for these weights. The run asks again whenever the sigmas change."""
        if weighted.exact is not None:
            return ModelSpace(weighted.exact)
        return self.basis._linear_solver(self.preconditioner(weighted))

    def preconditioner(self, weighted: WeightedData) -> Preconditioner:
        """That of `solver`, where the method is not "dense"."""
        arguments = (weighted.data, weighted.weights, weighted.surface)
        if weighted.whitening is None:
            return self.basis.preconditioner(*arguments)
        return self.basis._whitened_preconditioner(*arguments, weighted.whitening)

    def typical_parameters(self) -> Array:
        """Random ones, with which a device's operator is checked."""
        return np.resize(self.basis._typical_parameters(), self.size)

    def usual_amplification(self, data: Observations, penalty: Penalty, may_whiten: bool) -> float:
        """Before any solve: the minimiser's relative error over that of the fast operator."""
        smooth = _USUAL_AMPLIFICATION_IF_WHITENED if may_whiten else _USUAL_AMPLIFICATION
        usual = smooth if penalty.is_smooth else _USUAL_AMPLIFICATION_OF_A_NORM
        if not penalty.is_complete or np.isnan(data.sigma).any():
            return usual
        return self.basis._amplification(data.sigma, float(penalty.strength)) or usual

    def amplification(self, progress: Progress, sigma: Array, strength: float) -> float | None:
        """The same for the final problem, if a bound is known. Otherwise the run measures it."""
        return self.basis._amplification(sigma, strength)

    def hidden_errors(self, count: int) -> Array | float:
        """[draw, parameter] of the basis: errors that the posterior of the objective leaves out."""
        return 0.0

    def identity(self) -> dict[str, Any]:
        """Beyond the basis: plain values that must be the same for a checkpoint to be resumed."""
        return {"area_weights": self.area_weights}


def _is_radial(data: Observations) -> bool:
    return not (is_traced(data.component) or data.component.any())


def matrix_free(method: str) -> MatrixFree:
    """The method to pass to a basis's `operator`."""
    return "fast" if method == "fast" else "direct"
