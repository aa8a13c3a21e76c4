"""jaxmag regional: a model of one cap, from satellite, airborne and ground data together."""

import time
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar, Literal

from jaxmag.cli.fit_spectrum import describe_fit
from jaxmag.cli.fitting import FitSettings, fit_with_checkpoints, read_data, summarise
from jaxmag.cli.options import crustal_model
from jaxmag.cli.results import check_folder, write_results
from jaxmag.cli.settings import setting


class RegionalSettings(FitSettings):
    """The settings of jaxmag regional."""

    command: ClassVar[str] = "regional"
    files: ClassVar[tuple[str, ...]] = ("data", "core", "reference")

    latitude: float = setting(..., "Of the cap's centre, geocentric.", ge=-90, le=90)
    longitude: float = setting(..., "Of the cap's centre.", ge=-360, le=360)
    half_angle: float = setting(..., "Of the cap, in degrees.", ge=0.5, le=90)
    basis: Literal["rscha", "monopoles"] = setting(
        "rscha", "Cap harmonics, or monopoles refined in the cap."
    )
    kmax: int | None = setting(
        None, "The Legendre truncation; else what the data support, up to 80.", ge=1, le=160
    )
    pmax: int | None = setting(
        None, "The Mehler truncation; else what the data support, up to 9.", ge=0, le=40
    )
    mehler_order: int | None = setting(
        None, "The Mehler terms' highest order; else twice pmax.", ge=0, le=160
    )
    bottom: float | None = setting(
        None, "The cone's lowest altitude in km; else -10, or under the ellipsoid."
    )
    top: float = setting(500.0, "The cone's highest altitude in km.")
    sources: int | None = setting(
        None, "Monopoles in the cap; else half the data, up to 5,000.", ge=12, le=10**6
    )
    depth: float | None = setting(None, "Of those monopoles in km; else their spacing.", gt=0)
    strength: float | Literal["auto"] | None = setting(
        None, "Damping, or auto; else 0 for rscha, auto for monopoles."
    )
    holdout: float = setting(
        0.0, "Leave out this share of the records, and report their misfit.", ge=0, le=0.5
    )
    # Without damping, the last per cent of change is in terms that barely touch the field.
    tolerance: float = setting(1e-2, "Stop at this relative change of the model.", gt=0, lt=1)
    gamma: float = setting(
        1.36, "Held fixed in the fit of thickness and magnetization.", ge=0, le=5
    )


def run(settings: RegionalSettings, out: Path, overwrite: bool, resume: bool) -> None:
    """Invert data of all heights inside a spherical cap."""
    import numpy as np

    from jaxmag.inversion.regional import inside_cone, near_surface
    from jaxmag.solvers.penalties import Quadratic
    from jaxmag.team import ALONE

    started = time.perf_counter()
    check_folder(out, overwrite, resume)
    strength = (
        {"rscha": 0.0, "monopoles": "auto"}[settings.basis]
        if settings.strength is None
        else settings.strength
    )
    penalty = Quadratic(strength)
    cap, body, radii_km = _cone(settings)
    reference = None if settings.reference is None else crustal_model(settings.reference)
    data, notes = read_data(settings, ALONE)
    keep = inside_cone(data, cap, radii_km)
    counts = {"outside_cone": int(np.sum(~keep))}
    notes.append(f"{counts['outside_cone']:,} data outside the cone were left out.")
    data, held = _hold_out(data.select(keep), settings.holdout)
    basis, chosen, warnings = _basis(settings, data, cap, body, radii_km, is_damped=strength != 0)
    settings = settings.model_copy(update={**chosen, "strength": strength})
    fit = fit_with_checkpoints(settings, basis, data, out, resume, ALONE, penalty=penalty)
    fit = replace(fit, warnings=[*warnings, *fit.warnings])

    spectra, spectrum_fit, findings = _assess(settings, fit, held, reference, notes)
    summary = summarise(fit, notes, started) | counts | chosen | findings

    def report() -> Any:
        from jaxmag.report.regional_report import regional_report

        low = data.positions[near_surface(data, radii_km)]
        return regional_report(fit, low, spectra, spectrum_fit, settings.used(), notes)

    write_results(out, settings, fit.model, None, summary, report)


