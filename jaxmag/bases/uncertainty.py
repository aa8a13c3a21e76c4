"""Error bars from the posterior draws that a model carries."""

from typing import Any

import numpy as np

from jaxmag.bases.harmonics.basis import Harmonics
from jaxmag.bases.model import Model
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
