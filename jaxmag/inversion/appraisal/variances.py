"""Formal variances of Gauss coefficients (Olsen et al. 2017, eq. 9).

They are the diagonal of N^-1, where N = G'WG is the normal matrix and W = 1 / sigma^2. A small N is
inverted. For a large one, the part that is even in longitude is inverted order by order, and the
remainder of the diagonal is estimated from random probes.
"""

import jax.numpy as jnp
import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve

from jaxmag.arrays import Array
from jaxmag.bases.harmonics.basis import Harmonics
from jaxmag.bases.harmonics.zonal_blocks import apply_blocks, invert_used, zonal_blocks
from jaxmag.compiling import filter_jit
from jaxmag.errors import InputError
from jaxmag.harmonics.band import Band
from jaxmag.inversion.appraisal.diagnostics import Estimate
from jaxmag.inversion.problem.assemble import assemble
from jaxmag.inversion.problem.forward import ForwardModel
from jaxmag.observations.data import Observations
from jaxmag.solvers.evidence import signs
from jaxmag.solvers.linear.preconditioners import Cholesky
from jaxmag.solvers.misfits import Squares
from jaxmag.solvers.penalties import Quadratic
from jaxmag.solvers.problem import Problem

# A few dozen probes leave a far larger sampling error than this, so finer solves would be wasted.
_TOLERANCE = 1e-3
# A solve that is far from its tolerance after this many steps is taken to mean that N is singular.
_MAX_CG_STEPS = 500
_UNDETERMINED = "These data do not determine all the coefficients. Lower the highest degree."


def coefficient_variances(
    basis: Harmonics, data: Observations, *, method: str = "auto", samples: int = 32
) -> Estimate:
    """The formal variances of Gauss coefficients (Olsen et al. 2017, eq. 9).

    The dense method is exact. The others start from the variances that the data would give if they
    were even in longitude, and estimate the rest from random probes.

    Args:
        basis: The band.
        data: Their positions and sigmas count, and their values do not.
        method: As for `invert`.
        samples: How many probes.

    Returns:
        A pair of `value`, the diagonal of (G'WG)^-1 in nT^2 in the basis's order, and its standard
        `error`.

    Example:
        >>> data = jm.simulate("wmmhr", degrees=(16, 18), fraction=0.005)
        >>> jm.coefficient_variances(jm.Harmonics(16, 18), data).value.shape
        (105,)
    """
    if np.isnan(data.sigma).any():
        raise InputError("Variances need a sigma for every datum. A fit's data have them.")
    if samples < 2:
        raise InputError("An error estimate needs at least 2 samples.")
    penalty = Quadratic(0.0)
    assembly = assemble(
        ForwardModel(basis), data, penalty, method=method, accuracy=1e-5, precision="float64"
    )
    problem = assembly.problem(data.sigma, Squares(), penalty)
    if isinstance(problem.solver.preconditioner, Cholesky):
        try:
            factor = cho_factor(np.asarray(problem.solver.preconditioner.normal_matrix))
        except LinAlgError:
            raise InputError(_UNDETERMINED) from None
        return Estimate(np.diag(cho_solve(factor, np.eye(basis.size))), np.zeros(basis.size))

    band, n = Band(basis.lowest, basis.highest), np.arange(basis.highest + 1)
    blocks = zonal_blocks(data, data.sigma**-2, basis.body.reference_radius_km, basis.highest)
    inside = (n[None] >= n[:, None]) & (n[None] >= basis.lowest)
    inverse = np.asarray(invert_used(blocks, inside, np.zeros((1, 1))))
    lower = np.linalg.cholesky(inverse)
    roots = (lower.swapaxes(1, 2), np.linalg.inv(lower))
    probes = [_probe(problem, band, *roots, jnp.int32(seed)) for seed in range(samples)]
    if not all(reduction <= 10 * _TOLERANCE for _, reduction in probes):
        raise InputError(_UNDETERMINED)
    departures = np.array([departure for departure, _ in probes])
    zonal = np.asarray(band.rmv(np.stack([np.einsum("mnn->nm", inverse)] * 2)))
    return Estimate(
        zonal + departures.mean(axis=0), departures.std(axis=0, ddof=1) / np.sqrt(samples)
    )


@filter_jit
def _probe(
    problem: Problem, band: Band, root: Array, inverse_root: Array, seed: Array
) -> tuple[Array, Array]:
    """One random sample of diag(N^-1 - L L'), and how far its solve converged.

    L L' is the inverse of the zonal blocks. For random signs z, the product of L z and N^-1 L^-T z
    - L z, entry by entry, has that diagonal as its mean.
    """
    zeros = jnp.zeros_like(band.rmv(jnp.zeros((2, *root.shape[1:]))))
    noise = band.mv(signs(seed, zeros))
    left, right = (band.rmv(apply_blocks(blocks, noise)) for blocks in (root, inverse_root))
    equations = problem.normal_equations(problem.sigma**-2, zeros, exact=True)
    solution = equations.solve(right, _TOLERANCE, _MAX_CG_STEPS)
    return left * (solution.value - left), solution.reduction


def variance_ratio(numerator: Estimate, denominator: Estimate) -> Estimate:
    """Compare two data sets' variances (Olsen et al. 2017, fig. 6).

    Args:
        numerator: From `coefficient_variances`.
        denominator: The same, for other data.

    Returns:
        A pair of `value` and its standard `error`, for each coefficient.

    Example:
        >>> data = jm.simulate("wmmhr", degrees=(16, 18), fraction=0.005)
        >>> basis = jm.Harmonics(16, 18)
        >>> noisy, plain = (
        ...     jm.coefficient_variances(basis, data.updated(sigma=s)) for s in (2, 1)
        ... )
        >>> print(jm.variance_ratio(noisy, plain).value.mean().round(6))
        4.0
    """
    ratio = numerator.value / denominator.value
    relative = np.hypot(numerator.error / numerator.value, denominator.error / denominator.value)
    return Estimate(ratio, np.abs(ratio) * relative)
