"""Several targets through studies, folders and `track`."""

import numpy as np
import pandas as pd
import pytest

import tbdrun
from tbdrun.store import store
from tests.support import cli

pytestmark = pytest.mark.long

FILTERS = {"multi": "multi_bernoulli", "gnn": "cfar_gnn", "one": {"type": "marginal_pf", "particles": 500}}
TARGETS = [{"start": {"x": 4, "vx": 0.8, "y": 5}}, {"start": {"x": 15, "y": 16, "vy": -0.4}, "present": [2, 9]}]
SCENARIO = {
    "frames": 10,
    "trials": 3,
    "snr_db": 12,
    "sensor": {"type": "image", "cells": [20, 20]},
    "noise": "gaussian",
}
SCENARIO |= {"targets": TARGETS, "assume": {"motion": {"q": 0.001}, "p_death": 0.02}, "filters": FILTERS}


class Nothing(tbdrun.MultiFilter):
    class Parameters(tbdrun.Parameters):
        labels: tuple[int, ...] = ()

    def start(self):
        pass

    def step(self, frame):
        return [tbdrun.Track(label, 1.0) for label in self.parameters.labels]


def kill(*_):
    raise SystemError


def study(out, **options):
    return tbdrun.sweep(SCENARIO, [6, 12], out=out, jobs=1, **{"noise_trials": 3, **options})


def assert_same(first, second):
    for name in ("summary", "per_frame", "differences"):
        tables = (getattr(results, name).filter(regex="^(?!cpu|asked)") for results in (first, second))
        pd.testing.assert_frame_equal(*tables)
    pd.testing.assert_frame_equal(first.tracks(), second.tracks())
    pd.testing.assert_frame_equal(first.truth(), second.truth())
    assert len(pd.read_parquet(first.folder / "tracks")) == len(first.tracks())


def test_the_tables_equal_a_count_from_the_rows(tmp_path):
    results = study(tmp_path)
    tracks = results.tracks().query("detected and not noise_only and snr_db == 12")
    truth = results.truth().query("snr_db == 12")
    assert len(truth) == 3 * 18
    pairs = tracks.merge(truth, on=["trial", "frame"], suffixes=("", "_true"))
    pairs["square"] = (pairs.x - pairs.x_true) ** 2 + (pairs.y - pairs.y_true) ** 2
    summary = results.summary.query("snr_db == 12").set_index("filter")
    for label, own in pairs.query("square < 9").groupby("filter"):
        near = own.groupby(["trial", "frame", "label_true"])["square"].min()
        left_over = len(truth) + (tracks["filter"] == label).sum() - 2 * len(near)
        assert summary["gospa"][label] == pytest.approx(np.sqrt((near.sum() + 4.5 * left_over) / 30))
        assert summary["pd_on_target"][label] == pytest.approx((near <= 4).sum() / len(truth))
    assert summary["pd_on_target"]["multi"] > 0.9 > 0.6 > summary["pd_on_target"]["one"]
    gap = results.differences.query("snr_db == 12 and filter == 'multi' and versus == 'one'").iloc[0]
    assert gap["gospa_difference"] == pytest.approx(summary["gospa"]["multi"] - summary["gospa"]["one"])
    assert gap["gospa_difference_high"] < 0

    strongest = (
        results.tracks().query("filter == 'multi'").groupby(["snr_db", "noise_only", "trial", "frame"])["score"].max()
    )
    rows = results.trials().query("filter == 'multi'").set_index(["snr_db", "noise_only", "trial", "frame"])
    pd.testing.assert_series_equal(rows["score"].sort_index(), strongest)
    assert "GOSPA" in cli("report", tmp_path).stdout
    assert (tmp_path / "gospa_by_snr.png").exists()
    assert "switches" in set(tbdrun.compare(tmp_path, tmp_path)["metric"])
    assert tbdrun.replay(tmp_path, snr_db=12, frames=[5]).exists()


@pytest.mark.usefixtures("no_pictures")
def test_changes_and_kills_end_as_a_fresh_folder(tmp_path, monkeypatch):
    change = {
        "filters.multi.threshold": {"p_exist": 0.99},
        "gospa_cutoff": 2,
        "filters.gnn": {"type": "cfar_gnn", "error": 1},
    }
    study(tmp_path / "a", trials=2, filters=["multi", "gnn"])
    with monkeypatch.context() as patch, pytest.raises(SystemError):
        patch.setattr(store, "write_sets", kill)
        study(tmp_path / "a", overrides=change, redo=["gnn"])
    study(tmp_path / "a", overrides=change, redo=["gnn"], trials=2)
    with monkeypatch.context() as patch, pytest.raises(SystemError):
        patch.setattr(store, "write_part", kill)
        study(tmp_path / "a", overrides=change, trials=9)
    fresh = study(tmp_path / "b", overrides=change)
    assert_same(study(tmp_path / "a", overrides=change), fresh)

    max((tmp_path / "a" / "tracks").iterdir()).write_bytes(b"damaged")
    assert_same(study(tmp_path / "a", overrides=change), fresh)
    with pytest.raises(tbdrun.InputError, match=r"targets\.1\.start\.x was 15"):
        study(tmp_path / "a", overrides=change | {"targets.1.start.x": 14})


