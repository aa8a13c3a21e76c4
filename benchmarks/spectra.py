"""The batched spectrum fit beside a loop of SciPy fits, and the fits of real models."""

import numpy as np
from scipy.optimize import least_squares

import jaxmag as jm
from benchmarks.measure import best_times, heading, real_file, show, timed

DEGREES, RADIUS_KM = np.arange(16.0, 651), 6371.2
FACTOR = np.log(
    (DEGREES + 1)
    / 2
    * DEGREES
    * (20 * DEGREES**3 + 8 * DEGREES**2 - 13 * DEGREES + 3)
    / (3 * (2 * DEGREES + 3) * (4 * DEGREES**2 - 1))
)


def scipy_fit(power: np.ndarray) -> np.ndarray:
    """Eqs 26 and 28, with an analytic Jacobian and Levenberg-Marquardt, SciPy's fastest choice."""
    target, log_degree = np.log(power) - FACTOR, np.log(DEGREES)

    def residuals(x: np.ndarray) -> np.ndarray:
        kept = (1 - np.exp(x[1]) / RADIUS_KM) ** (DEGREES - 1)
        return (
            2 * (x[0] + np.log(400 * np.pi * (1 - kept) / (DEGREES - 1)))
            - x[2] * log_degree
            - target
        )

    def jacobian(x: np.ndarray) -> np.ndarray:
        kept = (1 - np.exp(x[1]) / RADIUS_KM) ** (DEGREES - 1)
        slope = 2 * (DEGREES - 1) * kept / (1 - kept) / (RADIUS_KM / np.exp(x[1]) - 1)
        return np.stack([np.full(len(kept), 2.0), slope, -log_degree], axis=1)

    x = least_squares(residuals, [np.log(0.5), np.log(25), 1.4], jacobian, method="lm").x
    return np.array([*np.exp(x[:2]), x[2]])


def main() -> None:
    random = np.random.default_rng(0)
    crusts = jm.StatisticalCrust(
        *(random.uniform(*span, (1000, 1)) for span in ((0.2, 1), (8, 60), (1.2, 1.6)))
    )
    powers = (
        crusts.spectrum(DEGREES)
        * random.chisquare(2 * DEGREES + 1, (1000, len(DEGREES)))
        / (2 * DEGREES + 1)
    )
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
