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
    """The Gauss coefficients of each draw less the model. The basis must be global."""
    assert model.draws is not None
    return model.basis._each_to_gauss(model.draws - model.parameters, degree)


def with_draws_in_band(model: Model, lowest: int, highest: int) -> Model:
    """The model as a band of Gauss coefficients, with its draws."""
    index = vector_order(lowest, highest)
    coefficients = np.asarray(model.to_gauss(highest).coefficients)[index]
    errors = [np.asarray(error.coefficients)[index] for error in drawn_errors(model, highest)]
    return Model(
        Harmonics(lowest, highest, body=model.basis.body), coefficients, draws=coefficients + errors
    )


def measured_sigma(
    model: Model, ends: list[tuple[Positions, Array | None]], is_paired: Array | None = None
) -> Array:
    """The rms error of the draws as data would measure it, in nT as [point, component].

    `ends` has one entry, or two for differences. Each holds points, and either None or the
    directions along which a fourth component is taken. Where `is_paired`, the error is that of the
    first end less the second.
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
