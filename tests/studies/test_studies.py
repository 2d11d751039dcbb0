import contextlib
import signal

import pandas as pd
import pytest

import tbdrun
from tbdrun.simulation.trial import Trials
from tests.support import assert_same_results, rows, small

pytestmark = pytest.mark.usefixtures("no_pictures")
FILTERS = {"pf": {"type": "bernoulli_pf", "particles": 200}, "grid": {"type": "grid"}}
SCENARIO = small("lattice", filters=FILTERS, trials=30)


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
    assert ran.total() == 2 * 60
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

    def fill(table, file, **_):
        file.write(b"PAR1")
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


def test_advice_on_too_many_noise_trials_names_only_options_that_help(tmp_path):
    scenario = small(noise="gaussian", frames=1)
    for pfa, remedy in (
        (1e-9, "ask for a higher pfa, or raise `frames`"),
        (1e-7, "Give --noise-trials from 100000000"),
    ):
        with pytest.raises(tbdrun.InputError, match=remedy) as refusal:
            tbdrun.simulate(scenario, pfa=pfa, pfa_method="direct", out=tmp_path)
        assert "leave it out" not in str(refusal.value)
