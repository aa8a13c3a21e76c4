"""One real grid convolved with several even kernels, by FFT."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxmag.arrays import Array, scan
from jaxmag.native.library import instruction_set
from jaxmag.native.linear import NativeOperator, Shape

# The native kernel reads this many wavenumbers at once.
FEWEST_WAVENUMBERS = 16


class PlaneConvolution(NativeOperator):
    """From [row, column] to [plane, row, column].

    `spectra` has each kernel's wavenumbers from 0 to half the period, which has only the factors
    2, 3 and 5. The source and the targets begin at `starts` within it, each as (row, column).
    """

    spectra: Array
    roots: tuple[Array, ...]
    starts: Array
    shapes: tuple[Shape, Shape] = eqx.field(static=True)
    instruction_set: str = eqx.field(static=True)
    handler: ClassVar[str] = "jaxmag_convolution"

    def __init__(self, spectra: Array, starts: Array, source: Shape, target: Shape) -> None:
        self.spectra, self.starts = spectra, np.asarray(starts, np.int32)
        self.shapes, self.instruction_set = (
            (source, (len(spectra), *target)),
            instruction_set() or "",
        )
        is_inside = self.starts.min() >= 0 and np.all(
            self.starts + [source, target] <= self._period
        )
        if not is_inside or spectra.shape[2] < FEWEST_WAVENUMBERS:
            raise ValueError("A convolution's windows do not fit its period.")
        angles = (2 * np.pi * np.arange(period) / period for period in self._period)
        self.roots = tuple(np.stack([np.cos(angle), np.sin(angle)], axis=1) for angle in angles)

    @property
    def scratch(self) -> Shape:
        source, (planes, rows, _) = self.shapes
        return source[0] + (planes + 1) // 2 * rows, 4, self.spectra.shape[2] + FEWEST_WAVENUMBERS

    def definition(self, vector: Array) -> Array:
        spectrum = self._transformed(vector, 0)
        return jax.lax.map(lambda kernel: self._cropped(_whole(kernel) * spectrum, 1), self.spectra)

    def adjoint(self, vector: Array) -> Array:
        def add(spectrum: Array, pair: tuple[Array, Array]) -> tuple[Array, None]:
            return spectrum + _whole(pair[0]) * self._transformed(pair[1], 1), None

        shape = (self._period[0], self.spectra.shape[2])
        zeros = jnp.zeros(shape, jnp.complex64 if vector.dtype == np.float32 else jnp.complex128)
        return self._cropped(scan(add, zeros, (self.spectra, vector))[0], 0)

    @property
    def _period(self) -> tuple[int, int]:
        return 2 * self.spectra.shape[1] - 2, 2 * self.spectra.shape[2] - 2

    def _transformed(self, values: Array, side: int) -> Array:
        zeros = jnp.zeros(self._period, values.dtype)
        return jnp.fft.rfft2(jax.lax.dynamic_update_slice(zeros, values, tuple(self.starts[side])))

    def _cropped(self, spectrum: Array, side: int) -> Array:
        values = jnp.fft.irfft2(spectrum, self._period)
        return jax.lax.dynamic_slice(values, tuple(self.starts[side]), self.shapes[side][-2:])


def _whole(quarter: Array) -> Array:
    return jnp.concatenate([quarter, quarter[-2:0:-1]]).astype(jnp.result_type(quarter, 1j))
