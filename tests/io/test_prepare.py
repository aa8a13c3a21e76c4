import shutil
import sys
import types
import zipfile

import h5py
import numpy as np
import pandas as pd
import pytest
from cdflib.cdfwrite import CDF

import jaxmag as jm
from benchmarks.swarm_files import write_cdf, write_level_1b
from jaxmag.io import indices
from jaxmag.observations.simulated import orbits
from tests.support import RADIUS, igrf, scattered

FIRST_DAY, DAYS = 5600, 4
TRUTH = jm.StatisticalCrust(3.0, 21.0, 1.48).random_field(12).band(4, 12)


def counts(output):
    return {line[14:]: int(line[:12].replace(",", "")) for line in output.splitlines()}


def is_disturbed(days):
    return (days * 8).astype(int) % 8 == 3


@pytest.fixture(scope="module")
def mission(tmp_path_factory):
    """Simulated days of Swarm A and C, with a gap, flagged spikes and 3 disturbed hours."""
    folder, random = tmp_path_factory.mktemp("swarm"), np.random.default_rng(0)
    for day in range(FIRST_DAY, FIRST_DAY + DAYS):
        days = day + np.delete(np.arange(0, 86_400, 15), np.s_[1000:1100]) / 86_400
        for name, orbit in (("A", orbits.SWARM_A), ("C", orbits.SWARM_C)):
            points = orbit.positions(days, RADIUS)
            field = igrf().field(points, mjd2000=days) + np.asarray(TRUTH.field(points))
            is_spike, is_storm = (
                np.arange(len(days)) % 100 == 7,
                is_disturbed(days) & (np.abs(points.latitude) < 35),
            )
            field += (
                random.normal(size=field.shape) * (0.02 + 500 * is_spike + 100 * is_storm)[:, None]
            )
            is_off = np.full(len(days), name == "C")
            path = folder / f"SW_OPER_MAG{name}_LR_1B_{day}_MDR_MAG_LR.cdf"
            write_level_1b(
                path,
                days,
                points,
                field,
                Flags_B=is_off + 2 * is_spike,
                Flags_F=np.where(is_off, 255, 2 * is_spike),
            )
    with zipfile.ZipFile(path.with_suffix(".ZIP"), "w") as archive:
        archive.write(path, path.name)
        archive.writestr("product.HDR", "<header/>")
    path.unlink()
    middles = FIRST_DAY + (np.arange(8 * DAYS) + 0.5) / 8
    np.savetxt(
        folder / "kp.txt",
        np.c_[middles, np.where(is_disturbed(middles), 57, 13), 0 * middles, 0 * middles],
        "%.4f %d %d %d",
    )
    return folder


@pytest.mark.parametrize(
    "kinds", [("--kind", "field"), ("--kind", "along-track", "--kind", "east-west")]
)
@pytest.mark.heavy
def test_from_cdf_days_to_the_crustal_truth(mission, run, tmp_path, kinds):
    options = ("--max-kp", 2, "--kp", mission / "kp.txt", "--every", 300, *kinds)
    removed = counts(
        run("prepare", *mission.glob("SW_*"), *options, "--out", tmp_path / "ready.nc")
    )
    assert (
        removed["read"] == 2 * DAYS * 5660
        and removed["vector flagged (vector only)"] == 2 * DAYS * 57
    )
    assert 100 < removed["Kp at most 2"] < 300
    data = jm.read_observations(tmp_path / "ready.nc")
    assert np.abs(data.values - data.predicted(TRUTH)).max() < 0.2
    run(
        "invert",
        tmp_path / "ready.nc",
        "--sources",
        300,
        "--sigma",
        0.03,
        "--out",
        tmp_path / "model",
    )
    assert (
        jm.degree_correlation(jm.read_model(tmp_path / "model/model.shc"), TRUTH)[4:].min() > 0.99
    )