def _cone(settings: RegionalSettings) -> tuple[Any, Any, tuple[float, float]]:
    from jaxmag.bases.cap_harmonics import default_radii_km
    from jaxmag.geometry.bodies import WGS84, Body
    from jaxmag.geometry.caps import Cap

    cap = Cap(
        latitude=settings.latitude, longitude=settings.longitude, half_angle=settings.half_angle
    )
    body = WGS84 if settings.is_earth else Body.sphere(settings.reference_radius)
    bottom = (
        default_radii_km(cap, body)[0]
        if settings.bottom is None
        else settings.reference_radius + settings.bottom
    )
    return cap, body, (bottom, settings.reference_radius + settings.top)


def _hold_out(data: Any, share: float) -> tuple[Any, Any]:
    import numpy as np

    is_held = (np.random.default_rng(0).permutation(data.records) < round(share * data.records))[
        data.record
    ]
    return (data.select(~is_held), data.select(is_held)) if is_held.any() else (data, None)


def _basis(
    settings: RegionalSettings,
    data: Any,
    cap: Any,
    body: Any,
    radii_km: tuple[float, float],
    is_damped: bool,
) -> tuple[Any, dict[str, Any], list[str]]:
    """The basis, the settings that were chosen for it, and warnings."""
    from jaxmag.bases.cap_harmonics import CapHarmonics
    from jaxmag.bases.monopoles import Monopoles
    from jaxmag.inversion.regional import choose_truncation

    if settings.basis == "monopoles":
        count = settings.sources or min(max(data.size // 2, 50), 5000)
        return (
            Monopoles.in_cap(cap, count, depth_km=settings.depth, body=body),
            {"sources": count},
            [],
        )
    kmax, pmax, warnings = choose_truncation(
        data, cap, radii_km, settings.kmax, settings.pmax, is_damped
    )
    basis = CapHarmonics(
        cap, kmax=kmax, pmax=pmax, mehler_order=settings.mehler_order,
        bottom_radius_km=radii_km[0], top_radius_km=radii_km[1], body=body,
    )  # fmt: skip
    return basis, {"kmax": kmax, "pmax": pmax, "mehler_order": basis.mehler_order}, warnings


def _assess(
    settings: RegionalSettings, fit: Any, held: Any, reference: Any, notes: list[str]
) -> tuple[dict[str, Any], Any, dict[str, Any]]:
    """Cap spectra by name, their statistical fit, and entries for the summary.

    It adds to `notes`.
    """
    from jaxmag.inversion.regional import correlation_over_cap, holdout_table
    from jaxmag.spectra.cap_spectrum import cap_spectrum
    from jaxmag.spectra.spectrum_fit import fit_spectrum

    model, spectra, spectrum_fit = fit.model, {}, None
    findings: dict[str, Any] = {}
    if held is not None:
        findings["holdout"] = holdout_table(model, held).to_dict("records")
        notes += [
            f"Left out, {row['platform'] or 'data'}: {row['count']} data of "
            f"{row['data_rms_nt']:.3g} nT rms "
            f"are predicted to {row['rms_nt']:.3g} nT."
            for row in findings["holdout"]
        ]
    if reference is not None:
        findings["reference_correlation"] = correlation_over_cap(model, reference)
        values = ", ".join(
            f"{value:.2f} at {km} km" for km, value in findings["reference_correlation"].items()
        )
        notes.append(
            f"Over the inner four fifths of the cap, Z correlates with the reference by {values}."
        )
    if settings.basis == "rscha":
        spectra["this model"] = own = cap_spectrum(model)
        if reference is not None:
            spectra[Path(settings.reference or "").name] = cap_spectrum(reference, model.basis)
        findings |= {"valid_degree": model.basis.valid_degree, "spectrum": own.to_dict("records")}
        band = own[own["valid"] & (own["degree"] > 16) & (own["power"] > 0)]
        if len(band) >= 4:
            radius_km = settings.reference_radius
            spectrum_fit = fit_spectrum(
                band["degree"], band["power"], gamma=settings.gamma, reference_radius_km=radius_km
            )
            findings["statistical_fit"] = describe_fit(spectrum_fit)
    return spectra, spectrum_fit, findings
