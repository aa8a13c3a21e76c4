"""Data as linear functions of the field: one projection at a site, or the difference of two."""

import operator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxmag.arrays import Array, namespace, total
from jaxmag.native.library import instruction_set
from jaxmag.native.linear import storage_type
from jaxmag.native.sparse import SparseRows
from jaxmag.passes import in_passes
from jaxmag.scattering import added_to
from jaxmag.sizes import padded
from jaxmag.solvers.operators import LinearOperator

COMPONENTS = ("b_r", "b_theta", "b_phi", "total_field_anomaly")
# The index of the total-field anomaly in COMPONENTS.
SCALAR = 3


class Rows(eqx.Module):
    """Row i is the sum over its one or two ends of along[end][i] . B(sites[site[end][i]])."""

    site: tuple[Array, ...]
    along: tuple[Array, ...]
    sites: int = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        component: Array,
        record: Array,
        second_site: Array,
        directions: Array | None,
        sites: int,
    ) -> "Rows":
        """From those fields of `Observations`. The `directions` are the core field's."""
        xp = namespace(component, directions)

        def along(component: Array, site: Array) -> Array:
            axes = xp.eye(4, 3).take(component, axis=0)
            if directions is None:
                return axes
            is_scalar = (component == SCALAR)[:, None]
            return xp.where(is_scalar, xp.asarray(directions).take(site, axis=0), axes)

        def against(component: Array, site: Array, second: Array) -> Array:
            return along(component, site) * xp.where(second >= 0, -1.0, 0.0)[:, None]

        call: Any = in_passes if xp is np else operator.call
        first = call(along, component, record)
        if sites == len(second_site):
            return cls((record,), (first,), sites)
        second = second_site[record]
        other = xp.where(second >= 0, second, record)
        return cls((record, other), (first, call(against, component, other, second)), sites)

    @property
    def size(self) -> int:
        return len(self.site[0])

    def radial(self) -> "Rows":
        """The same rows, for a field that has only B_r."""
        return Rows(self.site, tuple(along[:, :1] for along in self.along), self.sites)

    def quickest(self, tolerance: float, count: int | None = None) -> LinearOperator:
        """The same operator, in its native form if that is in use. The rows must be concrete.

        Rows of zeros follow, up to any `count`.
        """
        count, depth = count or self.size, self.along[0].shape[1]
        if (name := instruction_set()) is None:
            return jax.tree.map(lambda end: padded(end, count), self)
        index = np.zeros((count, len(self.site)), np.int32)
        entries = np.zeros((count, 1, len(self.site), depth), storage_type(tolerance))
        for end, (site, along) in enumerate(zip(self.site, self.along, strict=True)):
            index[: self.size, end], entries[: self.size, 0, end] = site, along
        return SparseRows(index, entries, ((self.sites, depth), (count,)), name)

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
