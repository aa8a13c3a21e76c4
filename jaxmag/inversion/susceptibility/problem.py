"""The objective of a susceptibility inversion: least squares with bounds.

For the cells' susceptibilities x, with 0 <= x <= upper, it is

    rms(G x - d)^2 + damping^2 rms(x - start)^2 + smoothing^2 rms(steps between neighbours)^2

Each rms is weighted, by area, volume or sigma, so that the settings do not depend on the number of
cells or data.
"""

from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxmag.arrays import Array, as_float, is_traced, namespace, require_concrete
from jaxmag.bases.dense_rows import design_matrix
from jaxmag.bases.harmonics.basis import Harmonics
from jaxmag.bases.model import Model
from jaxmag.bases.tesseroids.basis import Tesseroids
from jaxmag.bases.tesseroids.crust import grid_edges
from jaxmag.compiling import filter_jit
from jaxmag.errors import InputError
from jaxmag.geometry.positions import Positions
from jaxmag.harmonics.band import Band
from jaxmag.harmonics.gauss import GaussCoefficients, vector_order
from jaxmag.memory import device_bytes
from jaxmag.observations.data import Observations
from jaxmag.scattering import added_at, added_to
from jaxmag.solvers.bounded import BoundedProblem
from jaxmag.solvers.operators import (
    Chain,
    LinearOperator,
    Matrix,
    OnlyComponent,
    Scaled,
    Stacked,
    Sum,
    apply,
)

# The relative error of the radial series and of the transform to a window's points. It lies below
# the solver's default tolerance, so that the operator does not limit the result.
_ACCURACY = 1e-6


