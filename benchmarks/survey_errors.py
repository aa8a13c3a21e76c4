"""Errors and error bars on lines left out, on the defaults, beside linear interpolation.

python -m benchmarks.survey_errors osborne|rio|diorama|anitapolis... fits real surveys, and
python -m benchmarks.survey_errors drone:SEED|compilation:SEED... simulated ones. Lines are numbered
in sorted order. Those whose number ends in 3 are left out, or in the smaller surveys every fifth
from number 3 on.
"""

import sys

import numpy as np
import pandas as pd
from scipy.interpolate import LinearNDInterpolator
from scipy.spatial import KDTree
from scipy.stats import spearmanr

import jaxmag as jm
from benchmarks.measure import heading, real_file, show
from benchmarks.reference import rough_surveys
from benchmarks.reference.surveys import EPOCH

ANOMALY, PLACE = "total_field_anomaly", ["longitude", "latitude"]
EPOCHS = {"osborne": 1990.5, "rio": 1978.3, "diorama": 2004.5, "anitapolis": 2010.5}
# The median magnitude of a standard normal variable.
_NORMAL_MEDIAN = 0.6745


def real_survey(name: str) -> pd.DataFrame:
    """With its lines numbered from 0."""
    if name in ("osborne", "rio"):
        table = pd.read_csv(real_file(f"near_surface/{name}-magnetic.csv.xz"))
        line = np.unique(table.filter(regex="flight_line|line_number"), return_inverse=True)[1]
        height, values = (table.filter(like=word).squeeze() for word in ("height", ANOMALY))
        return table[PLACE].assign(line=line.ravel(), height_m=height, **{ANOMALY: values})
    # These files have no labels, so a line ends where the position jumps by 200 m.
    columns = np.loadtxt(real_file(f"near_surface/{name}.xyz")).T
    line = np.cumsum(np.append(0, np.hypot(*np.diff(columns[:2])) > 200))
    place, height = (columns[6:8], columns[2]) if name == "diorama" else (columns[2:4], 1000.0)
    table = pd.DataFrame(place.T, columns=PLACE)
    return table.assign(line=line, height_m=height, **{ANOMALY: columns[4]})


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.nanmean(np.square(values))))


def misfits_of_records(fit: jm.Fit, table: pd.DataFrame, epoch: float) -> np.ndarray:
    """Of the records themselves. Each has the offset and drift of its line's nearest mean."""
    records, means = jm.read_observations(table, epoch=epoch), fit.data
    levelling = (
        means.values - np.asarray(means.predicted(fit.model, tolerance=1e-4)) - fit.residuals
    )

    def keys(data: jm.Observations) -> np.ndarray:
        numbers = np.array([int(name.split()[0]) for name in data.line_names])
        return np.column_stack([data.positions.cartesian(), 1e4 * numbers[data.line]])

    nearest = KDTree(keys(means)).query(keys(records), workers=-1)[1]
    field = np.asarray(records.predicted(fit.model, tolerance=1e-4))
    return records.values - field - levelling[nearest]


def calibration(errors: np.ndarray, sigma: np.ndarray) -> list[float]:
    """By fifths of sigma: the median of error over sigma, which is 1 for normal errors."""
    ratios = pd.Series(np.abs(errors) / sigma / _NORMAL_MEDIAN)
    return ratios.groupby(pd.qcut(sigma, 5, labels=False)).median().tolist()


def judge(name: str, left_out: int = 3, samples: int = 16) -> None:
    kind, _, seed = name.partition(":")
    table = getattr(rough_surveys, kind)(int(seed)) if seed else real_survey(name)
    is_held = table["line"] % (10 if name in ("osborne", "rio") else 5) == left_out
    seen, held, epoch = table[~is_held], table[is_held], EPOCHS.get(name, EPOCH)
    fit = jm.invert_regional(seen, basis="monopoles", epoch=epoch, samples=samples, progress=False)
    found = jm.predict(fit.model, held.drop(columns=ANOMALY), total_field=True, epoch=epoch)
    errors = (found[ANOMALY] - held[ANOMALY]).to_numpy()
    linear = (
        LinearNDInterpolator(seen[PLACE], seen[ANOMALY])(held[PLACE]) - held[ANOMALY].to_numpy()
    )
    between, check = np.where(np.isnan(linear), np.nan, errors), fit.summary()["check"]
    misfit = rms(misfits_of_records(fit, seen, epoch))
    show(f"{name}: error; between the lines, and linear interpolation's",
         f"{rms(errors):.1f}; {rms(between):.1f}, {rms(linear):.1f} nT")  # fmt: skip
    show(
        "  The fit's own check of those two",
        f"{check['rms_nt']:.1f}, {check['linear_rms_nt']:.1f} nT",
    )
    show(
        "  Misfit of the fitted records, over the error",
        f"{misfit:.1f} nT, {misfit / rms(errors):.2f}",
    )
    if "part" in held:
        parts = [held["part"].to_numpy() == part for part in np.unique(held["part"])]
        ratios = (rms(between[part]) / rms(linear[part]) for part in parts)
        show("  Error over linear's, by part", ", ".join(f"{ratio:.2f}" for ratio in ratios))
    if samples:
        sigma = found[f"sigma_{ANOMALY}"].to_numpy()
        fifths = ", ".join(f"{ratio:.2f}" for ratio in calibration(errors, sigma))
        rank = spearmanr(sigma, np.abs(errors)).statistic
        show("  Error over sigma by fifths; rank correlation", f"{fifths}; {rank:.2f}")


if __name__ == "__main__":
    heading("Lines left out")
    for survey in sys.argv[1:]:
        judge(survey)
