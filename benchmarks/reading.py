"""Reading the Osborne survey, beside pandas.read_csv.

python -m benchmarks.reading FOLDER
"""

import lzma
import sys
from pathlib import Path

import pandas as pd

import jaxmag as jm
from benchmarks.measure import best_times, heading, real_file, show
from jaxmag.io.records import read_tables, to_records


def main(folder: Path) -> None:
    packed, plain, layout = (
        real_file("near_surface/osborne-magnetic.csv.xz"),
        folder / "osborne.csv",
        jm.Layout(),
    )
    plain.write_bytes(lzma.decompress(packed.read_bytes()))
    heading("Osborne's 990,987 rows")
    for path in (plain, packed):
        theirs, ours, whole = best_times(
            lambda path=path: len(pd.read_csv(path)),
            lambda path=path: len(to_records(next(read_tables(path, layout)), layout)),
            lambda path=path: jm.read_observations(path, epoch=1990).size,
        )
        show(f"{path.suffix}: pandas.read_csv", float(theirs), "s")
        show("To checked, geocentric records, over that", float(ours / theirs))
        show(
            "To observations, with the core field's direction and latitudes", float(whole / theirs)
        )


if __name__ == "__main__":
    main(Path(sys.argv[1]))
