"""Layers of magnetised dipoles that explain what the broad sources leave of a survey's field.

They follow the nodes as a survey's own sources follow the ground, and are fitted as those are: by
conjugate gradients in data space, with the fast multipole method and Vecchia's preconditioner.
"""

import equinox as eqx
import numpy as np
import pandas as pd

from jaxmag.arrays import Array, to_device
from jaxmag.bases.draped.factor import DrapedRows
from jaxmag.bases.draped.sheets import Sheets
from jaxmag.bases.draped.strike import DEPTH_IN_SPACINGS
from jaxmag.bases.multipoles.dipole_field import DipoleField, with_rounded_near_field
from jaxmag.geometry.lattice import Lattice, keys_at
from jaxmag.geometry.stations import Stations
from jaxmag.inversion.survey.draping import Covered, draped, laid_out
from jaxmag.maps.pole.setting import Along, Nodes, RockDipoles, Setting, unreduced_share
from jaxmag.solvers.covariance.neighbours import conditioning_blocks
from jaxmag.solvers.covariance.scattered import ScatteredFactor
from jaxmag.solvers.linear.cg import Images, conjugate_gradients
from jaxmag.solvers.operators import Chain, LinearOperator

# The layers reach down to this many cells of the broad sources, so that the two overlap.
_DEEPEST_CELLS = 3.0
# The nodes are followed to this share of the top layer's rms. They hold no finer detail.
_NOISE = 0.05
# A layer's variance is a mean over about this many passes of blurring, and where it has no nodes
# that near, over the second number.
_BLURS = (2, 12)
# The wider mean has this weight, so that it counts only there,
_WIDE_WEIGHT = 1e-2
# and the whole layer's mean this one, for sources further out still.
_LAYER_WEIGHT = 1e-12
# No layer's rms is under this share of the whole anomaly's, so that every place has a prior.
_LEAST_RMS = 1e-5
# The fast operator's relative error, which is well under that noise.
_ACCURACY = 2.5e-3
# The solver stops when this share of its residual is left, in the preconditioner's norm.
_TOLERANCE = 0.01
# Several times the steps that the equator takes.
MOST_STEPS = 300


class DetailSources(eqx.Module):
    """The `dipoles` are scaled so that their parameters have a prior variance of 1.

    `anomaly` takes those to the nodes, which are followed to the variances `noise`.
    """

    dipoles: RockDipoles
    anomaly: LinearOperator
    noise: Array
    whitening: LinearOperator

    @classmethod
    def planned(cls, setting: Setting, nodes: Nodes, sheets: Sheets) -> "DetailSources":
        """With a dipole at each source of these `sheets`, whose variances they take."""
        dipoles = setting.dipoles(sheets.places(), sheets.moments())
        sums = DipoleField.planned(dipoles.places, nodes.places, _ACCURACY)
        anomaly = Chain(dipoles, with_rounded_near_field(sums, _ACCURACY), Along(nodes.core))
        noise = (_NOISE * sheets.rms_nt[sheets.top_under(nodes.flat)]) ** 2
        ends = np.hstack([nodes.flat, _likeness(setting, nodes)])[:, None]
        members = conditioning_blocks(nodes.flat, np.arange(len(ends))).members
        factor = ScatteredFactor(DrapedRows.of(sheets, ends, members), members).factorised(noise)
        assert factor.whitening is not None
        return to_device(cls(dipoles, anomaly, noise, factor.whitening))

    def solved(self, anomaly: Array) -> tuple[Array, Array]:
        """The likeliest parameters [source, 2] for this anomaly, and the steps that they took."""

        def precondition(residual: Array) -> tuple[Array, Array]:
            return residual, self.whitening.rmv(self.whitening.mv(residual))

        found = conjugate_gradients(self, anomaly, precondition, _TOLERANCE, MOST_STEPS)
        return found.images[0].reshape(-1, 2), found.steps

    def forward_images(self, vector: Array) -> Images:
        return self.anomaly.rmv(vector).reshape(-1), vector

    def weighed(self, images: Images) -> Images:
        return images[0], self.noise * images[1]

    def adjoint(self, images: Images) -> Array:
        return self.anomaly.mv(images[0].reshape(-1, 2)) + images[1]


def sheets_for(nodes: Nodes, anomaly: Array, cell_km: float, whole_rms: float) -> Sheets:
    """Layers under the nodes, each with the local rms of its own band of this anomaly."""
    spacing = float(nodes.spacings.min())
    levels = np.rint(np.log2(nodes.spacings / spacing)).astype(int)
    lattice = laid_out(Covered(nodes.flat, levels, nodes.spacings), spacing)
    last = max(np.log2(_DEEPEST_CELLS * cell_km / (DEPTH_IN_SPACINGS * spacing)), levels.max() + 1)
    lattice = Lattice(lattice.keys[lattice.levels <= last], spacing)
    z = draped(lattice, Stations(nodes.flat, nodes.spacings), nodes.flat, None)
    rms = np.sqrt(_band_variances(lattice, nodes.flat, anomaly) + (_LEAST_RMS * whole_rms) ** 2)
    return Sheets(lattice, z, rms, np.zeros(lattice.size), np.zeros(lattice.size))


def _band_variances(lattice: Lattice, places: Array, anomaly: Array) -> Array:
    """By source: how much means over its layer's depth differ from those over twice that.

    Those are the waves that the layer makes.
    """
    squares, counts = np.zeros((2, lattice.size + 1))
    finer = pd.Series(anomaly).groupby(keys_at(places, 1, lattice.spacing)).transform("mean")
    for level in range(lattice.levels[-1] + 1):
        cells = keys_at(places, level + 2, lattice.spacing)
        coarser = pd.Series(anomaly).groupby(cells).transform("mean")
        source = lattice.find(keys_at(places, level, lattice.spacing))
        np.add.at(squares, source, (finer - coarser).to_numpy() ** 2)
        np.add.at(counts, source, 1)
        finer = coarser
    near, wide = ([lattice.blurred(a[:-1], times) for a in (squares, counts)] for times in _BLURS)
    of_layers = [np.bincount(lattice.levels, a[:-1])[lattice.levels] for a in (squares, counts)]
    pooled = [
        a + _WIDE_WEIGHT * b + _LAYER_WEIGHT * c
        for a, b, c in zip(near, wide, of_layers, strict=True)
    ]
    return pooled[0] / np.maximum(pooled[1], 1e-300)


def _likeness(setting: Setting, nodes: Nodes) -> Array:
    """Directions along which vertical dipoles have about the covariance that these sources have.

    The preconditioner knows only vertical ones. The two agree for waves along the meridian, and
    for those across it, which the sines of both inclinations weaken.
    """
    points, upward = setting.frame.positions(nodes.flat), setting.upward(nodes.flat)
    of_rocks = np.sum(setting.vectors(points, setting.magnetization(points)) * upward, axis=1)
    of_core = np.sum(nodes.core * upward, axis=1)
    sine = np.abs(of_core) * np.sqrt(of_rocks**2 + unreduced_share(of_rocks))
    level = (
        nodes.core[:, :2] * np.sqrt((1 - sine**2).clip(0) / (1 - of_core**2).clip(1e-12))[:, None]
    )
    return np.column_stack([level, np.copysign(sine, of_core)])
