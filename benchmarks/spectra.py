"""The batched spectrum fit beside a loop of SciPy fits, and the fits of real models."""

import numpy as np

import jaxmag as jm
from benchmarks.measure import best_times, heading, real_file, show, timed
from benchmarks.reference.spectrum import DEGREES
from benchmarks.reference.spectrum import fit as scipy_fit


def simulated_spectra(count: int) -> np.ndarray:
    """Of random crusts, with the scatter of one random field each."""
    random, freedom = np.random.default_rng(0), 2 * DEGREES + 1
    spans = ((0.2, 1), (8, 60), (1.2, 1.6))
    crusts = jm.StatisticalCrust(*(random.uniform(*span, (count, 1)) for span in spans))
    return crusts.spectrum(DEGREES) * random.chisquare(freedom, (count, len(DEGREES))) / freedom


def main() -> None:
    powers = simulated_spectra(1000)
    fit, first = timed(lambda: jm.fit_spectrum(DEGREES, powers))
    theirs = np.array([scipy_fit(power) for power in powers])
    batch, loop = best_times(
        lambda: jm.fit_spectrum(DEGREES, powers), lambda: [scipy_fit(p) for p in powers]
    )
    heading("The statistical spectrum")
    show(
        "1,000 simulated spectra in one call, and the first call with compiling",
        f"{batch:.3f} s, {first:.1f} s",
    )
    show("Batched fit / loop of SciPy fits", float(loop / batch))
    show(
        "Largest relative difference of their parameters",
        float(np.abs(fit.parameters / theirs - 1).max()),
    )

    model, age = (
        jm.read_model(real_file("models/EMM2015.COF")).band(16, 650),
        jm.read_grid(real_file("crust/age.3.20.nc")),
    )
    spectra = {
        "globe": jm.power_spectrum(model),
        "continents": jm.masked_spectrum(model, lambda *at: np.isnan(age.nearest(*at))),
        "oceans": jm.masked_spectrum(model, lambda *at: np.isfinite(age.nearest(*at))),
    }
    for name, gamma in (("globe", None), ("globe", 1.36), ("continents", None), ("oceans", None)):
        fit = jm.fit_spectrum(DEGREES, spectra[name][16:], gamma=gamma)
        show(
            f"EMM2015, {name}",
            "{:.3f} A/m, {:.1f} km, gamma {:.3f}, {:.1f} nT".format(
                *fit.parameters, fit.crust.rms_nt()
            ),
        )
    windows = jm.thickness_map(model, (16, 650))
    resolved = windows[windows["resolved"]]
    is_ocean = np.isfinite(
        age.nearest(resolved["latitude"].to_numpy(), resolved["longitude"].to_numpy())
    )
    medians = resolved["thickness_km"].groupby(is_ocean).median()
    show(
        "Map: windows resolved; their median on continents, oceans",
        f"{len(resolved)} of {len(windows)}; {medians[False]:.0f} km, {medians[True]:.0f} km",
    )

    grid, (top, bottom) = (
        jm.read_grid(real_file("crust/suscp_sphint.nc")),
        jm.read_boundaries(real_file("crust/crust1.bnds")),
    )
    nodes = grid.latitude[:, None], grid.longitude
    mean = jm.Surface(
        latitude=grid.latitude,
        longitude=grid.longitude,
        values=grid.values / (top.nearest(*nodes) - bottom.nearest(*nodes)),
    )
    show(
        "Slope of Hemant and Maus over CRUST1.0's thickness, degrees 16-500",
        "{:.2f} +- {:.2f}".format(*jm.susceptibility_slope(mean, (16, 500))),
    )


if __name__ == "__main__":
    main()
