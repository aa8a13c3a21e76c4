"""Check the L1 stopping rule, and time both L1 solvers, on LCS-1 shrunk sevenfold in degree.

Heights, depth and separations grow to match, which keeps the attenuation across the band.
python -m benchmarks.l1_solvers [fast] [reweighting]
"""

import sys

import numpy as np

import jaxmag as jm
from benchmarks.measure import heading, show, timed
from jaxmag.cli.invert import InvertSettings
from jaxmag.geometry.grids import equal_area_grid

PRESET = InvertSettings.presets["lcs1"]
SHRINK, FRACTION = 7, 1 / 1500
RADIUS_KM, SOURCES = 6371.2, 35_000 // SHRINK**2


def shrunk_data() -> jm.Observations:
    """Simulated, with fewer records than the shrinking calls for, and less noise to match."""
    real = jm.read_model("wmmhr", epoch=2025).coefficients
    # Every seventh crustal degree moves down, and carries the power of seven.
    coefficients = SHRINK**0.5 * real[:, :27, :27]
    coefficients[:, :20] = SHRINK**1.5 * real[:, ::SHRINK, :27]
    crust = jm.GaussCoefficients(coefficients).band(3, 26)
    data = jm.simulate(crust, core=jm.read_model("igrf"), preset="lcs1", fraction=FRACTION)
    first, second = np.split(data.sites.cartesian(), 2)
    moved = jm.Positions.from_cartesian(np.vstack([first, first + SHRINK * (second - first)]))
    radius_km = RADIUS_KM * (data.sites.radius_km / RADIUS_KM) ** SHRINK
    data = data.updated(
        sites=jm.Positions(latitude=moved.latitude, longitude=moved.longitude, radius_km=radius_km),
        sigma=SHRINK * FRACTION**0.5 * data.sigma,
    )
    noise = data.sigma * np.random.default_rng(0).standard_t(4, data.size)
    return data.updated(values=data.predicted(crust) + noise)


def main(method: str, with_reweighting: bool) -> None:
    basis, data = jm.Monopoles.equal_area(SOURCES, depth_km=95 * SHRINK), shrunk_data()
    latitude, longitude = equal_area_grid(20_000)
    surface = jm.Positions(
        latitude=latitude, longitude=longitude, radius_km=jm.WGS84.surface_radius_km(latitude)
    )

    def solve(solver: str, **limits: float) -> tuple[jm.Fit, float]:
        penalty = jm.SurfaceL1(PRESET["strength"], solver=solver)
        return timed(
            lambda: jm.invert(
                basis, data, misfit=jm.Tukey(), penalty=penalty, method=method, **limits
            )
        )

    def distance(fit: jm.Fit, other: jm.Fit) -> float:
        ours, theirs = (np.asarray(f.model.field(surface))[:, 0] for f in (fit, other))
        return float(100 * np.linalg.norm(ours - theirs) / np.linalg.norm(theirs))

    fit, seconds = solve("splitting", tolerance=PRESET["tolerance"], max_iterations=300)
    rounds = sum(entry["stage"] == "final" for entry in fit.history)
    longer, _ = solve("splitting", tolerance=1e-14, max_iterations=5 * rounds)
    heading(f"L1 with {SOURCES:,} sources and {data.size:,} simulated data")
    show(
        "Splitting to the preset's tolerance",
        f"converged {fit.converged}, {rounds} rounds, {seconds:.0f} s",
    )
    show("Its surface Br from a run five times as long", distance(fit, longer), "%")
    if with_reweighting:
        fit, seconds = solve(
            "reweighting", tolerance=PRESET["tolerance"], max_iterations=12, max_cg_steps=100
        )
        show("Reweighting, cut off at 12 iterations of 100 CG steps", seconds, "s")
        show("Its surface Br from the long run", distance(fit, longer), "%")


if __name__ == "__main__":
    main("fast" if "fast" in sys.argv else "dense", "reweighting" in sys.argv)