def test_differences_never_bridge_a_gap(mission, tmp_path):
    table = jm.prepare(
        sorted(mission.glob("*MAGA*"))[0], tmp_path / "along.nc", kinds=["along-track"]
    )
    data = jm.read_observations(tmp_path / "along.nc")
    assert np.linalg.norm(np.subtract(*np.split(data.sites.cartesian(), 2)), axis=1).max() < 120
    # Before each spike and the gap, and the last sample.
    assert table.set_index("step")["samples"]["no along-track partner"] == 57 + 2


def test_presets_apply_every_rule(mission, run, tmp_path):
    hours = FIRST_DAY + (np.arange(-1, 24 * DAYS + 1) + 0.5) / 24
    np.savetxt(
        tmp_path / "rc.dat",
        np.c_[hours, 10 * (hours > FIRST_DAY + 0.1), 0 * hours, 0 * hours],
        "%.6f %g %g %g D",
    )
    wind = pd.DataFrame(
        {
            "mjd2000": hours - 1 / 48,
            "merging_field": 0.5,
            "imf_bz": np.where(hours < FIRST_DAY + 1, -1, 1),
        }
    )
    wind.to_csv(tmp_path / "wind.csv", index=False)
    common = (
        "prepare",
        *mission.glob("SW_*"),
        "--kp",
        mission / "kp.txt",
        "--solar-wind",
        tmp_path / "wind.csv",
        "--preset",
        "lcs1",
    )
    assert "needs rc_rate, which is missing. Give it with --rc" in run(
        *common, "--out", tmp_path / "out.csv", status=2
    )
    removed = counts(run(*common, "--rc", tmp_path / "rc.dat", "--out", tmp_path / "out.csv"))
    # One hour of two satellites at 30 s, give or take the samples at its ends.
    assert removed["|dRC/dt| at most 3 nT/h"] == pytest.approx(240, abs=4)
    table = pd.read_csv(tmp_path / "out.csv")
    assert (
        set(table["platform"]) == {"A", "C", "A-C"}
        and table.dropna(subset="b_r")["qd_latitude"].abs().max() <= 55
    )
    assert table.query("abs(qd_latitude) > 55")["time"].min() >= "2015-05-03"


def test_both_champ_layouts(tmp_path):
    points, days = scattered(4), 3000 + np.arange(4.0)
    nec = (igrf().field(points, mjd2000=days) + [1, 2, 3])[:, [1, 2, 0]] * [-1, 1, -1]
    time, double = (CDF.CDF_EPOCH, 63_113_904e6 + days * 86_400e3), CDF.CDF_DOUBLE
    write_cdf(
        tmp_path / "CH-gfz.cdf",
        {
            "EPOCH": time,
            "GEO_LAT": (double, points.latitude),
            "GEO_LON": (double, points.longitude),
            "GEO_ALT": (double, points.radius_km - RADIUS),
            "NEC_VEC": (double, nec),
        },
    )
    flags = {
        "Flags_B": np.array([[4, 32], [32, 0], [0, 2], [0, 0]]),
        "Flags_q": np.array([17, 7, 6, 0]),
    }
    write_level_1b(
        tmp_path / "CH_vires.cdf", days, points, nec[:, [2, 0, 1]] * [-1, -1, 1], **flags
    )
    for name, vectors in (("CH-gfz.cdf", 4), ("CH_vires.cdf", 1)):
        jm.prepare(tmp_path / name, tmp_path / "out.csv", overwrite=True)
        table = pd.read_csv(tmp_path / "out.csv").dropna(subset="b_r")
        assert table[["b_r", "b_theta", "b_phi"]].to_numpy() == pytest.approx(
            np.tile([1, 2, 3], (vectors, 1))
        )
    (tmp_path / "cut.cdf").write_bytes((tmp_path / "CH_vires.cdf").read_bytes()[:-20])
    with pytest.raises(jm.InputError, match="cut short"):
        jm.prepare(tmp_path / "cut.cdf", tmp_path / "cut.csv")


def test_times_outside_the_core_model_are_an_error(run, tmp_path):
    (tmp_path / "old.csv").write_text("year,latitude,longitude,radius_km,F\n1850,0,0,6371,30000\n")
    assert "outside the model's span" in run(
        "prepare", tmp_path / "old.csv", "--out", tmp_path / "out.csv", status=2
    )