@dataclass(frozen=True)
class Terms:
    """The settings of `invert_susceptibility` that define what is minimised."""

    degrees: tuple[int, int]
    altitude_km: float
    outside: Model | None
    upper: Any
    damping: Any
    smoothing: Any
    depth_weighting: float
    #: Factors on each cell's share of the damping, which only an `Inversion` changes.
    cell_weights: Any = 1.0

    def problem(
        self, crust: Tesseroids, data: GaussCoefficients | Observations, start: Array
    ) -> BoundedProblem:
        """The bounded problem, whose rows are the data, then the damping, then the smoothing."""
        for name in ("damping", "smoothing", "upper"):
            if not is_traced(value := getattr(self, name)) and not np.all(np.asarray(value) >= 0):
                raise InputError(f"{name} must be 0 or more.")
        terms = [
            self._points(crust, data) if isinstance(data, Observations) else self._band(crust, data)
        ]
        volume, metric = self._geometry(crust)
        if is_damped := bool(is_traced(self.damping) or self.damping):
            weight = self.damping * (self.cell_weights * volume / volume.sum() + 1e-30) ** 0.5
            terms.append((Scaled(weight), weight * start))
            metric = 1 / (1 / metric + weight**2 / self._gain(crust))
        if is_traced(self.smoothing) or self.smoothing:
            slopes = _neighbour_differences(crust)
            terms.append(
                (Chain(slopes, Scaled(as_float(self.smoothing))), np.zeros(len(slopes.first)))
            )
        parts, values = zip(*terms, strict=True)
        forward = Stacked(parts, tuple(map(len, values)))
        bounds = (np.zeros(crust.size), as_float(self.upper) + np.zeros(crust.size))
        return BoundedProblem(
            forward, jnp.concatenate(values), *bounds, metric, len(values[0]), is_damped
        )

    def _geometry(self, crust: Tesseroids) -> tuple[Array, Array]:
        """The cells' weighted volumes, and the solver's metric.

        In that metric, a change of magnetic moment per unit area costs the same in every cell.
        """
        xp, thickness = namespace(crust), crust.thickness_km + 1e-3
        layers = thickness.reshape(crust.shape if len(crust.shape) == 3 else (1, -1))
        column = xp.broadcast_to(layers.sum(axis=0), layers.shape).reshape(-1)
        depth = (xp.cumsum(layers, axis=0) - layers / 2).reshape(-1) / (column / 2)
        strength = xp.sum(crust.inducing_nt**2, axis=1)
        volume = crust.solid_angle * thickness / depth**self.depth_weighting
        return volume, 1 / (volume * column * (strength + 1e-6 * strength.mean()))

    def _gain(self, crust: Tesseroids) -> float:
        """Roughly the data term's largest eigenvalue in that metric."""
        n, radius = np.arange(self.degrees[0], self.degrees[1] + 1), crust.body.reference_radius_km
        return float(
            np.max((n / (2 * radius)) ** 2 * (1 + self.altitude_km / radius) ** (-2.0 * n))
            / (4 * np.pi)
        )

    def _band(self, crust: Tesseroids, data: GaussCoefficients) -> tuple[LinearOperator, Array]:
        (lowest, highest), radius = self.degrees, crust.body.reference_radius_km
        if highest > data.degree:
            raise InputError(f"The model ends at degree {data.degree}, below the band's {highest}.")
        data = data.with_reference_radius(radius).to_gauss(highest)
        if self.outside is not None:
            data -= self.outside.to_gauss(highest)
        band = Band(lowest, highest)
        view: LinearOperator
        if self.outside is None:
            n = vector_order(lowest, highest)[1]
            view = Scaled(
                (n + 1) * (1 + self.altitude_km / radius) ** (-2.0 - n) / np.sqrt(2 * n + 1)
            )
        else:
            # A tile answers only for the field above itself.
            require_concrete("A tile's points", "Invert the whole globe to trace the cells.", crust)
            centres = crust.centres[: np.prod(crust.shape[-2:])]
            above = Positions(
                latitude=centres.latitude,
                longitude=centres.longitude,
                radius_km=radius + self.altitude_km,
            )
            area = crust.solid_angle[: above.size]
            field = Harmonics(lowest, highest, body=crust.body).operator(
                above, "fast", _ACCURACY, radial=True
            )
            view = Chain(field, OnlyComponent(), Scaled(np.sqrt(area / area.sum())))
        values = filter_jit(Chain(view).mv)(band.rmv(data.coefficients))
        return Chain(crust.gauss_operator(highest, _ACCURACY), _Picked(band), view), values

    def _points(self, crust: Tesseroids, data: Observations) -> tuple[LinearOperator, Array]:
        is_missing = np.False_ if is_traced(data.sigma) else np.isnan(data.sigma)
        if is_missing.all():
            data = data.updated(sigma=1.0)
        elif is_missing.any():
            raise InputError("Give a sigma for all the data or for none.")
        forward, values = self._point_operator(crust, data)
        weight = 1 / data.sigma / namespace(data.sigma).linalg.norm(1 / data.sigma)
        return Chain(forward, Scaled(weight)), weight * values

    def residuals(self, model: Model, data: Observations) -> Array:
        """The model's residuals in nT, at data that need not be the fitted ones."""
        forward, values = self._point_operator(model.basis, data)  # type: ignore[arg-type]
        return np.asarray(values - apply(forward, model.parameters))

    def _point_operator(
        self, crust: Tesseroids, data: Observations
    ) -> tuple[LinearOperator, Array]:
        """From the cells to the part of the data that they are to explain, and that part."""
        rows, values, lowest = data.rows(), data.values, self.degrees[0]
        forward: LinearOperator
        if 24 * data.size * crust.size < device_bytes() / 4:
            forward = Matrix(design_matrix(crust, data.sites, rows))
        else:
            forward = Chain(crust.operator(data.sites, "direct", 0.0), rows)
        if self.outside is not None:
            values = values - data.predicted(self.outside)
        if lowest > 1:
            # The longest waves went with the core field, so the cells' are taken out too.
            long = Harmonics(1, lowest - 1, body=crust.body)
            method = "direct" if is_traced(data.sites) else long.quicker_method(data.sites, 1000)
            field = long.operator(data.sites, method, _ACCURACY)
            expand = crust.gauss_operator(max(lowest - 1, 2), _ACCURACY)
            forward = Sum(
                forward,
                Chain(expand, _Picked(Band(1, lowest - 1)), field, rows, Scaled(np.array(-1.0))),
            )
            if self.outside is not None:
                values = values + data.predicted(self.outside.to_gauss(lowest - 1))
        return forward, values


class _Picked(eqx.Module):
    """From [g or h, n, m] to a band's vector."""

    band: Band

    def mv(self, coefficients: Array) -> Array:
        return self.band.rmv(coefficients)

    def rmv(self, vector: Array) -> Array:
        growth = (0, max(0, 2 - self.band.highest))
        return jnp.pad(self.band.mv(vector), ((0, 0), growth, growth))


class _Differences(eqx.Module):
    first: Array
    second: Array
    weight: Array
    size: int = eqx.field(static=True)

    def mv(self, vector: Array) -> Array:
        return self.weight * (vector[self.first] - vector[self.second])

    def rmv(self, steps: Array) -> Array:
        steps = self.weight * steps
        return added_to(added_at(self.size, self.first, steps), self.second, -steps)


def _neighbour_differences(crust: Tesseroids) -> _Differences:
    """An operator whose result has as its norm the area-weighted rms step within the layers."""
    index, is_ring = (
        np.arange(crust.size).reshape(crust.shape),
        np.ptp(grid_edges(crust)[1]) > 359.999,
    )
    columns = slice(None) if is_ring else slice(-1)
    first = np.append(index[:, 1:], index[:, :, columns])
    second = np.append(index[:, :-1], np.roll(index, -1, axis=2)[:, :, columns])
    area = crust.solid_angle[first] + crust.solid_angle[second]
    return _Differences(first, second, np.sqrt(area / area.sum()), crust.size)
