"""The samples of many files, kept on disk and taken back a batch at a time in the order of time."""

from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from jaxmag.geometry.positions import COORDINATE_LIMITS
from jaxmag.observations.preparing.solar_wind import MEAN_OVER_DAYS, mean_of_samples

# Files are gathered until a batch has this many samples. Larger batches need more memory, and
# smaller ones repeat the fixed costs of a batch more often.
_SAMPLES_PER_BATCH = 300_000


@dataclass(frozen=True)
class Spooled:
    """A temporary file, with the number of its rows and their first and last MJD2000."""

    path: Path
    rows: int
    first: float
    last: float


class Spool:
    """Keeps each source's samples, and any solar wind that came with them, in a folder."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._samples: list[Spooled] = []
        self._winds: list[Spooled] = []

    def add(self, samples: pd.DataFrame, wind: pd.Series | None) -> None:
        """Store them. The `wind` is the merging field of each moment, by MJD2000."""
        if wind is not None:
            path = self._folder / f"{len(self._winds)}.wind"
            self._winds.append(Spooled(path, len(wind), wind.index.min(), wind.index.max()))
            wind.to_pickle(path)
        if len(samples):
            path = self._folder / f"{len(self._samples)}.raw"
            days = samples.get("mjd2000", pd.Series([0.0])).fillna(0)
            self._samples.append(Spooled(path, len(samples), days.min(), days.max()))
            samples.to_pickle(path)

    def batches(self) -> list[list[Spooled]]:
        """Group the files by time. Those that overlap stay together, so they can be differenced."""
        batches: list[list[Spooled]] = []
        for part in sorted(self._samples, key=lambda part: part.first):
            is_full = not batches or sum(p.rows for p in batches[-1]) >= _SAMPLES_PER_BATCH
            if is_full and (not batches or part.first > max(p.last for p in batches[-1])):
                batches.append([])
            batches[-1].append(part)
        return batches

    def joined(self, batch: list[Spooled], counts: Counter[str]) -> pd.DataFrame:
        """Take back a batch's samples, in the order of their files and without repeats."""
        in_given_order = sorted(batch, key=lambda part: int(part.path.stem))
        samples = pd.concat([pd.read_pickle(p.path) for p in in_given_order], ignore_index=True)
        for part in batch:
            part.path.unlink()
        samples["platform"] = samples["platform"].astype("category")
        is_repeat = np.zeros(len(samples), bool)
        if len(batch) > 1 and "mjd2000" in samples:
            is_repeat = (
                samples.duplicated(["platform", "mjd2000", *COORDINATE_LIMITS]).to_numpy()
                & samples["mjd2000"].notna()
            )
        counts["repeated in another file"] += int(is_repeat.sum())
        return self._with_merging_field(samples[~is_repeat], batch)

    def _with_merging_field(self, samples: pd.DataFrame, batch: list[Spooled]) -> pd.DataFrame:
        """Its mean reaches back into whichever files hold the two hours before."""
        first = min(part.first for part in batch) - MEAN_OVER_DAYS
        last = max(part.last for part in batch)
        winds = [wind for wind in self._winds if wind.last >= first and wind.first <= last]
        if not winds or "mjd2000" not in samples:
            return samples
        rates = pd.concat([pd.read_pickle(wind.path) for wind in winds])
        means = pd.Series(mean_of_samples(rates, samples["mjd2000"].to_numpy()), samples.index)
        return samples.assign(merging_field=samples.get("merging_field", means).fillna(means))
