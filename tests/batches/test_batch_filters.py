"""A user's batch filter in every command. Its score is a standard normal variable, so its rates are known."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import ndtr

import tbdrun
from tbdrun.report.answer import answer
from tests.recordings.nights import Night

CELLS = 12


class Summed(tbdrun.BatchFilter):
    """The brightest cell of the batch's sum. Its amplitude is the time that it was given."""

    tuning_keys = {"share": [0.25, 1.0]}  # noqa: RUF012

    class Parameters(tbdrun.Parameters):
        share: float = 1.0

    def search(self, frames, times):
        used = frames[: max(round(self.parameters.share * len(frames)), 1)]
        sums = used.sum(axis=0) / len(used) ** 0.5
        return [[tbdrun.Track(0, sums.max(), x=sums.argmax(), amplitude=time)] for time in times]


class Short(Summed):
    def search(self, frames, times):
        return super().search(frames, times)[1:]


def scenario(kind="Summed", **keys):
    return {
        "frames": 10,
        "period": 2,
        "snr_db": 20,
        "trials": 4,
        "sensor": {"type": "image", "cells": [CELLS], "blur": 0.2},
        "noise": "gaussian",
        "target": {"present": [0, 9], "start": {"x": 5, "vx": 0}, "motion": {"type": "constant_velocity", "q": 0}},
        "filters": {"mine": {"type": f"{__name__}:{kind}", "threshold": {"score": 4}, **keys}, "peak": "peak"},
    }


def test_rows_say_when_they_were_decided_and_the_delay_counts_to_it(tmp_path):
    results = tbdrun.simulate(scenario(batch=4), jobs=1, out=tmp_path)
    rows = results.trials().query("trial == 0").set_index("filter")
    assert list(rows.loc["mine", "decided_frame"]) == [3] * 4 + [7] * 4 + [9] * 2
    assert list(rows.loc["peak", "decided_frame"]) == list(range(10))
    assert_array_equal(rows.loc["mine", "amplitude"], 2 * np.arange(10))
    assert set(results.tracks()["decided_frame"]) == {3, 7, 9}
    assert list(results.summary["delay_frames"]) == [3, 0]
    assert list(results.per_frame.query("filter == 'mine'")["pd_cumulative"][2:4]) == [0, 1]
    (remark,) = (one for one in answer(results, results.summary).remarks if "looks ahead" in one)
    assert "4 frames at once. Its delay is 3.0 frames, against 0.0" in remark
    assert tbdrun.replay(tmp_path, trial=1, out=tmp_path / "replay.png").exists()


def test_a_batch_filter_can_join_a_folder_of_causal_ones(tmp_path):
    tbdrun.simulate(scenario(), filters=["peak"], jobs=1, out=tmp_path)
    tbdrun.simulate(scenario(), jobs=1, out=tmp_path)
    rows = pd.read_parquet(tmp_path / "trials")
    assert_array_equal(rows["decided_frame"], np.where(rows["filter"] == "mine", 9, rows["frame"]))


def test_a_recording_is_one_batch_with_its_own_times(tmp_path):
    frames = np.random.default_rng(0).normal(size=(23, CELLS))
    times = np.r_[np.arange(20), 25, 26, 30]
    np.savez(tmp_path / "frames.npz", frames=frames, times=times)
    rows = tbdrun.track(
        scenario(), tmp_path / "frames.npz", recording={"times": "times"}, filters=["mine"], out=tmp_path / "out"
    )
    assert set(rows["decided_frame"]) == {22}
    assert_allclose(rows["score"], frames.sum(axis=0).max() / 23**0.5, rtol=1e-5)
    assert_allclose(rows["amplitude"], 2 * times)


@pytest.mark.parametrize(
    ("pfa", "batch"),
    [(0.02, 10), pytest.param(1e-6, 10, marks=pytest.mark.long), pytest.param(1e-6, 4, marks=pytest.mark.long)],
)
def test_thresholds_hold_their_rate(tmp_path, pfa, batch):
    results = tbdrun.simulate(scenario(batch=batch), filters=["mine"], pfa=pfa, jobs=1, out=tmp_path)
    true = 1 - ndtr(results.summary["threshold"].item()) ** CELLS
    assert pfa / 2 < true < 2 * pfa


@pytest.mark.long
def test_tuning_finds_that_all_frames_should_be_used(tmp_path):
    results = tbdrun.tune(
        scenario(share=0.25), pfa=0.02, filters=["mine"], budget=3, snr_precision=1.5, jobs=1, out=tmp_path
    )
    assert tbdrun.load_scenario(results.folder / "tuned.yaml").filters["mine"].share == 1
    assert any("looks ahead" in remark for remark in answer(results, results.summary).remarks)


def test_faults_are_named(tmp_path):
    with pytest.raises(tbdrun.RunError, match="a list for each of the 10 frames"):
        tbdrun.simulate(scenario("Short"), jobs=1, out=tmp_path)
    with pytest.raises(tbdrun.InputError, match="cannot answer a frame at a time"):
        tbdrun.Tracker(scenario())
    with pytest.raises(tbdrun.InputError, match="batch"):
        tbdrun.load_scenario(scenario(), {"filters.peak.batch": 3})


@pytest.mark.long
def test_the_negated_frames_show_what_is_no_target():
    night = Night(30, peak=1.2, seed=1)
    dark = np.outer(*night.profiles(np.array([20.0, 0])))
    frames = night.frames() - np.float32([1.5 * np.roll(dark, 30 + number, 1) for number in range(30)])
    tables, _ = night.surveyed(frames, "stack")
    assert len(night.held(tables)) == 30
    assert tables.summary[["tracks", "negated_tracks"]].to_numpy().tolist() == [[1, 1]]


def test_a_very_long_recording_is_stacked_in_equal_batches(tmp_path):
    frames = np.random.default_rng(0).normal(size=(4200, CELLS))
    rows = tbdrun.track(
        scenario(), frames, overrides={"filters": {"stack": "stack"}, "assume.max_speed": 0.01}, out=tmp_path
    )
    assert sorted(set(rows["decided_frame"])) == list(range(839, 4200, 840))


@pytest.mark.long
def test_the_limit_says_that_a_filter_which_looks_ahead_can_pass_it(tmp_path):
    options = {"filters": ["mine"], "pfa": 0.1, "noise_trials": 100, "limit": True, "jobs": 1}
    results = tbdrun.simulate(scenario() | {"snr_db": 0}, out=tmp_path, **options)
    (remark,) = (one for one in answer(results, results.summary).remarks if "can pass it" in one)
    assert "only a filter that looks ahead or" in remark
