"""From raw samples to crustal-field records: selection, subtraction and differences."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from jaxmag.arrays import Array
from jaxmag.errors import InputError
from jaxmag.geometry.positions import COORDINATE_LIMITS, Positions
from jaxmag.harmonics.gauss import GaussCoefficients
from jaxmag.harmonics.time_varying import CoreModel
from jaxmag.observations.core_field import LEAST_CORE_FIELD_NT, core_field
from jaxmag.observations.data import COMPONENTS
from jaxmag.observations.frames import positions_of
from jaxmag.observations.preparing.differences import along_track, east_west
from jaxmag.observations.preparing.indices import ActivityIndex
from jaxmag.observations.preparing.quality import SCALARS, VECTOR, blank
from jaxmag.observations.preparing.selection import Selection, apply_rules, latitudes_of, times_of
from jaxmag.observations.quasi_dipole import quasi_dipole_latitude
from jaxmag.passes import in_passes

EXTERNAL = ["external_r", "external_theta", "external_phi"]
SIGMAS = ["sigma", *(f"sigma_{name}" for name in COMPONENTS)]
KINDS = ("field", "along-track", "east-west")
# Sunlit data within this many degrees of the magnetic equator feel the equatorial electrojet.
_ELECTROJET_LATITUDE = 10.0


def _field(core: CoreModel, samples: pd.DataFrame) -> Array:
    days = np.nan if isinstance(core, GaussCoefficients) else times_of(samples, "the core field")
    return core_field(core, positions_of(samples), days)


def _lengths(vectors: Array) -> Array:
    return in_passes(lambda part: np.linalg.norm(part, axis=1), vectors)


@dataclass(frozen=True, kw_only=True)
class Preparation:
    """What is done to each batch of samples.

    `core` is subtracted from the samples marked `is_full_field`. `guide` gives the quasi-dipole
    latitudes, and `external` any further field to subtract at (points, MJD2000).
    """

    core: CoreModel | None
    guide: CoreModel | None
    external: Callable[[Positions, Array], Array] | None = None
    selection: Selection = Selection()
    indices: Mapping[str, ActivityIndex] = field(default_factory=dict)
    kinds: tuple[str, ...] = ("field",)
    pair: tuple[str, str] = ("A", "C")
    lag_s: float = 15.0

    def __post_init__(self) -> None:
        if not self.kinds or set(self.kinds) - set(KINDS):
            raise InputError(
                f"The kinds of data are {', '.join(KINDS)}, not {', '.join(self.kinds)}."
            )
        if not 0 < self.lag_s <= 120:
            raise InputError("The along-track lag must be above 0 and at most 120 s.")

    def __call__(self, samples: pd.DataFrame, counts: Counter[str]) -> pd.DataFrame:
        """The records. What each step removes is added to `counts`."""
        chosen = self._located(apply_rules(samples, self.selection.time_rules(), counts))
        chosen = apply_rules(chosen, self.selection.activity_rules(self.indices), counts)
        pairs: dict[str, tuple[Array, Array]] = {}
        if "along-track" in self.kinds:
            pairs["along-track"] = along_track(chosen, samples, self.lag_s)
        if "east-west" in self.kinds:
            pairs["east-west"] = east_west(chosen, samples, self.pair)
        needed = chosen.index
        for _, second in pairs.values():
            needed = needed.union(pd.Index(second).unique())
        residuals = self._residuals(samples.loc[needed])
        chosen = chosen.assign(**residuals.loc[chosen.index])

        parts = (
            [self._trimmed(chosen.copy(deep=False), "field", counts)]
            if "field" in self.kinds
            else []
        )
        for kind, (first, second) in pairs.items():
            eligible = (
                len(chosen)
                if kind == "along-track"
                else int((chosen["platform"] == self.pair[0]).sum())
            )
            counts[f"no {kind} partner"] += eligible - len(first)
            records = chosen.loc[first].copy()
            records[list(COMPONENTS)] -= residuals.loc[second].to_numpy()
            for name in COORDINATE_LIMITS:
                records[f"{name}_2"] = samples.loc[second, name].to_numpy()
            if kind == "east-west":
                records["platform"] = "-".join(self.pair)
            # A sample's sigma does not hold for a difference, in which most of the noise cancels.
            parts.append(self._trimmed(records.drop(columns=SIGMAS, errors="ignore"), kind, counts))
        return pd.concat(parts, ignore_index=True)

    def _located(self, samples: pd.DataFrame) -> pd.DataFrame:
        """The samples, with missing quasi-dipole latitudes filled in where the time is known."""
        if self.guide is None or "mjd2000" not in samples:
            return samples
        latitude, days = (
            samples.reindex(columns=["qd_latitude"]).to_numpy(copy=True)[:, 0],
            samples["mjd2000"].to_numpy(),
        )
        if (missing := np.isnan(latitude) & np.isfinite(days)).any():
            latitude[missing] = quasi_dipole_latitude(
                self.guide, positions_of(samples[missing]), mjd2000=days[missing]
            )
        return samples.assign(qd_latitude=latitude)

    def _residuals(self, samples: pd.DataFrame) -> pd.DataFrame:
        """The four components, less the core and external fields."""
        is_full, has_external = (samples[n].to_numpy() for n in ("is_full_field", "has_external"))
        if not (is_full.any() or has_external.any() or self.external is not None):
            return samples.reindex(columns=list(COMPONENTS))
        values = samples.reindex(columns=[*COMPONENTS, "total_field"]).to_numpy(
            dtype=float, copy=True
        )
        model = np.zeros((len(samples), 3))
        if has_external.any():
            # A sample from a file with no such column has NaN there.
            model[has_external] = samples.reindex(columns=EXTERNAL).to_numpy()[has_external]
        if self.external is not None and len(samples):
            model += self.external(positions_of(samples), times_of(samples, "the external field"))
        # A given anomaly is without the core field, which the columns may hold too.
        size = _lengths(model)
        if (
            needs_correction := np.isfinite(values[:, 3])
            & (size != 0)
            & ~(size > LEAST_CORE_FIELD_NT)
        ).any():
            if self.guide is None:
                raise InputError("Scalars are corrected along the core field, so give --core.")
            main = _field(self.guide, samples[needs_correction])
            values[needs_correction, 3] -= np.sum(
                model[needs_correction] * main, axis=1
            ) / np.linalg.norm(main, axis=1)
        if is_full.any() and self.core is not None:
            model[is_full] += _field(self.core, samples[is_full])
        values[:, :3] -= model
        anomaly = np.where(is_full, values[:, 4] - _lengths(model), np.nan)
        values[:, 3] = np.where(np.isnan(values[:, 3]), anomaly, values[:, 3])
        return pd.DataFrame(values[:, :4], samples.index, list(COMPONENTS))

    def _trimmed(self, records: pd.DataFrame, kind: str, counts: Counter[str]) -> pd.DataFrame:
        """Apply the rules that choose between vector and scalar data."""
        rules = self.selection
        if len(records) and rules.sunlit_along_track:
            is_sunlit = ~rules.is_dark(records)
            may_stay = (latitudes_of(records) > _ELECTROJET_LATITUDE) & (kind == "along-track")
            counts["sunlit (vector only)"] += blank(records, VECTOR, is_sunlit)
            counts["sunlit (scalar only)"] += blank(records, SCALARS, is_sunlit & ~may_stay)
        if len(records) and rules.vector_below is not None:
            name = f"beyond {rules.vector_below:g} degrees (vector only)"
            counts[name] += blank(records, VECTOR, latitudes_of(records) > rules.vector_below)
        if len(records) and rules.scalar_above is not None:
            name = f"within {min(rules.scalar_above, 90):g} degrees (scalar only)"
            counts[name] += blank(records, SCALARS, latitudes_of(records) < rules.scalar_above)
        has_value = records[list(COMPONENTS)].notna().any(axis=1)
        counts["nothing left"] += int((~has_value).sum())
        return records[has_value]
