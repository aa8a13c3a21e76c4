"""What is mended in a survey's records before anything is chosen from them, and the word on it."""

from typing import Any

import numpy as np

from jaxmag.arrays import Array
from jaxmag.geometry.bodies import Body
from jaxmag.geometry.heights import geodetic
from jaxmag.inversion.record import Findings
from jaxmag.inversion.survey.labels import with_lines_apart
from jaxmag.inversion.survey.region import survey_records
from jaxmag.inversion.survey.strays import stray_causes
from jaxmag.observations.data import Observations

_CAUSES = {1: "position", 2: "height", 3: "spike"}
_WORDS = {
    "position": "lies far from its neighbours",
    "height": "has a height of {height_m:,.0f} m, far from its neighbours'",
    "spike": "is a spike of {value_nt:,.6g} nT",
}
# The verdict names this many records or labels, so that it stays short.
_MOST_NAMED = 5


def screened(data: Observations, body: Body, ceiling_km: float) -> tuple[Observations, Findings]:
    """Without stray records, and with a label for each line."""
    causes = stray_causes(data, survey_records(data, body, ceiling_km), body)
    strays, warnings, notes = _listed(data, causes, body), [], []
    if strays:
        data = data.select(causes[data.record] == 0)
        warnings.append(_strays_warning(strays))
    data, shared = with_lines_apart(data, survey_records(data, body, ceiling_km))
    if shared:
        more = f" and {len(shared) - _MOST_NAMED:,} more" if len(shared) > _MOST_NAMED else ""
        notes.append(
            f"Separate lines that share a label were split: {', '.join(shared[:_MOST_NAMED])}{more}"
            f". The second line labelled {shared[0]} is now {shared[0]} (2)."
        )
    summary = {"strays": strays, "split_labels": shared}
    return data, Findings(notes=notes, warnings=warnings, summary=summary)


def _listed(data: Observations, causes: Array, body: Body) -> list[dict[str, Any]]:
    """Records count from 1, over all the files. Latitudes are geodetic, as surveys give them."""
    records, values = np.flatnonzero(causes), np.zeros(data.records)
    rows = np.flatnonzero(causes[data.record])
    rows = rows[np.argsort(np.abs(data.values[rows]))]
    values[data.record[rows]] = data.values[rows]
    points, labels = data.positions[records], [*data.line_names, ""]
    latitudes, heights = geodetic(body, points.latitude, points.radius_km)
    codes = data.line_codes()
    return [
        {
            "record": int(record) + 1,
            "cause": _CAUSES[int(causes[record])],
            "platform": data.platform_names[data.platform[record]],
            "line": labels[codes[record]],
            "latitude": round(float(latitudes[number]), 7) + 0.0,
            "longitude": round(float(points.longitude[number]), 7) + 0.0,
            "height_m": round(1000 * float(heights[number]), 2) + 0.0,
            "value_nt": float(values[record]),
        }
        for number, record in enumerate(records)
    ]


def _strays_warning(strays: list[dict[str, Any]]) -> str:
    opening = f"{len(strays):,} stray records were" if len(strays) > 1 else "A stray record was"
    sentences = [f"{opening} left out."]
    for stray in strays[:_MOST_NAMED]:
        line = f"line {stray['line']}, " if stray["line"] else ""
        place = f"latitude {stray['latitude']:.5f}, longitude {stray['longitude']:.5f}"
        fault = _WORDS[stray["cause"]].format(**stray)
        sentences.append(f"Record {stray['record']} ({line}{place}) {fault}.")
    if len(strays) > _MOST_NAMED:
        sentences.append("The report and summary.json list them all.")
    return " ".join([*sentences, "--no-screening keeps every record."])
