"""Work in passes gives what whole arrays give."""

import numpy as np
import pandas as pd
import pytest

import jaxmag as jm
from jaxmag import passes
from jaxmag.inversion.identity import fingerprint
from jaxmag.observations.sampling import row_labels, sample_rows
from tests.support import igrf


@pytest.mark.parametrize("count", [0, 1, 2**16, 2**16 + 1, 200_001])
def test_passes_cover_every_row_once(count, random):
    x, y = random.normal(size=(2, count))
    stacked = passes.in_passes(lambda x, y: np.stack([x, y], 1), x, y)
    assert np.array_equal(stacked, np.stack([x, y], 1))
    assert passes.summed_passes(np.dot, x, y) == pytest.approx(x @ y)


def test_a_pass_keeps_the_callers_error_state():
    with np.errstate(divide="raise"), pytest.raises(FloatingPointError):
        passes.in_passes(np.reciprocal, np.arange(100_000.0)[::-1])


@pytest.mark.parametrize("count", [0, 1, 2**17, 150_000])
def test_sort_order_is_a_stable_argsort(count, random):
    whole = random.integers(0, 2**31 - 1, count, np.int32) // 2**20 * 2**20
    for keys in (whole, whole / 7, np.zeros(count)):
        assert np.array_equal(passes.sort_order(keys), np.argsort(keys, kind="stable"))


def test_nothing_depends_on_the_length_of_a_pass(monkeypatch):
    simulated = jm.simulate("wmmhr", degrees=(16, 18), fraction=0.0005, preset="lcs1")
    fit = jm.invert(jm.Harmonics(16, 18), simulated, penalty=jm.Quadratic(1.0), method="dense")

    def results():
        data = jm.read_observations(simulated.to_frame(), core=igrf())
        rows, lines = data.rows(), [a.lines for a in jm.plot_residuals(fit).axes]
        arrays = [*rows.along, data.values, data.sigma, row_labels(data)]
        arrays += sample_rows(data, data.sigma**-2, 500, 18)
        arrays += [line.get_ydata() for line in sum(map(list, lines), [])]
        return arrays, jm.misfit_table(fit), (fingerprint(data), fit.verdict())

    whole = results()
    monkeypatch.setattr(passes, "_PER_PASS", 700)
    parts = results()
    assert simulated.records > 2 * 700
    for ours, theirs in zip(parts[0], whole[0], strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-12)
    pd.testing.assert_frame_equal(parts[1], whole[1], rtol=1e-10)
    assert parts[2] == whole[2]
