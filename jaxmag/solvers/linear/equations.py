"""The normal equations of one step: (G'WG + A'CA) x = b.

G is the forward operator and W the data's weights. A makes what the penalty acts on, and C is the
penalty's curvature there.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from jaxmag.arrays import Array, Scalar
from jaxmag.solvers.linear.cg import Images, Solution, conjugate_gradients
from jaxmag.solvers.operators import LinearOperator


def _by_conjugate_gradients(
    equations: "NormalEquations",
    right_side: Array,
    tolerance: Scalar,
    max_steps: Scalar,
    targets: Images | None,
    start: Array | None,
) -> Solution:
    """It solves for a step, and so always starts from zero."""
    return conjugate_gradients(
        equations, right_side, equations.precondition, tolerance, max_steps, targets
    )


class NormalEquations(NamedTuple):
    """The matrix of one step, ready to solve with. It lives inside a compiled function.

    A `LinearSolver` fills in `krylov_loop`, and the `precondition` that this loop takes.
    """

    forward: LinearOperator
    weights: Array
    labels: Array | None
    penalised: LinearOperator
    curvature: Array
    precondition: Any = None
    krylov_loop: Callable[..., Solution] = _by_conjugate_gradients

    def data_term(self, vector: Array) -> Array:
        return self.forward.rmv(self.weights * self.forward.mv(vector))

    def forward_images(self, vector: Array) -> Images:
        return self.forward.mv(vector), self.penalised.mv(vector)

    def weighed(self, images: Images) -> Images:
        return self.weights * images[0], self.curvature * images[1]

    def adjoint(self, images: Images) -> Array:
        return self.forward.rmv(images[0]) + self.penalised.rmv(images[1])

    def mv(self, vector: Array) -> Array:
        return self.adjoint(self.weighed(self.forward_images(vector)))

    def solve(
        self,
        right_side: Array,
        tolerance: Scalar,
        max_steps: Scalar,
        targets: Images | None = None,
        start: Array | None = None,
    ) -> Solution:
        """The right-hand side is `right_side` plus the adjoint of `targets`.

        `start` is the `multipliers` of an earlier solution.
        """
        return self.krylov_loop(self, right_side, tolerance, max_steps, targets, start)
