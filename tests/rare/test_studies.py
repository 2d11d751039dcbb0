"""Rare rates through the commands and the result folder."""

import shutil

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import tbdrun
from tbdrun.metrics.thresholds import Calibration
from tbdrun.planning.plan import Plan, make_points
from tbdrun.rare.catalogue import has_target_like_alarms
from tbdrun.rare.trials import ImportanceSampler
from tbdrun.studies.steady_state import FoundThreshold
from tbdrun.studies.thresholds import take_threshold
from tests.support import cli

pytestmark = [pytest.mark.long, pytest.mark.usefixtures("no_pictures")]
CELLS = 16
SCENARIO = {
    "name": "line",
    "frames": 3,
    "snr_db": 15,
    "trials": 150,
    "sensor": {"type": "lattice", "cells": [CELLS]},
    "noise": {"type": "gaussian"},
    "assume": {"snr_db": 0},
    "filters": {"peak": {"type": "peak"}},
}
STUDY = {"snr_db": [12, 18], "pfa": 1e-8, "noise_trials": 300, "jobs": 1}


def true_rate(threshold):
    """At an assumed amplitude of 1 the score is the brightest cell, less a half."""
    return -np.expm1(CELLS * stats.norm.logcdf(threshold + 0.5))


@pytest.fixture(scope="module", autouse=True)
def short_pilot():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("tbdrun.rare.pilot._SCREENING_TRIALS", (1, 2, 4))
        patch.setattr("tbdrun.rare.pilot._TUNING_TRIALS", (150,))
        patch.setattr("tbdrun.rare.procedure._FIRST_TRIALS", 1000)
        patch.setattr("tbdrun.rare.procedure._DIRECT_TRIALS", 200)
        yield


@pytest.fixture(scope="module")
def study(tmp_path_factory, short_pilot):
    return tbdrun.sweep(SCENARIO, **STUDY, out=tmp_path_factory.mktemp("rare"))


@pytest.fixture
def copy(study, tmp_path):
    return shutil.copytree(study.folder, tmp_path / "copy")


@pytest.fixture
def weighed(monkeypatch):
    """The number of trials in each batch of weighted trials that this process runs."""
    counts = []
    run = ImportanceSampler.run

    def counting(self, stage, start, stop):
        counts.append(stop - start)
        return run(self, stage, start, stop)

    monkeypatch.setattr(ImportanceSampler, "run", counting)
    return counts


def assert_same(first, second):
    for name in ("summary", "roc", "sensitivity"):
        tables = (getattr(results, name).filter(regex="^(?!cpu)") for results in (first, second))
        pd.testing.assert_frame_equal(*tables, check_exact=True)


def test_the_tables_hold_the_closed_form(study):
    for row in study.summary.itertuples():
        assert (row.pfa_method, row.threshold_pfa) == ("importance", 1e-8)
        assert pd.isna(row.pfa_unreliable)
        assert 0.5e-8 < true_rate(row.threshold) < 2e-8
        assert row.pfa_low < row.pfa < row.pfa_high <= 2 * row.pfa_low
        assert row.threshold_low < row.threshold < row.threshold_high
        assert row.pd_overall_low <= row.pd_low < row.pd_high <= row.pd_overall_high
    roc = study.roc.query("snr_db == 12")
    assert roc["threshold"].is_monotonic_increasing
    assert roc["pfa"].is_monotonic_decreasing
    assert roc["pfa"].iloc[[0, -1]].tolist() == [1, study.summary["pfa"][0]]
    assert np.diff(np.log10(roc["pfa"])).min() > -1
    errors = np.log(roc["pfa_high"] / roc["pfa_low"]) / 3.92
    assert (np.abs(np.log(true_rate(roc["threshold"]) / roc["pfa"])) < 4 * errors).all()
    crossing = study.sensitivity.iloc[0]
    assert crossing["snr_db_overall_low"] < crossing["snr_db_low"] < crossing["snr_db_high"]
    assert crossing["snr_db_high"] <= crossing["snr_db_overall_high"]


def test_weighted_trials_lie_apart_and_serve_every_point(study, copy, weighed):
    assert len(study.trials()) == 2 * (150 + 300) * 3
    stored = sum(pd.read_parquet(path)["trial"].nunique() for path in (copy / "weighted").iterdir())
    assert stored == study.summary["weighted_trials"][0]
    more = tbdrun.sweep(SCENARIO, **STUDY | {"snr_db": [15]}, out=copy)
    assert not weighed
    assert more.summary["threshold"].nunique() == 1
    assert_same(tbdrun.write_report(copy), more)


