"""Vecchia's (1988) sparse factor W of an inverse covariance: W'W is about C^-1.

The data are put in blocks, each of a few targets and some earlier neighbours. A row of W is the
error of predicting one target from the members before it, over that error's standard deviation.
`whitening.py` chooses the blocks along tracks, and `neighbours.py` among scattered places.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from jaxmag.arrays import Array
from jaxmag.native.sparse import SparseRows


def factor_rows(covariances: Array, members: Array, targets: int) -> Array:
    """W as [block, target, member]: the last rows of the inverse of each Cholesky factor.

    `covariances` are [block, member, member], with the targets last. A member of -1 is absent.
    """
    is_real, identity = members >= 0, jnp.eye(members.shape[1])[None]
    covariances = jnp.where(is_real[:, None] & is_real[:, :, None], covariances, identity)
    lower = jax.lax.linalg.cholesky(covariances, symmetrize_input=False)
    last_rows = identity[:, -targets:] * is_real[:, -targets:, None]
    return jax.lax.linalg.triangular_solve(lower, last_rows, lower=True)


def factor_rows_in_turn(covariances: Array, members: Array, targets: int) -> Array:
    """`factor_rows` for a program that may run several at once, as a derivative does.

    On a CPU, batched LAPACK holds one of XLA's threads while it waits for the others. With as many
    such calls as threads, they wait for ever. So there it takes one block at a time.
    """

    def of_block(block: tuple[Array, Array]) -> Array:
        return factor_rows(block[0][None], block[1][None], targets)[0]

    return jax.lax.platform_dependent(
        covariances,
        members,
        cpu=lambda *blocks: jax.lax.map(of_block, blocks),
        default=partial(factor_rows, targets=targets),
    )


def factor_operator(index: Array, entries: Array, size: int, kernels: str) -> SparseRows:
    """W from a vector of `size` to [block, target]. `index` is each member's place in it."""
    shapes = ((size,), entries.shape[:2])
    return SparseRows(np.asarray(index, np.int32), entries, shapes, kernels)
