"""Time zones, as headers and cells name them."""

import re

# Hours ahead of UTC. Where one abbreviation serves several zones, the longitude tells which.
_ZONES: dict[str, list[float]] = {
    "utc": [0], "gmt": [0], "ut": [0], "z": [0], "wet": [0], "bst": [1], "cet": [1], "cest": [2],
    "eet": [2], "eest": [3], "sast": [2], "msk": [3], "ist": [1, 2, 5.5], "awst": [8], "jst": [9],
    "kst": [9], "acst": [9.5], "acdt": [10.5], "aest": [10], "aedt": [11], "nzst": [12],
    "nzdt": [13], "hst": [-10], "akst": [-9], "akdt": [-8], "pst": [-8, 8], "pdt": [-7],
    "mst": [-7], "mdt": [-6], "cst": [-6, 8, 9.5], "cdt": [-5], "est": [-5, 10], "edt": [-4],
    "ast": [-4, 3], "adt": [-3], "nst": [-3.5], "ndt": [-2.5], "brt": [-3],
}  # fmt: skip
_OFFSET = re.compile(r"(?:utc|gmt) ?([+-])(\d{1,2})(?::?(\d\d))?")
#: Matches a zone at the end of a cell, such as " MST" or " UTC+2".
TRAILING_ZONE = rf"(?i) +((?:utc|gmt) ?[+-][\d:]+|{'|'.join(_ZONES)})$"


def hours_ahead(text: str, longitude: float) -> float | None:
    """How far the zone that a text names is ahead of UTC, or None if it names no known zone."""
    if offset := _OFFSET.search(text.lower()):
        return (int(offset[2]) + int(offset[3] or 0) / 60) * (1 if offset[1] == "+" else -1)
    for word in re.findall("[a-z]+", text.lower()):
        if word in _ZONES:
            return min(
                _ZONES[word], key=lambda hours: abs((15 * hours - longitude + 180) % 360 - 180)
            )
    return None


def is_local(text: str) -> bool:
    """Whether a text says that times are local, with no word of the zone."""
    return bool({"local", "lt"} & set(re.findall("[a-z]+", text.lower())))
