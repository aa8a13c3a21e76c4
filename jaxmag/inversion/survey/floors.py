"""The least variances that an adaptive prior is given, whatever the likelihood prefers.

Clean lines call for a noise a thousand times smaller than the field. Fitting them so closely takes
many more sources and steps, and predicts nothing better.
"""

import numpy as np

from jaxmag.arrays import Array
from jaxmag.bases.draped.sheets import Sheets, layer_depths
from jaxmag.geometry.lattice import Lattice
from jaxmag.inversion.survey.local_prior import Found

# The share of a layer's variance that is unknown between the lines falls by about this power of its
# depth over their spacing.
_FADING = 6
# The noise is at least this share of that error between the lines.
_OF_BETWEEN = 0.15
# It is also at least this share of the whole field, since the steps grow with their ratio,
_OF_WHOLE = 4e-3
# unless that is more than this share of the error between the lines.
_MOST_OF_BETWEEN = 0.7
# Smooth, exact data leave nothing unknown between the lines, and the solver would stall on them. So
# the noise is also at least this share of the anomalies, without the regional field.
_OF_LOCAL = 8e-3
# That field is of the layers more than this many line spacings deep.
_LOCAL_DEPTH = 16
# The fast operator's own error is about this share of the whole field, so none could fit better.
_OF_THE_OPERATOR = 7e-4
# With noise below this share of the drifts, neighbours would not pin a drift's splines down.
_OF_DRIFTS = 0.3
# A layer's rms is at least this fraction of the next deeper one's, so that it can cancel the faint
# pattern of that layer's single sources.
_OF_NEXT_LAYER = 0.07
# No layer can do that for the top one, so the noise is at least this fraction of its rms.
OF_TOP_LAYER = 0.05
# The top layer is dropped wherever its rms is below this fraction of the noise. It has the most
# sources, and would add almost nothing to the fit.
_IDLE = 0.7


def least_noise(found: Found, lattice: Lattice, spacings: Array) -> Array:
    """By datum, as a variance. The line `spacings` are 0 for satellites, which get none."""
    variances, depths = found.of_layers * (spacings > 0)[:, None], layer_depths(lattice)
    whole = variances.sum(axis=1)
    between = np.sum(variances / (1 + (depths / (spacings[:, None] + 1e-9)) ** _FADING), axis=1)
    least = np.clip(_OF_WHOLE**2 * whole, _OF_BETWEEN**2 * between, _MOST_OF_BETWEEN**2 * between)
    local = np.sum(variances * (depths <= _LOCAL_DEPTH * spacings[:, None]), axis=1)
    least = np.maximum(least, _OF_LOCAL**2 * local)
    return least + _OF_THE_OPERATOR**2 * whole + _OF_DRIFTS**2 * found.of_drifts * (spacings > 0)


def useful_sheets(lattice: Lattice, z: Array, found: Found, noise: Array) -> Sheets:
    """From the top down, without the sources that are lost in the noise variance above them."""
    rms, levels, deeper = found.rms_nt.copy(), lattice.levels, lattice.deeper()
    for level in reversed(range(levels[-1])):
        in_layer = (levels == level) & (deeper >= 0)
        rms[in_layer] = np.maximum(rms[in_layer], _OF_NEXT_LAYER * rms[deeper[in_layer]])
    kept = (rms**2 >= _IDLE**2 * noise) | (levels == levels[-1])
    for level in range(levels[-1]):
        kept[deeper[kept & (levels == level) & (deeper >= 0)]] = True
    fields = (z, rms, found.strike, found.alignment)
    return Sheets(Lattice(lattice.keys[kept], lattice.spacing), *(part[kept] for part in fields))
