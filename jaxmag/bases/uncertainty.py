"""Error bars from the posterior draws that a model carries."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxmag.arrays import Array
from jaxmag.bases.harmonics.basis import Harmonics
from jaxmag.bases.model import Model
from jaxmag.geometry.positions import Positions
from jaxmag.harmonics.gauss import GaussCoefficients, vector_order


def has_draws(model: Any) -> bool:
    return getattr(model, "draws", None) is not None


def drawn_errors(model: Model, degree: int | None) -> list[GaussCoefficients]:
    """Each draw less the model, of a global basis."""
    assert model.draws is not None
    return model.basis._each_to_gauss(model.draws - model.parameters, degree)


def with_draws_in_band(model: Model, lowest: int, highest: int) -> Model:
    """The model as a band of Gauss coefficients, with its draws."""
    index = vector_order(lowest, highest)
    own = np.asarray(model.to_gauss(highest).coefficients)[index]
    errors = [np.asarray(error.coefficients)[index] for error in drawn_errors(model, highest)]
    return Model(Harmonics(lowest, highest, body=model.basis.body), own, draws=own + errors)


def measured_sigma(
    model: Model, ends: list[tuple[Positions, Array | None]], is_paired: Array | None = None
) -> Array:
    """[point, component]. Each end has its points, and may have a direction for a fourth column.

    Where `is_paired`, it is of the first end less the second.
    """

    def errors(points: Positions, along: Array | None) -> Iterator[Array]:
        for field in model._drawn_errors(points):
            yield (
                field if along is None else np.column_stack([field, np.sum(field * along, axis=1)])
            )

    squares, count = np.zeros(()), 0
    for first, *second in zip(*(errors(*end) for end in ends), strict=True):
        if is_paired is not None:
            first = first - second[0] * is_paired[:, None]
        squares, count = squares + first**2, count + 1
    return np.sqrt(squares / count)
