"""Finding data that were read twice, as from two downloads whose spans overlap."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxmag.arrays import Array
from jaxmag.geometry.time import SECONDS_PER_DAY
from jaxmag.observations.data import Observations
from jaxmag.passes import in_passes
from jaxmag.processes import Processes

# Numbers are compared in these steps, so that the rounding of a file format hides no repeat.
# For angles it is about a centimetre on the ground.
_STEP_DEGREES = 1e-7
# A centimetre too.
_STEP_KM = 1e-5
# No magnetometer samples more often.
_STEP_SECONDS = 1e-3
# Far below any instrument's noise.
_STEP_NT = 1e-4


def find_repeats(
    tables: Sequence[Observations], sources: Sequence[int], processes: Processes
) -> list[Array]:
    """For each table, by datum: whether an earlier datum has its time, place and value.

    `sources` number the tables' files. Without a time, only an earlier file counts, since a still
    sensor may well give one reading twice. The platform does not count, as it is often only the
    file's name. Every process must call this.
    """
    sizes = [table.size for table in tables]
    by_record = [_record_keys(table) for table in tables]
    # Sorting the records alone is quick, and nearly always shows that there is nothing to do.
    ordered = np.sort(np.concatenate(processes.gather(np.concatenate(by_record))))
    suspects = ordered[1:][ordered[1:] == ordered[:-1]]
    if not len(suspects):
        return [np.zeros(size, bool) for size in sizes]

    pieces, first_row = [], 0
    for table, source, keys in zip(tables, sources, by_record, strict=True):
        rows = np.flatnonzero(pd.Series(keys).isin(suspects).to_numpy()[table.record])
        record = table.record[rows]
        key = _mixed(_mixed(keys[record], table.component[rows]), table.values[rows] / _STEP_NT)
        columns = {"key": key, "source": source, "is_timed": np.isfinite(table.mjd2000[record])}
        pieces.append(pd.DataFrame(columns | {"process": processes.index, "row": first_row + rows}))
        first_row += table.size
    data = pd.concat(processes.gather(pd.concat(pieces)), ignore_index=True)
    data = data.sort_values("source", kind="stable")
    in_later_file = data["source"] > data.groupby("key")["source"].transform("min")
    repeats = data[in_later_file | data["is_timed"] & data["key"].duplicated()]
    is_repeat = np.zeros(sum(sizes), bool)
    is_repeat[repeats["row"][repeats["process"] == processes.index]] = True
    return [*np.split(is_repeat, np.cumsum(sizes)[:-1])]


def _record_keys(data: Observations) -> Array:
    """A 64-bit hash of each record's time and of the places of its ends."""

    def of_sites(latitude: Array, longitude: Array, radius_km: Array) -> Array:
        key = _mixed(np.zeros(len(latitude), np.uint64), latitude / _STEP_DEGREES)
        key = _mixed(key, np.rint(longitude / _STEP_DEGREES) % round(360 / _STEP_DEGREES))
        return _mixed(key, radius_km / _STEP_KM)

    def of_records(first_key: Array, second_site: Array, days: Array) -> Array:
        key = _mixed(first_key, np.nan_to_num(days) * SECONDS_PER_DAY / _STEP_SECONDS)
        return key ^ np.where(second_site >= 0, by_site[second_site], np.uint64(0))

    sites = data.sites
    by_site = in_passes(of_sites, sites.latitude, sites.longitude, sites.radius_km)
    return in_passes(of_records, by_site[: data.records], data.second_site, data.mjd2000)


def _mixed(key: Array, steps: Array) -> Array:
    """The hash of a key and the nearest whole number of steps."""
    # Adding 0 turns -0.0 into 0.0, whose bits differ.
    return pd.util.hash_array(key ^ (np.rint(steps).astype(float) + 0.0).view(np.uint64))
