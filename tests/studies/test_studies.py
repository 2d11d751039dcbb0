import contextlib
import json
import shutil
import signal

import numpy as np
import pandas as pd
import pytest

import tbdrun
from tbdrun.simulation.trial import Trials
from tbdrun.version import RESULTS_VERSION
from tests.support import ROOT, assert_same_results, rows, small

pytestmark = pytest.mark.usefixtures("no_pictures")
FILTERS = {"pf": {"type": "bernoulli_pf", "particles": 200}, "grid": {"type": "grid"}}
SCENARIO = small("lattice", filters=FILTERS, trials=30)
STORED = ROOT / "tests" / "data" / "format-1"


@pytest.fixture
def ran(monkeypatch):
    """The trials that this process runs."""
    seen, simulate = [], Trials.simulate
    monkeypatch.setattr(Trials, "simulate", lambda self, *which: seen.append(which) or simulate(self, *which))
    return seen


def test_rows_do_not_depend_on_jobs_or_on_the_other_filters(tmp_path):
    for jobs in (1, 2):
        tbdrun.roc(SCENARIO, [3, 8], jobs=jobs, out=tmp_path / str(jobs))
    assert_same_results(tmp_path / "1", tmp_path / "2")
    scenario = small("lattice", filters={"first": FILTERS["pf"], "pf": FILTERS["pf"]}, trials=30)
    tbdrun.roc(scenario, [3, 8], jobs=1, out=tmp_path / "other")
    both = [rows(tmp_path / name).query("filter == 'pf'").reset_index(drop=True) for name in ("1", "other")]
    pd.testing.assert_frame_equal(*both)


def test_extending_computes_only_what_is_missing(tmp_path, ran):
    tbdrun.sweep(SCENARIO, [3], trials=10, out=tmp_path / "grown", jobs=1)
    tbdrun.sweep(SCENARIO, [3, 8], out=tmp_path / "grown", jobs=1)
    tbdrun.sweep(tmp_path / "grown" / "scenario.yaml", [8, 3], out=tmp_path / "grown", jobs=1)
    assert len(ran) == 60
    tbdrun.sweep(SCENARIO, [3, 8], out=tmp_path / "whole", jobs=1)
    assert_same_results(tmp_path / "grown", tmp_path / "whole")


def test_extending_rewrites_thresholds_and_column_types(tmp_path):
    longer = {"pfa": 0.05, "noise_trials": 60, "vary": {"filters.pf.window": ["3e0", "full"]}, "jobs": 1}
    tbdrun.sweep(SCENARIO, **{**longer, "noise_trials": 20, "vary": {"filters.pf.window": [3]}}, out=tmp_path / "grown")
    tbdrun.sweep(SCENARIO, **longer, out=tmp_path / "grown")
    results = tbdrun.sweep(SCENARIO, **longer, out=tmp_path / "whole")
    assert_same_results(tmp_path / "grown", tmp_path / "whole")
    assert results.summary["filters.pf.window"].tolist() == ["3", "3", "full", "full"]


def test_a_threshold_set_for_a_pfa_gives_it_on_a_fresh_seed(tmp_path):
    first = tbdrun.simulate(
        "lattice", pfa=0.01, noise_trials=1500, trials=2, filters=["grid"], out=tmp_path / "a", jobs=1
    )
    threshold = {"filters.grid.threshold": {"score": first.summary.threshold[0]}}
    fresh = tbdrun.simulate(
        "lattice",
        seed=1,
        overrides=threshold,
        noise_trials=1500,
        trials=2,
        filters=["grid"],
        out=tmp_path / "b",
        jobs=1,
    )
    for found in (first.summary.iloc[0], fresh.summary.iloc[0]):
        error = 2**0.5 * (found.pfa_high - found.pfa_low) / 3.92  # the threshold has the same error as the check
        assert 0 < abs(found.pfa - 0.01) < 3.5 * error < 0.003


