"""Data as linear functions of the field: one projection at a site, or the difference of two."""

import equinox as eqx
import jax.numpy as jnp

from jaxmag.arrays import Array


class Rows(eqx.Module):
    """Row i is the sum over its one or two ends of along[end][i] . B(sites[site[end][i]])."""

    site: tuple[Array, ...]
    along: tuple[Array, ...]
    sites: int = eqx.field(static=True)

    @property
    def size(self) -> int:
        return len(self.site[0])

    def mv(self, field: Array) -> Array:
        ends = (
            along * jnp.asarray(field).at[site].get(mode="promise_in_bounds")
            for site, along in zip(self.site, self.along, strict=True)
        )
        return sum(end[:, 0] + end[:, 1] + end[:, 2] for end in ends)

    def rmv(self, values: Array) -> Array:
        field = jnp.zeros((self.sites, 3), values.dtype)
        for site, along in zip(self.site, self.along, strict=True):
            field = field.at[site].add(along * values[:, None], mode="promise_in_bounds")
        return field
