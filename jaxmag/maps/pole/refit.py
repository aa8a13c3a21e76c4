"""Reduction to the pole of a model whose sources are not rocks.

Its total-field anomaly is explained anew by dipoles along the magnetisation, and those are then
turned downward (Silva 1986). Each has its own direction and its own height, so this holds across a
continent and over steep ground, where a filter does not.
"""

from dataclasses import dataclass

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxmag.arrays import Array, to_device
from jaxmag.bases.draped.sheets import Sheets
from jaxmag.bases.model import Model
from jaxmag.bases.multipoles.dipole_field import DipoleField, with_rounded_near_field
from jaxmag.compiling import compiled
from jaxmag.geometry.flat_frame import FlatFrame
from jaxmag.geometry.positions import Positions
from jaxmag.maps.pole.broad import CELLS, BroadSources
from jaxmag.maps.pole.detail import MOST_STEPS, DetailSources, sheets_for
from jaxmag.maps.pole.setting import Along, Directions, Setting
from jaxmag.solvers.operators import Chain, LinearOperator, apply

# The relative error of the anomaly at the nodes, from which the broad sources are extrapolated.
_NODE_ACCURACY = 1e-4
# That of the reduced field, which is far under its uncertainty.
_ACCURACY = 7e-4


class _Sources(eqx.Module):
    """Both kinds, and the operator from the `broad` ones' parameters to the nodes."""

    broad: BroadSources
    broad_anomaly: LinearOperator
    detail: DetailSources

    def downward(self, of_broad: Array, of_detail: Array) -> Array:
        """The moments at the pole, for these parameters."""
        pairs = ((self.broad.dipoles, of_broad), (self.detail.dipoles, of_detail))
        return jnp.vstack([dipoles.downward * sizes[:, :1] for dipoles, sizes in pairs])


@compiled
def _broad_part(broad: BroadSources, field: LinearOperator, anomaly: Array) -> tuple[Array, Array]:
    """The broad sources' parameters, and the anomaly that they leave."""
    parameters = broad.parameters(anomaly)
    return parameters, anomaly - field.mv(parameters)


@compiled
def _with_detail(sources: _Sources, of_broad: Array, left: Array) -> tuple[Array, Array]:
    of_detail, steps = sources.detail.solved(left)
    return sources.downward(of_broad, of_detail), steps


@compiled
def _simulated(sources: _Sources, of_broad: Array, of_detail: Array) -> tuple[Array, Array]:
    """The anomaly of these parameters at the nodes, and their moments at the pole."""
    anomaly = sources.broad_anomaly.mv(of_broad) + sources.detail.anomaly.mv(of_detail)
    return anomaly, sources.downward(of_broad, of_detail)


@dataclass(frozen=True)
class Refit:
    """`moments` are those at the pole. `of_model` takes the model's parameters to the nodes."""

    setting: Setting
    sheets: Sheets
    sources: _Sources
    of_model: LinearOperator
    moments: Array
    steps: int

    @property
    def has_converged(self) -> bool:
        return self.steps < MOST_STEPS

    @classmethod
    def of(
        cls,
        model: Model,
        points: Positions,
        spacings: Array,
        core: Directions,
        magnetization: Directions,
        cells: int = CELLS,
    ) -> "Refit":
        """For nodes at these points, as `Basis._resolving_nodes` gives them."""
        setting = Setting(FlatFrame.around(points, model.basis.body), core, magnetization)
        nodes = setting.nodes(points, spacings)
        method = model.basis.quicker_method(
            points, 1 + (0 if model.draws is None else len(model.draws))
        )
        of_model = Chain(model.basis.operator(points, method, _NODE_ACCURACY), Along(core(points)))
        anomaly = np.asarray(apply(of_model, model.parameters))

        broad = BroadSources.fitted(setting, nodes, anomaly, cells)
        sums = DipoleField.planned(broad.dipoles.places, nodes.places, _NODE_ACCURACY)
        broad_anomaly = to_device(Chain(broad.dipoles, sums, Along(nodes.core)))
        of_broad, left = _broad_part(broad, broad_anomaly, anomaly)
        sheets = sheets_for(nodes, np.asarray(left), broad.cell_km, np.std(anomaly) or 1.0)
        sources = _Sources(broad, broad_anomaly, DetailSources.planned(setting, nodes, sheets))
        moments, steps = _with_detail(sources, of_broad, left)
        return cls(setting, sheets, sources, of_model, moments, int(steps))

    def operator(self, points: Positions) -> LinearOperator:
        """From moments at the pole to the reduced field. Points too near them are raised."""
        setting, flat = self.setting, self.setting.frame.places(points)
        flat[:, 2] = np.maximum(flat[:, 2], self.sheets.floor(flat))
        sources = np.vstack([self.sources.broad.dipoles.places, self.sources.detail.dipoles.places])
        places = setting.places(setting.frame.positions(flat))
        sums = with_rounded_near_field(DipoleField.planned(sources, places, _ACCURACY), _ACCURACY)
        return to_device(Chain(sums, Along(-setting.upward(flat))))

    def trial(self, seed: int, model_error: Array | None = None) -> Array:
        """Reduce simulated rocks from the prior, seen with this error in the model's parameters.

        The result is the error of the moments that are found at the pole.
        """
        sources, random = self.sources, np.random.default_rng(seed)
        broad, detail = (len(part.dipoles.places) for part in (sources.broad, sources.detail))
        of_broad = float(sources.broad.simulated_share) * random.normal(size=(broad, 2))
        anomaly, true = _simulated(sources, of_broad, random.normal(size=(detail, 2)))
        if model_error is not None:
            anomaly = anomaly + apply(self.of_model, model_error)
        of_broad, left = _broad_part(sources.broad, sources.broad_anomaly, anomaly)
        return _with_detail(sources, of_broad, left)[0] - true
