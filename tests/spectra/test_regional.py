import numpy as np
import pytest

import jaxmag as jm


def test_source_spectrum_of_a_region_is_renormalised(random):
    basis = jm.Monopoles.equal_area(2000, depth_km=100, body=jm.SPHERE)
    is_north = basis.sources.latitude > 30
    model = jm.Model(basis, random.normal(size=2000) * np.where(is_north, 1, 10))
    n = np.arange(15, 41)
    expected = 2000 * (n + 1) * (6271.2 / 6371.2) ** (2 * n + 4)
    ours = jm.source_spectrum(model, lambda latitude, _: latitude > 30, degree=40)[15:]
    assert np.mean(ours / expected) == pytest.approx(1, abs=0.2)


def test_coherence_falls_where_one_map_is_noise(random):
    first, noise = random.normal(size=(2, 96, 96))
    is_long = np.hypot(*np.meshgrid(*[np.fft.fftfreq(96, 10)] * 2)) < 1 / 50
    second = np.fft.ifft2(np.where(is_long, 3 * np.fft.fft2(first), np.fft.fft2(noise))).real
    table = jm.coherence(first, second, spacing_km=10)
    assert table.query("wavelength_km > 62")["coherence"].min() > 0.97
    assert table.query("wavelength_km < 40")["coherence"].abs().max() < 0.25


def test_slope_of_a_power_law_grid(random):
    from pyshtools.expand import MakeGridDH

    n = np.maximum(np.arange(180), 1)[:, None]
    values = MakeGridDH(
        random.normal(size=(2, 180, 180)) * n**-0.7, norm=2, sampling=2, extend=True
    )
    grid = jm.Surface(
        latitude=np.linspace(-90, 90, 361), longitude=np.linspace(0, 360, 721), values=values[::-1]
    )
    gamma, error = jm.susceptibility_slope(grid, (10, 150))
    assert abs(gamma - 1.4) < error < 0.1