def test_chaos_external_field_is_subtracted(tmp_path, monkeypatch):
    import chaosmagpy

    breaks = np.array([0.0, 9000])
    model = chaosmagpy.CHAOS(
        breaks,
        order=1,
        coeffs_static=np.zeros((1, 1, 3)),
        coeffs_gsm=np.array([15.0, 0, 0, 1, 0, 0, 0, 0]),
        coeffs_sm=np.zeros(8),
        breaks_delta=dict.fromkeys(("q10", "q11", "s11"), breaks),
        coeffs_delta=dict.fromkeys(("q10", "q11", "s11"), np.ones((1, 1))),
    )
    (tmp_path / "chaos.mat").touch()
    monkeypatch.setattr(chaosmagpy, "load_CHAOS_matfile", lambda path: model)
    points, days = scattered(7)[3:], 5000 + np.arange(4.0)
    external = np.transpose(
        model(
            days,
            points.radius_km,
            90 - points.latitude,
            points.longitude,
            source_list=["gsm", "sm"],
        )
    )
    write_level_1b(
        tmp_path / "raw.cdf", days, points, igrf().field(points, mjd2000=days) + external
    )
    jm.prepare(tmp_path / "raw.cdf", tmp_path / "out.nc", external=tmp_path / "chaos.mat")
    assert (
        np.abs(jm.read_observations(tmp_path / "out.nc").values).max()
        < 1e-6
        < 5
        < np.abs(external).max()
    )


def test_download_against_a_stand_in_for_viresclient(mission, tmp_path, monkeypatch):
    asked, source = {}, sorted(mission.glob("*MAGA*"))[0]

    class SwarmRequest:
        def set_collection(self, name):
            asked["collection"] = name

        def set_products(
            self, measurements=None, models=None, auxiliaries=None, sampling_step=None
        ):
            asked.update(measurements=measurements, step=sampling_step)

        def get_between(self, start_time, end_time, filetype="cdf"):
            return types.SimpleNamespace(
                to_file=lambda path, overwrite=False: shutil.copy(source, path)
            )

    monkeypatch.setitem(
        sys.modules, "viresclient", types.SimpleNamespace(SwarmRequest=SwarmRequest)
    )
    jm.download_swarm(tmp_path / "day.cdf", "A", "2015-05-02", "2015-05-03", every_s=15)
    assert (asked["collection"], asked["step"]) == (
        "SW_OPER_MAGA_LR_1B",
        "PT15S",
    ) and "Flags_B" in asked["measurements"]
    assert (tmp_path / "day.cdf").read_bytes() == source.read_bytes()


def test_raw_swarm_text_gives_the_published_residuals(real, run, tmp_path):
    files = [real / f"satellite/SW_{name}_AprilMayJune18_dark_quiet_NEC.txt" for name in "AB"]
    columns = "mjd2000,radius_km,colatitude,longitude,b_r,b_theta,b_phi,-,-,-,"
    columns += "external_r,external_theta,external_phi"
    run(
        "prepare",
        *files,
        "--columns",
        columns,
        "--core",
        real / "models/CHAOS-8.1_core.shc",
        "--platform",
        "A",
        "--platform",
        "B",
        "--out",
        tmp_path / "ours.csv",
    )
    ours, theirs = (
        pd.read_csv(path).set_index(["platform", "radius_km", "longitude"])
        for path in (tmp_path / "ours.csv", real / "satellite/swarm_2018_residuals.csv")
    )
    assert (
        len(ours) == 5282
        and (ours[["b_r", "b_theta", "b_phi"]] - theirs[["b_r", "b_theta", "b_phi"]])
        .abs()
        .to_numpy()
        .max()
        < 0.01
    )


