"""Sizes rounded up to a few steps an octave, so that similar data share their compiled programs."""

import numpy as np

from jaxmag.arrays import Array

# The padding then adds at most an eighth to the work, and most similar data sets meet on one step.
_STEPS_IN_AN_OCTAVE = 8
# For millions of data, compiling is a small part of the run and more padding would cost more.
_LARGEST_STEP = 2**16


def rounded_up(count: int) -> int:
    """The next of those steps."""
    octave = 2 ** max(int(count).bit_length() - 1, 0)
    step = min(max(octave // _STEPS_IN_AN_OCTAVE, 1), _LARGEST_STEP)
    return -(-count // step) * step


def padded(values: Array, length: int, padding: float | None = 0) -> Array:
    """To this length along the first axis, with that value or else with copies of the last."""
    if len(values) == length:
        return values
    widths = [(0, length - len(values))] + [(0, 0)] * (values.ndim - 1)
    if padding is None:
        return np.pad(values, widths, mode="edge")
    return np.pad(values, widths, constant_values=padding)
