"""Labels for the lines of a log that has none."""

import numpy as np
import pandas as pd

from jaxmag.geometry.heights import is_near_surface
from jaxmag.geometry.motion import FASTEST_VEHICLE, JUDGED_ROWS, Track
from jaxmag.geometry.time import SECONDS_PER_DAY
from jaxmag.geometry.track_lines import find_lines
from jaxmag.io.tables.column_reader import ColumnReader
from jaxmag.io.tables.table import sampled_rows

# Across more than this many metres, a track is a cruise or a compilation, and no grid of lines.
_WIDEST_SURVEY_M = 500_000
# A grid's first rows show its lattice, and a track's would have about as many x as y.
_LATTICE_ROWS = 20_000
# The speed of fewer steps than this may be that of a jump between two stations.
_FEWEST_STEPS = 10


def with_lines(reader: ColumnReader, samples: pd.DataFrame) -> pd.DataFrame:
    """The samples with the column line, if they are one vehicle's and it went to and fro."""
    if not len(samples) or reader.table.is_grid:
        return samples
    radii = samples["radius_km"].to_numpy()[sampled_rows(len(samples))]
    if not is_near_surface(radii, reader.layout.reference_radius_km).all():
        return samples
    if "platform" in samples and samples["platform"].nunique() > 1:
        return samples
    track = Track(samples["latitude"].to_numpy(), samples["longitude"].to_numpy())
    is_timed = "mjd2000" in samples and _check_speed(reader, track, samples["mjd2000"].to_numpy())
    if "line" in samples or not is_timed and _is_lattice(reader):
        return samples
    places = track.metres()
    if (
        np.abs(places[sampled_rows(len(places))]).max() > _WIDEST_SURVEY_M
        or (numbers := find_lines(places)) is None
    ):
        return samples
    labels = [str(number + 1) for number in range(numbers.max() + 1)]
    reader.note(f"No column gives the lines, so {len(labels):,} were found from the track's turns.")
    return samples.assign(line=pd.Categorical.from_codes(numbers, pd.Index(labels)))


def _check_speed(reader: ColumnReader, track: Track, days: np.ndarray) -> bool:
    """Warn if the rows move faster than any vehicle. Return whether their times differ."""
    speeds = track.speeds(days[:JUDGED_ROWS] * SECONDS_PER_DAY)
    if len(speeds) >= _FEWEST_STEPS and np.median(speeds) > FASTEST_VEHICLE:
        reader.note(
            f"Take care: the rows move at {np.median(speeds) / 1000:,.1f} km/s, which no survey "
            "does. Check the times, and the unit of the coordinates. Local metres need --origin."
        )
    return len(speeds) >= _FEWEST_STEPS


def _is_lattice(reader: ColumnReader) -> bool:
    """Whether the table lists a grid's nodes, whose rows are no lines that anyone travelled."""
    roles = [r for r in reader.used if r.endswith(("latitude", "longitude", "easting", "northing"))]
    first = [reader.table.columns[reader.used[role]][:_LATTICE_ROWS] for role in roles[:2]]
    return len(first) == 2 and first[0].nunique() * first[1].nunique() <= 4 * len(first[0])
