"""Data as linear functions of the field: one projection at a site, or the difference of two."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxmag.arrays import Array, total
from jaxmag.native.library import instruction_set
from jaxmag.native.linear import storage_type
from jaxmag.native.sparse import SparseRows
from jaxmag.scattering import added_to
from jaxmag.solvers.operators import LinearOperator


class Rows(eqx.Module):
    """Row i is the sum over its one or two ends of along[end][i] . B(sites[site[end][i]])."""

    site: tuple[Array, ...]
    along: tuple[Array, ...]
    sites: int = eqx.field(static=True)

    @property
    def size(self) -> int:
        return len(self.site[0])

    def radial(self) -> "Rows":
        """The same rows, for a field that has only B_r."""
        return Rows(self.site, tuple(along[:, :1] for along in self.along), self.sites)

    def quickest(self, tolerance: float) -> LinearOperator:
        """The same operator, in its native form if that is in use. The rows must be concrete."""
        if (name := instruction_set()) is None:
            return self
        index = np.stack(self.site, axis=1, dtype=np.int32)
        shapes = ((self.sites, self.along[0].shape[1]), (self.size,))
        entries = np.stack(self.along, axis=1, dtype=storage_type(tolerance))
        return SparseRows(index, entries[:, None], shapes, name)

    def mv(self, field: Array) -> Array:
        ends = (
            along * jnp.asarray(field).at[site].get(mode="promise_in_bounds")
            for site, along in zip(self.site, self.along, strict=True)
        )
        return total(end[:, axis] for end in ends for axis in range(end.shape[1]))

    def rmv(self, values: Array) -> Array:
        field: Array = jnp.zeros((self.sites, self.along[0].shape[1]), values.dtype)
        for site, along in zip(self.site, self.along, strict=True):
            field = added_to(field, site, along * values[:, None])
        return field