@pytest.mark.parametrize("where", ["here", "workers", "cluster"])
def test_lost_and_damaged_parts_are_run_again_to_the_same_result(study, copy, where, weighed, request):
    lost = [min((copy / "weighted").glob(f"*-{stage}-*")) for stage in ("scout-2", "tune-1", "check")]
    lost.pop().write_bytes(b"cut short")
    for path in lost:
        path.unlink()
    options = {"jobs": 2 if where == "workers" else 1}
    if where == "cluster":
        distributed = pytest.importorskip("distributed")
        cluster = distributed.LocalCluster(n_workers=1, processes=False, dashboard_address=None)
        request.addfinalizer(cluster.close)
        options["scheduler"] = cluster.scheduler_address
    assert_same(tbdrun.sweep(SCENARIO, **STUDY | options, out=copy), study)
    assert len(list((copy / "damaged").iterdir())) == 1
    assert sum(weighed) == 0 if where == "workers" else 0 < sum(weighed) < 1500


def test_only_redo_and_overwrite_delete_weighted_trials(study, copy, weighed):
    (copy / "weighted" / "mine.txt").write_text("the user's")
    counted = tbdrun.sweep(SCENARIO, **STUDY | {"pfa": 0.05}, out=copy).summary
    assert counted["pfa_method"].tolist() == ["direct"] * 2
    one_point = tbdrun.sweep(SCENARIO, **STUDY | {"snr_db": [12]}, out=copy).summary
    assert one_point["pfa"].equals(study.summary["pfa"])
    assert not weighed
    for options in ({"redo": "peak"}, {"overwrite": True}):
        shutil.copytree(study.folder / "weighted", copy / "weighted", dirs_exist_ok=True)
        tbdrun.simulate(SCENARIO, 12, trials=2, jobs=1, out=copy, **options)
        assert [path.name for path in (copy / "weighted").iterdir()] == ["mine.txt"]


def test_a_failed_check_is_marked_wherever_the_rate_is_shown(copy, monkeypatch):
    monkeypatch.setattr("tbdrun.rare.diagnostics.wrong_mean_weight", lambda curve: "of a made-up cause")
    monkeypatch.setattr("tbdrun.rare.procedure._PATIENCE", 0)
    results = tbdrun.sweep(SCENARIO, **STUDY, out=copy)
    assert (
        set(results.summary["pfa_unreliable"]) == set(results.sensitivity["pfa_unreliable"]) == {"of a made-up cause"}
    )
    assert (results.summary["pfa_low"] == 0).all()
    assert (results.summary["pfa_high"] > 0.01).all()
    assert results.summary["pd_overall_low"].isna().all()
    assert results.roc.query("pfa_method == 'importance'")["pfa_unreliable"].notna().all()
    for text in (cli("report", copy).stdout, (copy / "report.html").read_text()):
        assert text.count("unreliable") >= 3
        assert "made-up" in text


def test_track_sets_the_threshold_of_the_closed_form(tmp_path):
    frames = np.zeros((3, CELLS))
    frames[1, 4] = 7
    rows = tbdrun.track(SCENARIO, frames, pfa=1e-8, pfa_method="importance", out=tmp_path)
    assert rows["detected"].tolist() == [False, True, False]
    assert 0.5e-8 < true_rate(rows.attrs["summary"][0]["threshold"]) < 2e-8


def test_a_users_filter_is_told_how_far_counts_confirm_it(study):
    record = study._manifest.points[0].model_copy(deep=True)
    series = record.series["peak"]
    assert not series.notes
    own = {"peak": {"type": "tests.tuning.parts:Average", "threshold": {"pfa": 1e-8}}}
    (point,) = make_points(tbdrun.load_scenario(SCENARIO | {"filters": own}))
    found = FoundThreshold(Calibration(series.threshold, 1e-8), series.threshold_range, None, series.importance_sampled)
    take_threshold(record, point, "peak", found)
    assert "down to about 0.03" in record.series["peak"].notes["decoys"]  # 20 alarms in 600 frames


