"""Simulated Swarm level 1b files."""

from pathlib import Path

import numpy as np
from cdflib.cdfwrite import CDF

import jaxmag as jm

_EPOCH_AT_2000_MS = 63_113_904_000_000.0


def write_level_1b(
    path: Path, days: np.ndarray, points: jm.Positions, field: np.ndarray, **flags: np.ndarray
) -> None:
    """`field` is (r, theta, phi) in nT, and `flags` are variables such as Flags_B."""
    variables = {
        "Timestamp": (CDF.CDF_EPOCH, _EPOCH_AT_2000_MS + np.round(days * 86_400e3)),
        "Latitude": (CDF.CDF_DOUBLE, points.latitude),
        "Longitude": (CDF.CDF_DOUBLE, points.longitude),
        "Radius": (CDF.CDF_DOUBLE, 1000 * points.radius_km),
        "F": (CDF.CDF_DOUBLE, np.linalg.norm(field, axis=1)),
        "B_NEC": (CDF.CDF_DOUBLE, field[:, [1, 2, 0]] * [-1, 1, -1]),
        **{name: (CDF.CDF_UINT1, values.astype(np.uint8)) for name, values in flags.items()},
    }
    write_cdf(path, variables)


def write_cdf(
    path: Path,
    variables: dict[str, tuple[int, np.ndarray]],
    attributes: dict[str, dict] | None = None,
) -> None:
    """Each variable is a CDF type and its values."""
    cdf = CDF(path)
    for name, (kind, values) in variables.items():
        layout = {
            "Variable": name,
            "Data_Type": kind,
            "Num_Elements": 1,
            "Rec_Vary": True,
            "Compress": 0,
        }
        cdf.write_var(
            {**layout, "Dim_Sizes": list(values.shape[1:])},
            (attributes or {}).get(name),
            np.ascontiguousarray(values),
        )
    cdf.close()
