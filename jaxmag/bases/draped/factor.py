"""The preconditioner of draped layers: Vecchia's factor of their local covariance."""

from dataclasses import dataclass, replace

import jax
import numpy as np

from jaxmag.arrays import Array
from jaxmag.bases.draped.covariance import (
    KNOWN,
    LocalCovariance,
    TiltedBlocks,
    amplitude_per_nt,
)
from jaxmag.bases.draped.sheets import Clearances, Sheets
from jaxmag.solvers.covariance.scattered import NEIGHBOURS, RIDGE


@dataclass(frozen=True, eq=False)
class DrapedRows:
    """Makes the factor's rows. It stays on the host, and its `covariance` lacks the noise."""

    covariance: LocalCovariance
    blocks: TiltedBlocks
    strikes: Array
    variances: Array

    @classmethod
    def of(
        cls, sheets: Sheets, ends: Array, members: Array, disturbances: Array | None = None
    ) -> "DrapedRows":
        """For data with these `ends` and `disturbances`, as in `LocalCovariance`."""
        clearances = Clearances.of(sheets.lattice, sheets.z, ends[:, 0, :3])
        shares = np.column_stack([1 - sheets.alignment, sheets.alignment])
        parts = sheets.felt_variances()[:, None] * shares
        variances = clearances.splines.evaluated(parts).swapaxes(0, 1)
        amplitudes = np.sqrt(variances) * amplitude_per_nt(sheets.depths)[:, None]
        of_layers = np.concatenate([clearances.heights[..., None], amplitudes], axis=2)
        if disturbances is None:
            disturbances = np.zeros((len(ends), 8))
        blocks = TiltedBlocks.of(members, clearances.surface)
        strikes = sheets.strike_at(ends[members[:, NEIGHBOURS], 0, :2])
        covariance = LocalCovariance(ends, of_layers, disturbances)
        return cls(covariance, blocks, strikes, variances.sum(axis=(1, 2)))

    def rows(self, noise: Array, blocks: Array) -> Array:
        """Of these blocks, as [block, target, member]."""
        disturbances = np.array(self.covariance.disturbances)
        disturbances[:, KNOWN] = noise + RIDGE * self.variances
        covariance = jax.device_put(replace(self.covariance, disturbances=disturbances))
        return self.blocks[blocks].factor_rows(covariance, self.strikes[blocks])
