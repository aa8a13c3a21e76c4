"""What the tests of readers share: a known survey, and running `prepare` as users do."""

import datetime
import re
import shlex
import struct
import zlib
from pathlib import Path

import numpy as np
import pandas as pd
import ppigrf
import pyproj

import jaxmag as jm

FILES = Path(__file__).parent / "cases" / "files"
SCALAR, VECTOR = "total_field_anomaly", ["b_r", "b_theta", "b_phi"]
GLOBE = pyproj.Geod(ellps="WGS84")
START = datetime.datetime(2021, 6, 18, 9, 15)


def core_vector(longitude, latitude, height_m, when=START):
    """ppigrf's north, east and down, as [3, row]."""
    east, north, up = (c[0] for c in ppigrf.igrf(longitude, latitude, height_m / 1000, when))
    return np.stack([north, east, -up])


def flown(seed=0, lines=4, per_line=25, place=(52.1, 11.3), step_s=0.2):
    """A simulated drone survey over sloping ground, to and fro along lines 100 m long."""
    random = np.random.default_rng(seed)
    line, along = np.divmod(np.arange(lines * per_line), per_line)
    x, y = 10.0 * line, 100 * np.where(line % 2, per_line - 1 - along, along) / (per_line - 1)
    longitude, latitude, _ = GLOBE.fwd(
        0 * x + place[1], 0 * x + place[0], np.degrees(np.arctan2(x, y)), np.hypot(x, y)
    )
    terrain, clearance = 400 + 0.2 * y + 0.1 * x, 30 + random.normal(0, 0.5, len(x))
    table = pd.DataFrame(
        {
            "when": START + pd.to_timedelta(np.arange(len(x)) * step_s, "s").round("ms"),
            "line": line + 1, "x": x, "y": y, "lon": longitude, "lat": latitude,
            "terrain": terrain, "clearance": clearance, "height": terrain + clearance,
            "anomaly": 80 * np.sin(x / 9 + y / 20) + 30,
        }
    )  # fmt: skip
    core = core_vector(longitude, latitude, table["height"].to_numpy())
    table["total"] = np.linalg.norm(core, axis=0) + table["anomaly"]
    table[["north", "east", "down"]] = (
        core * table["total"].to_numpy() / np.linalg.norm(core, axis=0)
    ).T
    return table


def log_of(survey, **columns):
    """A plain log of the survey. A column given as None is left out."""
    plain = {
        "Date": survey["when"].dt.strftime("%Y/%m/%d"),
        "Time": survey["when"].dt.strftime("%H:%M:%S.%f").str[:-3],
        "Latitude": survey["lat"], "Longitude": survey["lon"], "Altitude (m)": survey["height"],
        "Mag": survey["total"],
    }  # fmt: skip
    return pd.DataFrame(
        {n: values for n, values in (plain | columns).items() if values is not None}
    )


def geodetic(records):
    """Longitudes, latitudes and heights in metres of prepared records, through pyproj."""
    points = jm.Positions(
        **{n: records[n].to_numpy() for n in ("latitude", "longitude", "radius_km")}
    )
    to_degrees = pyproj.Transformer.from_crs(4978, 4979, always_xy=True)
    return np.array(to_degrees.transform(*(1000 * points.cartesian().T)))


def assert_is(records, survey, metres=0.02, nanotesla=0.15):
    """The records are the survey's. ppigrf and jaxmag interpolate IGRF in time a little apart."""
    assert len(records) == len(survey)
    longitude, latitude, height = geodetic(records)
    assert GLOBE.inv(longitude, latitude, survey["lon"], survey["lat"])[2].max() < metres
    assert np.abs(height - survey["height"]).max() < metres
    assert np.abs(records[SCALAR].to_numpy() - survey["anomaly"]).max() < nanotesla


def advised(message):
    """The flags that a message offers, each as its words on the command line."""
    flags = re.findall(
        r"--(?:columns|ignore|base-level|date-order|frame|height)[ =](?:'[^']*'|[^\s)]+)", message
    )
    return [shlex.split(flag.rstrip(".,")) for flag in flags]


def geosoft_grid(stored, order=1, rotation=0, is_packed=False):
    """The bytes of a .grd whose vectors are the rows of `stored`, scaled by 4 about 100."""
    kind, size = "uif".index(stored.dtype.kind), stored.itemsize + 1024 * is_packed
    numbers = (size, kind, *stored.shape[::-1], order, 50, 80, 600_000, 7_230_000, rotation, 100, 4)
    header = struct.pack("<5i7d", *numbers).ljust(512, b"\0")
    if not is_packed:
        return header + stored.tobytes()
    blocks = [
        bytes(16) + zlib.compress(stored[i : i + 3].tobytes()) for i in range(0, len(stored), 3)
    ]
    sizes = np.array([len(block) for block in blocks], "<i4")
    starts = 528 + 12 * len(blocks) + np.cumsum(sizes, dtype="<i8") - sizes
    table = struct.pack("<4i", 0, 2, len(blocks), 3) + starts.tobytes() + sizes.tobytes()
    return header + table + b"".join(blocks)
