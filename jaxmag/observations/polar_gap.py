"""Synthetic data for the polar gaps (Kother et al. 2015, section 3)."""

import numpy as np

from jaxmag.geometry.bodies import is_earth
from jaxmag.geometry.positions import Positions
from jaxmag.harmonics.gauss import GaussCoefficients
from jaxmag.observations.core_field import CORE_DEGREE
from jaxmag.observations.data import Observations

# The number of synthetic values that Kother et al. add.
_COUNT = 12_257
# The given model is cut off here, so that it fills the gaps with long wavelengths only.
HIGHEST_DEGREE = 60
# About the height of CHAMP in its last years.
_HEIGHT_KM = 300.0
# Degrees from each pole. An orbit inclined at about 87 degrees leaves a gap of about 3.
_COLATITUDES = (0.5, 4.0)
# The sigma of polar B_r in the simulated CHAMP data, so that these values weigh like their
# neighbours.
_POLAR_SIGMA_NT = 8.0
# Steps of this angle in longitude never line up, so the points spread evenly around each pole.
_GOLDEN_ANGLE = 180 * (3 - np.sqrt(5))


def polar_gap_data(model: GaussCoefficients) -> Observations:
    """Noise-free B_r of the crustal degrees to 60, 300 km up, 0.5 to 4 degrees from each pole."""
    index = np.arange(_COUNT)
    positions = Positions(
        latitude=(90 - np.linspace(*_COLATITUDES, _COUNT)) * (-1) ** index,
        longitude=(index // 2 * _GOLDEN_ANGLE) % 360 - 180,
        radius_km=model.reference_radius_km + _HEIGHT_KM,
    )
    lowest = CORE_DEGREE + 1 if is_earth(model.reference_radius_km) else 1
    b_r = np.asarray(model.band(lowest, HIGHEST_DEGREE).field(positions))[:, 0]
    return Observations.from_columns(
        positions, b_r=b_r, sigma=_POLAR_SIGMA_NT, platform="synthetic polar gap"
    )