def test_too_few_noise_trials_are_refused_with_the_number_needed(tmp_path):
    with pytest.raises(tbdrun.InputError, match="at least 834 noise-only trials"):
        tbdrun.simulate(SCENARIO, pfa=1e-3, noise_trials=100, out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_precision_stops_at_the_same_trial_whatever_the_jobs(tmp_path):
    found = [
        tbdrun.sweep(SCENARIO, [3, 20], filters=["grid"], precision=0.03, trials=5000, jobs=j, out=tmp_path / str(j))
        for j in (1, 2)
    ]
    assert_same_results(tmp_path / "1", tmp_path / "2")
    summary = found[0].summary
    assert ((summary.pd_high - summary.pd_low) / 2).between(0.02, 0.03).all()
    assert summary.trials[0] > summary.trials[1]
    capped = tbdrun.simulate(SCENARIO, precision=0.001, trials=60, jobs=1, out=tmp_path / "capped")
    assert any("raise --trials" in note for note in capped.notes)


def test_a_folder_is_never_mixed_into_or_overwritten_unasked(tmp_path):
    tbdrun.simulate(SCENARIO, out=tmp_path, jobs=1)
    (tmp_path / "notes.txt").write_text("mine")
    before = rows(tmp_path)
    for change in ({"seed": 1}, {"overrides": {"noise.sigma": 1}}, {"filters": ["pf"]}):
        with pytest.raises(tbdrun.InputError, match="another scenario"):
            tbdrun.simulate(SCENARIO, out=tmp_path, **change)
    manifest = json.loads((tmp_path / "run.json").read_text())
    for change, message in (({"results_version": 0}, "results differ"), ({"format_version": 99}, "upgrade")):
        (tmp_path / "run.json").write_text(json.dumps(manifest | change))
        with pytest.raises(tbdrun.InputError, match=message):
            tbdrun.simulate(SCENARIO, out=tmp_path)
    pd.testing.assert_frame_equal(rows(tmp_path), before)
    tbdrun.simulate(SCENARIO, out=tmp_path, seed=1, trials=3, overwrite=True, jobs=1)
    assert rows(tmp_path).trial.max() == 2
    assert (tmp_path / "notes.txt").read_text() == "mine"


def test_a_users_own_scenario_file_is_not_written_over(tmp_path):
    (tmp_path / "scenario.yaml").write_text("# mine")
    with pytest.raises(tbdrun.InputError, match="left alone"):
        tbdrun.simulate(SCENARIO, out=tmp_path, overwrite=True)
    assert (tmp_path / "scenario.yaml").read_text() == "# mine"


@pytest.mark.parametrize("overwrite", [False, True])
@pytest.mark.parametrize("text", ['{"format_version": 1, "run": 7}', "[1]", "not JSON"])
def test_a_folder_with_a_users_own_run_json_is_refused(tmp_path, text, overwrite):
    mine = {tmp_path / "run.json": text, tmp_path / "trials" / "notes.csv": "a,b"}
    (tmp_path / "trials").mkdir()
    for path, content in mine.items():
        path.write_text(content)
    with pytest.raises(tbdrun.InputError, match="left alone") as refusal:
        tbdrun.simulate(SCENARIO, out=tmp_path, overwrite=overwrite)
    assert "--overwrite" not in str(refusal.value)
    assert {path: path.read_text() for path in mine} == mine


def test_overwriting_deletes_only_what_tbdrun_wrote(tmp_path):
    tbdrun.simulate(SCENARIO, trials=2, out=tmp_path, jobs=1)
    mine = [tmp_path / "trials" / "notes.csv", tmp_path / "track.png"]
    for path in mine:
        path.write_text("mine")
    assert tbdrun.simulate(SCENARIO, trials=1, out=tmp_path, overwrite=True).summary.trials[0] == 1
    assert [path.read_text() for path in mine] == ["mine", "mine"]


@pytest.mark.parametrize("damage", ["cut", "flipped", "empty"])
def test_a_damaged_part_is_set_aside_and_run_again(tmp_path, damage):
    tbdrun.simulate(SCENARIO, out=tmp_path, jobs=1)
    before, part = rows(tmp_path), max((tmp_path / "trials").iterdir(), key=lambda path: path.stat().st_size)
    data = bytearray(part.read_bytes())
    data[len(data) // 3] ^= 0xFF
    part.write_bytes({"cut": data[:-50], "flipped": data, "empty": b""}[damage])
    with pytest.raises(tbdrun.InputError, match=part.name):
        tbdrun.write_report(tmp_path)
    tbdrun.simulate(SCENARIO, out=tmp_path, jobs=1)
    pd.testing.assert_frame_equal(rows(tmp_path), before)
    assert (tmp_path / "damaged" / part.name).exists()


def test_a_full_disk_keeps_finished_work(tmp_path, monkeypatch):
    tbdrun.simulate(SCENARIO, trials=10, out=tmp_path, jobs=1)

    def fill(table, path, **_):
        path.write_bytes(b"PAR1")
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(tbdrun.RunError, match="No space left"):
        patch.setattr("pyarrow.parquet.write_table", fill)
        tbdrun.simulate(SCENARIO, out=tmp_path, jobs=1)
    assert rows(tmp_path).trial.nunique() == 10
    assert tbdrun.simulate(SCENARIO, out=tmp_path, jobs=1).summary.trials[0] == 30


def test_runs_that_cannot_fit_are_refused_with_the_figure(tmp_path):
    with pytest.raises(tbdrun.InputError, match=r"about [\d,.]+ GB"):
        tbdrun.simulate("sar", overrides={"frames": 10**7, "sensor.cells": [2048, 2048]}, out=tmp_path / "out")
    with pytest.raises(tbdrun.InputError, match="10,100 points"):
        tbdrun.sweep("sar", "0:100:1", vary={"seed": range(100)}, out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_the_stored_folder_of_format_1_opens_whole(tmp_path):
    folder = shutil.copytree(STORED, tmp_path / "copy")
    stored, again = tbdrun.load_results(STORED), tbdrun.write_report(folder)
    for name in ("summary", "per_frame", "roc", "differences", "sensitivity"):
        old = getattr(stored, name)
        assert len(old)
        pd.testing.assert_frame_equal(getattr(again, name)[old.columns], old)


def test_the_same_seed_still_gives_the_stored_trials(tmp_path):
    """When this fails on purpose, raise RESULTS_VERSION and store another folder beside the old one."""
    assert json.loads((STORED / "run.json").read_text())["results_version"] == RESULTS_VERSION
    options = {"vary": {"noise.sigma": [1]}, "noise_trials": 5, "jobs": 1}
    tbdrun.roc(STORED / "scenario.yaml", [3, 9], out=tmp_path, **options)
    old, new = rows(STORED), rows(tmp_path)
    assert np.isclose(new.score, old.score, atol=1e-3).mean() > 0.9  # last bits differ between processors
    tbdrun.roc(STORED / "scenario.yaml", [3, 9], trials=6, out=shutil.copytree(STORED, tmp_path / "more"), **options)
    assert rows(tmp_path / "more").trial.max() == 5


def test_varying_the_assumed_speed_leaves_the_target_alone(tmp_path):
    scenario = small(target__max_speed=None, assume__max_speed=0.5)
    trials = tbdrun.sweep(scenario, vary={"assume.max_speed": [0.5, 3]}, trials=5, out=tmp_path, jobs=1).trials()
    assert trials.groupby("assume.max_speed").true_vx.std().nunique() == 1


def test_a_stop_that_is_swallowed_still_ends_the_run(tmp_path, monkeypatch):
    def swallow(_):
        with contextlib.suppress(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(Trials, "warm_up", swallow)
    with pytest.raises(KeyboardInterrupt):
        tbdrun.simulate(SCENARIO, trials=10_000, out=tmp_path, jobs=1)
    assert tbdrun.load_results(tmp_path).summary.trials[0] < 10_000
