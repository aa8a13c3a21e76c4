import gzip
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxmag as jm
from tests.support import random_gauss

seeded = settings(max_examples=60, deadline=None, derandomize=True, database=None)
SPELLINGS = {
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "bare utf-16": lambda text: text.encode("utf-16-be"),
    "legacy": lambda text: ("Modèle 1\n\n" + text + "\n\n").encode("cp1252"),
    "gzip": lambda text: gzip.compress(text.encode()),
    "fortran": lambda text: re.sub(
        r"-?\d+\.\d+(e-\d+)?", lambda m: f"{float(m[0]):.17E}".replace("E", "D"), text
    ).encode(),
    "commas": lambda text: re.sub(r"(?<=\d) +(?=[-\d])", ",", text).encode(),
    "tabs": lambda text: re.sub(" +", "\t", text).encode(),
    "decimal commas": lambda text: (
        re.sub(r"(?<=\d) +(?=[-\d])", ";", text).replace(".", ",").encode()
    ),
}


def texts(model, folder):
    jm.write_shc(folder / "model.shc", model, overwrite=True)
    g, h = model.coefficients.tolist()
    rows = [
        f"{n} {m} {g[n][m]!r} {h[n][m]!r}" for n in range(1, model.degree + 1) for m in range(n + 1)
    ]
    return (folder / "model.shc").read_text(), "\n".join(["2020.0 TEST", *rows]) + "\n"


@seeded
@given(st.integers(1, 6), st.integers(0, 999), st.sampled_from(sorted(SPELLINGS)))
def test_any_set_survives_any_spelling(tmp_path_factory, degree, seed, spelling):
    folder, model = tmp_path_factory.mktemp("models"), random_gauss(degree, seed)
    for text in texts(model, folder):
        (folder / "saved").write_bytes(SPELLINGS[spelling](text))
        assert np.array_equal(jm.read_model(folder / "saved").coefficients, model.coefficients)


@seeded
@given(st.integers(0, 600), st.integers(0, 30), st.text("0123456789-.,;eD# \nx\0", max_size=6))
def test_mangled_text_is_read_or_refused_clearly(tmp_path_factory, start, length, junk):
    folder = tmp_path_factory.mktemp("models")
    for text in texts(random_gauss(4), folder):
        (folder / "mangled").write_text(text[:start] + junk + text[start + length :])
        try:
            assert np.isfinite(jm.read_model(folder / "mangled").coefficients).all()
        except jm.InputError as error:
            assert "mangled" in str(error)


def test_cut_and_absurd_files_are_refused(tmp_path):
    shc, cof = texts(random_gauss(4), tmp_path)
    for text, message in (
        ("\n".join(shc.splitlines()[:-9]), r"g\(4, 0\) is missing"),
        ("\n".join(cof.splitlines()[:-2]), r"g\(4, 3\) is missing"),
        (cof + "4 4 1.0 1.0\n", "line 16: this term is given twice"),
        ("1 99999999 1 1 1\n2000.0\n1 0 1.0\n", "beyond the limits"),
        ("", "empty"),
    ):
        (tmp_path / "bad").write_text(text)
        with pytest.raises(jm.InputError, match=message):
            jm.read_model(tmp_path / "bad")


def test_chaosmagpy_loads_what_is_written(tmp_path):
    from chaosmagpy.data_utils import load_shcfile

    model = jm.GaussCoefficients(random_gauss(9).coefficients, reference_radius_km=3393.5)
    jm.write_shc(tmp_path / "mars.shc", model, comment="two\nlines")
    assert np.array_equal(load_shcfile(str(tmp_path / "mars.shc"))[1][:, 0], model.to_vector())
    assert jm.read_model(tmp_path / "mars.shc").reference_radius_km == 3393.5
    with pytest.raises(jm.InputError, match="exists"):
        jm.write_shc(tmp_path / "mars.shc", model)


@pytest.mark.parametrize(
    ("name", "degree", "term", "value"),
    [
        ("models/LCS-1.shc", 185, (0, 1, 1), 0.147477),
        ("models/MF7.shc", 133, (1, 16, 1), 0.3072),
        ("models/MF7.cof", 133, (1, 133, 132), 0.0095),
        ("models/CHAOS-6_static.shc", 110, (0, 21, 0), -0.14742),
        ("models/SIFM.shc", 70, (1, 70, 70), 0.1224),
        ("models/EMM2015.COF", 740, (1, 2, 2), -642.1731),
        ("models/igrf14coeffs.txt", 13, (0, 1, 0), -29441.46),
        ("models/Mars_Langlais2019_maven-l-2018.txt", 134, (1, 134, 134), 0.03121),
        ("crust/Masterton_13470_total_it1_0.glm", 256, (1, 2, 2), 0.032481),
    ],
)
def test_published_models(real, name, degree, term, value):
    model = jm.read_model(real / name, epoch=2015)
    assert (model.degree, model.coefficients[term]) == (degree, pytest.approx(value, abs=1e-9))
    if "Mars" in name:
        assert (model.reference_radius_km, jm.power_spectrum(model)[60]) == pytest.approx(
            (3393.5, 14_674), abs=0.5
        )
