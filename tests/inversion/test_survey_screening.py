"""Stray records, shared labels and levelling errors, in simulated surveys and in real ones."""

import numpy as np
import pandas as pd
import pytest

import jaxmag as jm
from benchmarks.survey_errors import EPOCHS, real_survey
from jaxmag.inversion.survey.levelling import HiddenErrors, offset_variances, on_tie_lines
from jaxmag.inversion.survey.screening import screened
from tests.invented_surveys import ANOMALY, level_survey


def screening_of(table, epoch=2020):
    data, findings = screened(jm.read_observations(table, epoch=epoch), jm.WGS84, 80)
    return data, findings, {s["record"] - 1: s["cause"] for s in findings.summary["strays"]}


@pytest.mark.parametrize("has_lines", [True, False])
@pytest.mark.parametrize(
    ("rows", "cells", "cause"),
    [
        ([1050], {"latitude": 0, "longitude": 0}, "position"),
        (range(0, 2000, 9), {"latitude": 0, "longitude": 0}, "position"),
        ([7, 8, 1999], {"longitude": 0}, "position"),
        ([1050, 1051], {"latitude": -24.92, "longitude": 20.01}, "position"),
        ([1050], {"height_m": 0}, "height"),
        (range(1020, 1070), {"height_m": 0}, "height"),
        ([1050, 1052], {"height_m": 15_000}, "height"),
        ([1050], {ANOMALY: 30_000}, "spike"),
        ([0, 399, 1050, 1051, 1052], {ANOMALY: -900}, "spike"),
    ],
)
def test_strays_are_left_out_and_named(rows, cells, cause, has_lines):
    table = level_survey()
    table.loc[list(rows), list(cells)] = list(cells.values())
    data, findings, strays = screening_of(table if has_lines else table.assign(line=""))
    assert strays == dict.fromkeys(rows, cause) and data.size == len(table) - len(rows)
    assert f"Record {rows[0] + 1} (" in findings.warnings[0]


def test_shuffled_records_still_show_a_lost_position_and_a_gross_spike():
    table = level_survey().sample(frac=1, random_state=0, ignore_index=True)
    table.loc[5, ["latitude", "longitude"]], table.loc[900, ANOMALY] = 0, 30_000
    assert screening_of(table)[2] == {5: "position", 900: "spike"}


def test_what_is_only_unusual_is_kept(random):
    clean = level_survey()
    far = clean.assign(line=clean["line"] + 100, latitude=clean["latitude"] + 4)
    at_sea = clean[clean["line"] == 0].assign(line=50, height_m=0, longitude=19.99)
    stations = clean[:60].assign(line="", latitude=random.uniform(-28, -22, 60))
    stations["longitude"] = random.uniform(17, 23, 60)
    on_the_equator = clean.assign(
        latitude=clean["latitude"] + 25, longitude=clean["longitude"] - 20
    )
    sharp = level_survey(depth_m=60, bodies=100)
    for parts in ([clean, far], [clean, at_sea], [clean, stations], [on_the_equator], [sharp]):
        _, findings, strays = screening_of(pd.concat(parts).astype({"line": str}))
        assert not strays and not findings.notes


@pytest.mark.parametrize("name", ["rio", "diorama", "anitapolis"])
def test_real_surveys_have_no_strays(name, real):
    assert not screening_of(real_survey(name), EPOCHS[name])[2]


@pytest.mark.parametrize("is_to_and_fro", [False, True])
def test_lines_that_share_a_label_are_split_but_not_at_a_gap(is_to_and_fro):
    table = level_survey()
    if is_to_and_fro:
        order = table["latitude"] * (-1) ** table["line"]
        table = table.iloc[np.lexsort((order, table["line"]))].reset_index(drop=True)
    table = table[~table.index.isin(range(330, 370))]
    data, findings, _ = screening_of(table.assign(line=table["line"] % 5))
    expected = [f"{n % 5}" + (f" ({n // 5 + 1})" if n >= 5 else "") for n in table["line"]]
    assert data.to_frame()["line"].tolist() == expected
    assert findings.summary["split_labels"] == list("01234")


def test_tie_lines_are_those_across_their_own_survey():
    line, along = (axis.ravel() for axis in np.mgrid[0:40, 0:40:0.25])
    flown, is_tie = np.c_[line, along], line % 10 == 5
    survey = np.vstack([flown, flown[is_tie, ::-1]])
    numbers = np.append(line, 40 + line[is_tie] // 10).astype(int)
    # Beside it lies the same survey, flown the other way.
    places, numbers = np.vstack([survey, survey[:, ::-1] + [40, 0]]), np.r_[numbers, numbers + 44]
    found = on_tie_lines(places, numbers, np.ones(len(places)))
    np.testing.assert_array_equal(found, numbers % 44 >= 40)


def test_offsets_show_only_where_there_are_some(random):
    line, along = (axis.ravel() for axis in np.mgrid[0:200, 0:160])
    offsets = random.normal(0, 3, 200) * (np.arange(200) >= 100)
    offsets[20] = 12
    seen = offsets - np.convolve(offsets, [0.7, 0, 0.7], "same") * (np.arange(200) >= 100)
    errors = seen[line] + random.normal(0, 5, (200, 40)).repeat(4)
    hidden = HiddenErrors(np.arange(len(line)), errors, np.full(len(line), 25.0))
    rms = offset_variances(hidden, 1.0 * np.c_[line, along], line, np.ones(len(line)))[::160] ** 0.5
    assert not rms[40:80].any() and rms[20] == pytest.approx(12, rel=0.3)
    assert np.median(rms[120:]) == pytest.approx(3, rel=0.3)
