"""From the flags on reading tables to a `Layout`, and from a planet's name to its radius."""

import re
from collections.abc import Sequence
from typing import Any

from jaxmag.errors import InputError
from jaxmag.io.tables.layout import PER_FILE, Layout

BODY_RADII_KM = {"earth": 6371.2, "mars": 3393.5, "moon": 1737.4, "mercury": 2440.0}


def planet_radius_km(body: str | None, reference_radius: float | None) -> float:
    """Return the given reference radius, or else the body's. If both are given they must agree.

    They agree if they are within 10% of each other. The default body is the Earth.
    """
    if body is not None and body.lower() not in BODY_RADII_KM:
        raise InputError(
            f"--body is one of {', '.join(BODY_RADII_KM)}, not {body!r}. For another, give "
            "--reference-radius."
        )
    body_radius_km = BODY_RADII_KM[(body or "earth").lower()]
    if (
        body is not None
        and reference_radius is not None
        and not 0.9 < reference_radius / body_radius_km < 1.1
    ):
        raise InputError(
            f"--reference-radius {reference_radius:g} km is not that of --body {body}."
        )
    return body_radius_km if reference_radius is None else reference_radius


def layouts(
    count: int,
    *,
    columns: Any,
    height: Any,
    crs: Any,
    ignore: Any,
    missing: Any,
    base_level: Any = None,
    **shared: Any,
) -> Layout | list[Layout]:
    """`columns`, `height`, `crs` and `base_level` are each given once, or once for each file."""
    columns = _listed(columns)
    if count == 1 and len(columns) > 1 and all("=" in entry for entry in columns):
        columns = [",".join(columns)]
    per_file = {
        "columns": columns, "height": _listed(height), "crs": _listed(crs),
        "base-level": _listed(base_level),
    }  # fmt: skip
    for flag, values in per_file.items():
        if len(values) not in (0, 1, count):
            raise InputError(
                f"--{flag} is given {len(values)} times for {count} file(s). Give it once, or once "
                "for each file, with '' for one that needs none."
            )
    names = tuple(name.strip() for entry in _listed(ignore) for name in entry.split(","))
    fields = zip(("columns", "height_m", "crs", "base_level"), per_file.values(), strict=True)
    for_all = PER_FILE & {name for name, values in fields if len(values) == 1 < count}

    def layout(index: int) -> Layout:
        columns, height, crs, level = (v[index % len(v)] if v else None for v in per_file.values())
        return Layout(
            columns=columns or None, height_m=_metres(height), crs=crs or None, ignore=names,
            base_level=None if level == "" else level, missing=tuple(_listed(missing)),
            _shared=for_all, **shared,
        )  # fmt: skip

    return layout(0) if max(map(len, per_file.values())) <= 1 else list(map(layout, range(count)))


def _listed(values: Any) -> list[Any]:
    if isinstance(values, Sequence) and not isinstance(values, str):
        return list(values)
    return [] if values is None else [values]


def _metres(height: Any) -> float | None:
    if height is None or height == "":
        return None
    match = re.fullmatch(
        r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)\s*(k?m)?\s*", str(height).lower()
    )
    if match is None:
        raise InputError(f"--height takes metres, or km as in 400km, not {height!r}.")
    return float(match[1]) * (1000 if match[2] == "km" else 1)
