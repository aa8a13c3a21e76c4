"""Reading long tables with all the checks on, beside pandas.read_csv, and refusing oversized ones.

python -m benchmarks.reading FOLDER [tables|limits]. The tables are simulated.
"""

import bz2
import gzip
import lzma
import struct
import subprocess
import sys
import time
import zipfile
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv

import jaxmag as jm
from benchmarks.measure import best_times, heading, show
from jaxmag.io.checks.main_field import igrf
from jaxmag.io.samples import read_samples
from jaxmag.io.sources import read_tables
from jaxmag.io.tables.roles import column_reader

ROWS_PER_LINE = 20_000
# A child's ru_maxrss starts from its parent's, so it reports Linux's own figure of its peak.
REFUSING = """
import re, sys, time, jaxmag as jm
read, start = getattr(jm, sys.argv[1]), time.perf_counter()
try:
    read(sys.argv[2])
except jm.InputError as error:
    assert re.search("the limit|of memory", str(error)), error
    peak = re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]
    print(time.perf_counter() - start, peak)
"""
START = np.datetime64("2024-06-18T06:00:00.000")


def simulated(kind: str, rows: int) -> dict[str, np.ndarray]:
    """An airborne `survey`, a `drone`'s raw log at 1,000 Hz, or a `satellite`'s vectors."""
    random, row = np.random.default_rng(0), np.arange(rows)
    line, along = np.divmod(row, ROWS_PER_LINE)
    along = np.where(line % 2, ROWS_PER_LINE - along, along)
    if kind == "survey":
        return {
            "line": 10 * line, "longitude": (140 + 0.002 * line).round(6),
            "latitude": (-22 + 5e-5 * along).round(6),
            "height_m": random.normal(350, 20, rows).round(1),
            "total_field_anomaly": random.normal(0, 200, rows).round(2),
        }  # fmt: skip
    if kind == "drone":
        stamps = np.datetime_as_string(START + row.astype("timedelta64[ms]"))
        return {
            "Date": np.full(rows, "2024/06/18"), "Time": np.strings.slice(stamps, 11, None),
            "Latitude": (52.1 + 1e-7 * along).round(7), "Longitude": (11.3 + 7e-5 * line).round(7),
            "Mag": random.normal(49_760, 30, rows).round(3), "MagValid": np.sign(row % 5000),
            "Altitude": np.where(row % 1000, np.nan, 95.0),
        }  # fmt: skip
    times = START + (100 * row).astype("timedelta64[ms]")
    return {
        "time": np.datetime_as_string(times, timezone="UTC"),
        "latitude": (87 * np.sin(row / 9000)).round(5), "longitude": (row / 2400 % 360).round(5),
        "radius_km": np.full(rows, 6821.25),
        **{name: random.normal(0, 5, rows).round(3) for name in ("b_r", "b_theta", "b_phi")},
    }  # fmt: skip


def written(folder: Path, kind: str, rows: int) -> Path:
    path = folder / f"{kind}_{rows}.csv"
    if not path.exists():
        columns = {n: pa.array(v, from_pandas=True) for n, v in simulated(kind, rows).items()}
        with open(path, "wb") as stream:
            stream.write(f"{','.join(columns)}\n".encode())
            options = csv.WriteOptions(include_header=False, quoting_style="none")
            csv.write_csv(pa.table(columns), stream, options)
    return path


def checked_samples(path: Path) -> int:
    """All that `prepare` does to a file before it selects samples and subtracts fields."""
    (table,) = read_tables(path, jm.Layout())
    return len(read_samples(column_reader(table, jm.Layout()), Counter(), core=igrf()).frame)


def tables(folder: Path) -> None:
    heading("Simulated tables of one and ten million rows")
    for kind in ("survey", "drone", "satellite"):
        small, large = (written(folder, kind, rows) for rows in (10**6, 10**7))
        theirs, of_small, ours = best_times(
            lambda path=large: len(pd.read_csv(path)),
            lambda path=small: checked_samples(path),
            lambda path=large: checked_samples(path),
        )
        show(f"{kind}: pandas.read_csv, and checked samples", f"{theirs:.2f} s, {ours:.2f} s")
        show(
            f"{kind}: that over pandas, and over a tenth",
            f"{ours / theirs:.2f}, {ours / of_small:.1f}",
        )
        (whole,) = best_times(
            lambda path=large: len(jm.prepare(path, folder / "ready.nc", overwrite=True)), rounds=1
        )
        show(f"{kind}: the whole of prepare, to netCDF", float(whole), "s")


def oversized(folder: Path) -> dict[str, tuple[str, Path]]:
    """By description: the function that reads it, and a file that is past one of the limits."""
    rows = pd.DataFrame(simulated("survey", 200_000)).to_csv(index=False).encode()
    repeats, files = 5 * 10**9 // len(rows), {}
    with open(plain := folder / "huge.csv", "wb") as stream:
        stream.write(rows)
        stream.truncate(5 * 10**9)
    files["5 GB of text"] = ("inspect", plain)
    for ending, module in (("gz", gzip), ("bz2", bz2), ("xz", lzma)):
        for words, block in (("rows", rows), ("one row", rows[-32:] * (len(rows) // 32))):
            packed, path = module.compress(block), folder / f"huge {words}.csv.{ending}"
            if not path.exists():
                with open(path, "wb") as stream:
                    stream.writelines([packed] * repeats)
            files[f"5 GB of {words} in .{ending}"] = ("inspect", path)
    if not (path := folder / "zeros.bz2").exists():
        with bz2.open(path, "wb") as stream:
            stream.writelines([b"0" * 10**7] * 500)
    files["5 GB of one digit in .bz2, which takes 4 kB"] = ("inspect", path)
    if not (path := folder / "huge.zip").exists():
        with (
            zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
            archive.open("huge.csv", "w", force_zip64=True) as member,
        ):
            member.writelines([rows[-32:] * (len(rows) // 32)] * repeats)
    files["5 GB in .zip"] = ("inspect", path)
    n, m = np.tril_indices(2001)
    text = pd.DataFrame({"n": n, "m": m, "g": 1.23456789e-3, "h": -9.87654321e-4})[1:].to_csv(
        sep=" ", index=False
    )
    (folder / "2000.cof").write_text(text)
    (folder / "2000.cof.gz").write_bytes(gzip.compress(text.encode(), 1))
    files |= {
        f"Degree 2,000 in {e}": ("read_model", folder / f"2000{e}") for e in (".cof", ".cof.gz")
    }
    header = struct.pack("<5i7d", 1028, 2, 10**5, 10**5, 1, 1, 1, 0, 0, 0, 0, 1)
    (folder / "huge.grd").write_bytes(header.ljust(600, b"\0"))
    files["A Geosoft grid of 10^10 nodes"] = ("inspect", folder / "huge.grd")
    return files


def limits(folder: Path) -> None:
    heading("Refusing what is too large, each in a fresh process, with its imports")
    for words, (function, path) in oversized(folder).items():
        start = time.perf_counter()
        said = subprocess.run(
            [sys.executable, "-c", REFUSING, function, path],
            capture_output=True,
            text=True,
            check=True,
        )
        seconds, (reading, peak_kb) = time.perf_counter() - start, map(float, said.stdout.split())
        show(words, f"{seconds:.2f} s, of which reading {reading:.2f} s; {peak_kb / 1000:.0f} MB")


if __name__ == "__main__":
    for part in sys.argv[2:] or ["tables", "limits"]:
        {"tables": tables, "limits": limits}[part](Path(sys.argv[1]))
