"""Data as linear functions of the field: one projection at a site, or the difference of two."""

import equinox as eqx
import jax.numpy as jnp

from jaxmag.arrays import Array, total


class Rows(eqx.Module):
    """Row i is the sum over its one or two ends of along[end][i] . B(sites[site[end][i]])."""

    site: tuple[Array, ...]
    along: tuple[Array, ...]
    sites: int = eqx.field(static=True)

    @property
    def size(self) -> int:
        return len(self.site[0])

    def radial(self) -> "Rows":
        """For a field that has only B_r."""
        return Rows(self.site, tuple(along[:, :1] for along in self.along), self.sites)

    def mv(self, field: Array) -> Array:
        ends = (
            along * jnp.asarray(field).at[site].get(mode="promise_in_bounds")
            for site, along in zip(self.site, self.along, strict=True)
        )
        return total(end[:, axis] for end in ends for axis in range(end.shape[1]))

    def rmv(self, values: Array) -> Array:
        field = jnp.zeros((self.sites, self.along[0].shape[1]), values.dtype)
        for site, along in zip(self.site, self.along, strict=True):
            field = field.at[site].add(along * values[:, None], mode="promise_in_bounds")
        return field