@pytest.mark.parametrize(
    ("pfa", "options", "is_weighed"),
    [
        (1e-3, {}, False),
        (1e-4, {"noise_trials": 40_000}, False),
        (1e-4, {"noise_trials": 300}, True),
        (1e-4, {}, True),
        (1e-4, {"pfa_method": "direct"}, False),
        (0.1, {"pfa_method": "importance"}, True),
    ],
)
def test_auto_counts_where_that_is_cheap_or_was_asked_for(pfa, options, is_weighed):
    scenario = tbdrun.load_scenario(SCENARIO, {"filters.peak.threshold": {"pfa": pfa}})
    points = make_points(scenario)
    assert bool(Plan(scenario, points, **options).sampled_rates(*points)) == is_weighed


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"pfa": 1e-11}, "lowest that can be measured, 1e-10"),
        ({"pfa": 1e-8, "pfa_method": "weighted"}, "auto, direct or importance"),
        ({"pfa": 1e-8, "pfa_method": "direct", "noise_trials": 9}, "--pfa-method importance needs far fewer"),
        ({"pfa": 1e-8, "overrides": {"noise": {"type": "tests.rare.parts:WrongRatio"}}}, "is not the ratio"),
        ({"pfa": 1e-6, "overrides": {"noise": {"type": "recorded", "path": "it.npy"}}}, "400 frames support is 0.025"),
    ],
)
def test_a_rate_out_of_reach_is_refused_before_any_trial(options, cause, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("it.npy", np.random.default_rng(0).normal(size=(400, CELLS)))
    with pytest.raises(tbdrun.InputError, match=cause):
        tbdrun.simulate(SCENARIO, **options)
    assert not (tmp_path / "results").exists()


# One cell and one frame, so that the score is logit(p_birth) + A z - A² / 2.
BAYES = {
    "frames": 1,
    "sensor": {"type": "lattice", "cells": [1], "template": [1]},
    "noise": {"type": "gaussian"},
    "snr_db": 9,
    "assume": {"p_birth": 0.5, "p_initial": 0},
    "filters": {"grid": {"type": "grid"}},
}


def bayes_sweep(snrs, out):
    return tbdrun.sweep(BAYES, snrs, pfa=1e-7, trials=5, noise_trials=20, jobs=1, out=out)


def stages(folder, name):
    """Return the noise keys under which a folder has trials of a stage."""
    return {path.name.split("-")[1] for path in (folder / "weighted").iterdir() if f"-{name}-" in path.name}


def test_neighbouring_snrs_share_a_narrow_pilot_and_keep_the_thresholds_that_they_have_alone(tmp_path):
    both = bayes_sweep([8, 10], tmp_path / "both")
    assert len(stages(both.folder, "scout-1")) == len(stages(both.folder, "target-scout-1")) == 1
    assert len(stages(both.folder, "check")) == 2
    amplitudes = 10 ** (both.summary["snr_db"] / 20)
    rates = stats.norm.sf(both.summary["threshold"] / amplitudes + amplitudes / 2)
    assert ((rates > 0.6e-7) & (rates < 1.6e-7)).all()
    assert bayes_sweep([10], tmp_path / "one").summary["threshold"].item() == both.summary["threshold"][1]


def test_a_folder_with_a_broad_pilot_goes_on_from_it(tmp_path, monkeypatch, weighed):
    with monkeypatch.context() as patch:
        patch.setattr("tbdrun.rare.procedure.has_target_like_alarms", lambda *_: False)
        first = bayes_sweep([8], tmp_path)
    assert not stages(tmp_path, "target-scout-1")
    weighed.clear()
    assert bayes_sweep([8], tmp_path).summary["threshold"].equals(first.summary["threshold"])
    assert not weighed


def test_a_narrow_pilot_that_misses_the_alarms_gives_way_to_a_broad_one(tmp_path, monkeypatch):
    monkeypatch.setattr("tbdrun.rare.catalogue._resembles_target", lambda family, _: family.sign < 0)
    monkeypatch.setattr("tbdrun.rare.procedure._PATIENCE", 500)
    (row,) = bayes_sweep([8], tmp_path).summary.itertuples()
    assert pd.isna(row.pfa_unreliable)
    assert 0.6e-7 < stats.norm.sf(row.threshold / 10**0.4 + 10**0.4 / 2) < 1.6e-7


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({}, True),
        ({"assume.noise": {"sigma": 2}}, False),
        ({"assume.noise_level": "history"}, False),
        ({"filters.marginal": {"type": "cfar_kalman"}}, False),
    ],
)
def test_only_a_bayes_filter_with_the_true_noise_model_is_known_to_have_alarms_like_targets(keys, expected):
    scenario = tbdrun.load_scenario(tbdrun.load_scenario("classic", filters=["marginal"]), keys)
    assert has_target_like_alarms(scenario, "marginal") == expected