def test_real_differences_scatter_less_than_the_residuals(real, tmp_path):
    jm.prepare(
        list(real.glob("satellite/swarm_Concat_?.csv")),
        tmp_path / "out.csv",
        kinds=["field", "along-track", "east-west"],
    )
    table = pd.read_csv(tmp_path / "out.csv").query("abs(qd_latitude) < 55")
    kind = np.where(
        table["latitude_2"].isna(),
        "field",
        np.where(table["platform"] == "A-C", "east-west", "along-track"),
    )
    groups = table[["b_r", "b_theta", "b_phi", "total_field_anomaly"]].groupby(kind)
    assert groups.size().min() > 1500 and (
        groups.std().drop("field") < 0.6 * groups.std().loc["field"]
    ).all(axis=None)


def test_vires_exports(real, tmp_path):
    for ending in ("cdf", "csv"):
        jm.prepare(real / f"satellite/test_data_01.{ending}", tmp_path / f"{ending}.csv")
    first, second = (pd.read_csv(tmp_path / f"{ending}.csv") for ending in ("cdf", "csv"))
    pd.testing.assert_frame_equal(first, second, atol=2e-3)
    assert (len(first), first["time"][1], first["radius_km"][0]) == (
        192,
        "2016-01-01T00:28:10Z",
        pytest.approx(6828.39061),
    )
    # VirES interpolates IGRF in decimal years, and jaxmag and ChaosMagPy in days: 0.02 nT apart.
    export = real / "satellite/fixture_paldata_item_MAGA.nc4"
    jm.prepare(export, tmp_path / "ours.nc")
    jm.prepare(export, tmp_path / "theirs.nc", core=None, subtract=["B_NEC_IGRF"])
    assert jm.read_observations(tmp_path / "ours.nc").values == pytest.approx(
        jm.read_observations(tmp_path / "theirs.nc").values, abs=0.03
    )


def test_near_surface_files(real, tmp_path):
    layout = jm.Layout(columns="longitude,latitude,radius_km,total_field_anomaly")
    survey = jm.read_observations(
        real / "near_surface/wdmam_geocentric.dat", layout=layout, epoch=1990
    )
    assert (survey.values[1], survey.sites.radius_km[1]) == (-53.122, 6361.759)
    layout = jm.Layout(frame="geodetic", missing=(88888, 888.888, -999))
    jm.prepare(
        real / "near_surface/oamjumpsapplied.dat",
        tmp_path / "out.csv",
        layout=layout,
        selection=jm.Selection(years=(2000, 2015)),
    )
    biases = pd.read_csv(tmp_path / "out.csv")
    assert biases[["b_r", "b_theta", "b_phi"]].abs().median().max() < 120
    assert biases.query("platform == 'HER'")["latitude"].iloc[0] == pytest.approx(-34.25, abs=0.02)


def test_index_files(real, tmp_path):
    import chaosmagpy

    def at(index, time):
        return index.at(
            np.array([(pd.Timestamp(time) - pd.Timestamp("2000-01-01")) / pd.Timedelta(days=1)])
        )[0]

    dst = indices.read_dst(real / "indices/Dst_all.wdc")
    assert [
        at(dst, time) for time in ("1957-01-02 20:30", "1989-03-14 01:00", "2019-04-10 01:59")
    ] == [-41, -589, -17]
    assert at(
        indices.read_kp(real / "indices/Kp_def2009.wdc"), "2009-01-01 07:00"
    ) == pytest.approx(8 / 3)
    kp = indices.read_kp(real / "indices/Kp_ap_Ap_SN_F107_since_2024.txt")
    assert at(kp, "2024-01-01 19:00") == pytest.approx(10 / 3)
    with pytest.raises(jm.InputError, match="does not cover 2023-12-31"):
        at(kp, "2023-12-31")
    (tmp_path / "kp.txt").write_text("2024 01 01 03.0 04.50 33603.125 33603.1875 1.333 5 1\n")
    assert at(indices.read_kp(tmp_path / "kp.txt"), "2024-01-01 05:00") == pytest.approx(4 / 3)
    path = chaosmagpy.basicConfig["file.RC_index"]
    theirs = h5py.File(path)
    assert indices.read_rc(path).at(theirs["time"][5000:5003]) == pytest.approx(
        theirs["RC"][5000:5003]
    )
