"""Small simulated surveys near 25 S, 20 E, over buried poles and with 1 nT of noise."""

import numpy as np
import pandas as pd

ANOMALY = "total_field_anomaly"


def degrees(x, y):
    """Of places in metres east and north."""
    return {"longitude": 20 + x / 100_950, "latitude": y / 110_770 - 25}


def flown(x, y, height_m, line, poles, sizes):
    """The vertical pull of poles [pole, (east, north, up)] in metres."""
    field = np.random.default_rng(1).normal(size=x.size)
    for (east, north, up), size in zip(poles, sizes, strict=True):
        distance = np.sqrt((x - east) ** 2 + (y - north) ** 2 + (height_m - up) ** 2)
        field += size * (height_m - up) / distance**3
    return pd.DataFrame({"line": line, **degrees(x, y), "height_m": height_m, ANOMALY: field})


def level_survey(shape=(20, 100), steps_m=(500, 100), height_m=1500.0, depth_m=900, bodies=30):
    random, (line, step) = np.random.default_rng(0), np.indices(shape).reshape(2, -1)
    x, y = line * steps_m[0], step * steps_m[1]
    places = random.random((bodies, 2)) * [x.max(), y.max()]
    poles = np.insert(places, 2, height_m - depth_m, axis=1)
    return flown(x, y, height_m, line, poles, random.normal(0, 200, bodies) * depth_m**2)


def hill_m(x, y):
    return 400 + 300 * np.exp(-((x - 800) ** 2 + (y - 700) ** 2) / 2 / 380**2)


def over_the_hill(heights_m):
    """Lines 28 m apart over shallow sources in `hill_m`, at heights that are a function of it."""
    random, (line, y) = np.random.default_rng(2), np.mgrid[0:54, 0:1500:5].reshape(2, -1)
    east, north = random.uniform(0, 1500, (2, 500))
    poles = np.c_[east, north, hill_m(east, north) - random.uniform(5, 60, 500)]
    ground = hill_m(28.0 * line, y)
    table = flown(28.0 * line, y, heights_m(ground), line, poles, random.normal(0, 1e6, 500))
    return table.assign(ground_m=ground)


def quiet_and_loud():
    """Shallow, strong sources in the west, and a deep basin in the east."""
    random, (line, y) = np.random.default_rng(3), np.mgrid[0:60, 0:30_000:100].reshape(2, -1)
    west, east = (
        np.column_stack([random.uniform(*span, count) for span in spans])
        for count, spans in (
            (600, [(0, 25_000), (0, 30_000), (-700, -100)]),
            (40, [(0, 60_000), (0, 30_000), (-6000, -4000)]),
        )
    )
    sizes = np.append(random.normal(0, 2e8, 600), random.normal(0, 1e9, 40))
    return flown(1000.0 * line, y, 300.0, line, np.vstack([west, east]), sizes)