@pytest.mark.usefixtures("no_pictures")
def test_a_users_filter_may_have_no_track_but_not_two_of_one_label(tmp_path):
    own = {"type": f"{__name__}:Nothing"}
    results = study(tmp_path / "a", overrides={"filters": {"none": own, "blind": own | {"labels": [1]}}})
    assert results.summary["gospa"].tolist() == pytest.approx([(4.5 * 1.8) ** 0.5, (4.5 * 2.8) ** 0.5] * 2)
    with pytest.raises(tbdrun.RunError, match="a whole number of its own"):
        study(tmp_path / "b", overrides={"filters": {"twice": own | {"labels": [1, 1]}}})


@pytest.mark.usefixtures("no_pictures")
def test_too_faint_a_belief_is_named_and_a_rate_is_held(tmp_path):
    options = {"filters": ["multi"], "overrides": {"assume.snr_db": 6}, "pfa": 0.05, "noise_trials": 60}
    results = study(tmp_path, **options)
    assert results.summary["trouble"].fillna("").tolist() == ["", "model"]
    assert "taken for two" in " ".join(results.notes)
    assert (results.summary["pfa_low"] < 0.05).all()
    assert (results.summary["pfa_high"] > 0.05).all()


@pytest.mark.usefixtures("no_pictures")
def test_targets_are_injected_into_recorded_noise(tmp_path):
    np.save(tmp_path / "noise.npy", np.random.default_rng(0).normal(size=(30, 20, 20)))
    recorded = {"noise": {"type": "recorded", "path": str(tmp_path / "noise.npy")}}
    results = tbdrun.simulate(SCENARIO, overrides=recorded, filters=["multi"], out=tmp_path / "out", jobs=1)
    assert results.summary["pd_on_target"].item() > 0.9


def test_a_survey_lists_each_mover_once_however_bright(tmp_path):
    starts = [{"x": 10, "vx": 0.6, "y": 12, "vy": 0.3}, {"x": 50, "y": 15, "vy": 0.7}, {"x": 15, "vx": 0.8, "y": 50}]
    targets = [{"start": start, "snr_db_offset": offset} for start, offset in zip(starts, (30, 8, 3), strict=True)]
    made = tbdrun.generate("survey", overrides={"sensor.cells": [64, 64], "frames": 30, "targets": targets})
    np.save(tmp_path / "night.npy", made["frames"])
    lines = [f"{k},mover {n},{made['true_x'][n, k]},{made['true_y'][n, k]}" for k in range(30) for n in range(3)]
    (tmp_path / "truth.csv").write_text("\n".join(["frame,label,x,y", *lines]))
    shown = cli(
        "track", "survey", tmp_path / "night.npy", "--truth", tmp_path / "truth.csv", "--out", tmp_path / "out"
    ).stdout
    assert max(map(len, shown.splitlines()[:-1])) <= 80

    listed = pd.read_parquet(tmp_path / "out" / "track_list.parquet").sort_values(["filter", "vy"])
    np.testing.assert_allclose(listed[["vx", "vy"]], 2 * [[0.8, 0], [0.6, 0.3], [0, 0.7]], atol=0.1)
    results = tbdrun.load_results(tmp_path / "out")
    assert (results.summary["pd_on_target"] > 0.9).all()
    assert (results.summary["switches"] == 0).all()
    assert set(results.tracks().query("detected")["label"]) == set(listed["label"])
    assert (tmp_path / "out" / "contact_sheet.png").exists()


@pytest.mark.usefixtures("no_pictures")
def test_a_target_is_varied_as_a_number_and_a_cut_off_is_no_regression(tmp_path):
    options = {"filters": ["gnn"], "jobs": 1}
    tbdrun.simulate(SCENARIO, out=tmp_path / "a", **options)
    tbdrun.simulate(SCENARIO, out=tmp_path / "b", overrides={"gospa_cutoff": 10}, **options)
    compared = tbdrun.compare(tmp_path / "a", tmp_path / "b")
    assert set(compared["verdict"]) == {"same"}
    assert "gospa_cutoff" in compared.attrs["notes"][0]
    varied = tbdrun.simulate(
        SCENARIO, out=tmp_path / "a", vary={"targets.0.snr_db_offset": ["10", "0", "3"]}, **options
    )
    assert varied.summary["targets.0.snr_db_offset"].tolist() == [0, 3, 10]


def test_frames_of_noise_share_no_label_unless_a_track_joins_them():
    tracker = tbdrun.Tracker(SCENARIO, "multi")
    frames = tbdrun.generate(SCENARIO, noise_only=True)["frames"]
    passing = [track.label for frame in frames if tracker.step(frame) for track in tracker.tracks if track.label < 0]
    assert len(set(passing)) == len(passing) > 3
