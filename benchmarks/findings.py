"""The papers' findings about penalties and data, on simulated data over a real field.

LCS-1's degrees 16-40 are the truth, seen from a height at which 2,000 sources resolve them.
"""

import numpy as np
from scipy.optimize import brentq

import jaxmag as jm
from benchmarks.measure import heading, real_file, show
from jaxmag.geometry.grids import equal_area_grid
from jaxmag.harmonics.gauss import vector_order

RADIUS_KM = 6371.2


def main() -> None:
    random, basis = np.random.default_rng(0), jm.Monopoles.equal_area(2000)
    truth = jm.read_model(real_file("models/LCS-1.shc")).band(16, 40)
    points = jm.Positions(
        latitude=np.degrees(np.arcsin(random.uniform(-1, 1, 3000))),
        longitude=random.uniform(0, 360, 3000),
        radius_km=RADIUS_KM + 600,
    )
    data = jm.Observations.from_columns(
        points, b_r=truth.field(points)[:, 0] + 0.4 * random.normal(size=3000), sigma=0.4
    )
    latitude, longitude = equal_area_grid(10_000)
    surface = jm.Positions(
        latitude=latitude, longitude=longitude, radius_km=jm.WGS84.surface_radius_km(latitude)
    )
    is_ocean = np.isfinite(
        jm.read_grid(real_file("crust/age.3.20.nc")).nearest(latitude, longitude)
    )

    def b_r(fit: jm.Fit) -> np.ndarray:
        return np.asarray(fit.model.field(surface))[:, 0]

    def matched(kind: type, measure: object, fit: jm.Fit, guess: float) -> jm.Fit:
        """The quadratic model that has the same `measure` as `fit`."""

        def solve(log_strength: float) -> jm.Fit:
            return jm.invert(basis, data, penalty=kind(np.exp(log_strength)), method="dense")

        return solve(
            brentq(
                lambda x: measure(solve(x)) - measure(fit),
                np.log(guess / 5),
                np.log(guess * 2),
                xtol=0.005,
            )
        )

    heading("The papers' findings")
    strength = 2 * jm.invert(basis, data, method="dense").strength
    entropy = jm.invert(basis, data, penalty=jm.Entropy(strength), method="dense")
    quadratic = matched(jm.Quadratic, lambda fit: fit.normalised_rms, entropy, strength)
    for name, fit in (("Quadratic", quadratic), ("Entropy", entropy)):
        freedom = jm.degrees_of_freedom(fit, precision=0.004)
        show(
            f"{name}: misfit, degrees of freedom, peak Br",
            f"{fit.normalised_rms:.4f}, {freedom.value:.0f} +- {freedom.error:.0f}, "
            f"{np.abs(b_r(fit)).max():.0f} nT",
        )

    sparse = jm.invert(basis, data, penalty=jm.SurfaceL1(0.03), method="dense")
    smooth = matched(
        jm.SurfaceL2, lambda fit: b_r(fit).std(), sparse, 0.03 / np.abs(b_r(sparse)).mean()
    )
    for name, fit in (("L2", smooth), ("L1", sparse)):
        power = b_r(fit) ** 2
        show(
            f"{name}: mean Br^2 over the globe, oceans, continents",
            f"{power.mean():.1f}, {power[is_ocean].mean():.1f}, {power[~is_ocean].mean():.1f} nT^2",
        )

    gradients = jm.simulate(truth, core=jm.read_model("igrf"), preset="lcs1", fraction=0.003)
    is_along = (
        np.array(gradients.platform_names)[gradients.platform[gradients.record]]
        != "simulated Swarm A-C"
    )
    harmonics, (_, n, m) = jm.Harmonics(16, 30), vector_order(16, 30)
    ratio = jm.variance_ratio(
        *(
            jm.coefficient_variances(harmonics, d, method="dense")
            for d in (gradients, gradients.select(is_along))
        )
    ).value
    show(
        "Variance with east-west differences / without: m >= n - 2, m <= 2",
        f"{ratio[m >= n - 2].mean():.2f}, {ratio[m <= 2].mean():.2f}",
    )


if __name__ == "__main__":
    main()
