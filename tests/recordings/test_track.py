"""`track`, `fit` and recorded noise, from files to tables."""

import pickle

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
import yaml
from numpy.testing import assert_allclose
from typer.testing import CliRunner

import tbdrun
from tbdrun.cli import app
from tbdrun.numerics.random import Random
from tbdrun.simulation.backgrounds import load_background

SCENARIO = {
    "name": "cost $1$ [red]",
    "frames": 12,
    "snr_db": 16,
    "sensor": {"type": "image", "cells": [24, 32], "blur": 1.0},
    "noise": {"type": "gaussian"},
    "target": {"present": [3, 11], "start": {"x": 12, "vx": 0.8, "y": 14, "vy": -0.4}},
    "assume": {"p_birth": 0.01, "motion": {"q": 0.01}},
    "filters": {"pf": {"type": "marginal_pf", "particles": 2000}, r"_$\x$": {"type": "peak"}},
}


@pytest.fixture(autouse=True)
def trial(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "s.yaml").write_text(yaml.safe_dump(SCENARIO, sort_keys=False))
    return tbdrun.generate(SCENARIO, "a.npz")


def run(*words):
    return CliRunner().invoke(app, list(words))


def test_tracking_generated_frames_repeats_the_study():
    study = tbdrun.simulate(SCENARIO, trials=1, jobs=1).trials()
    rows = tbdrun.track(SCENARIO, "a.npz")
    names = ["score", "p_exist", "x", "y", "vx"]
    assert_allclose(rows[names], study[names], rtol=1e-6)
    assert pq.read_table(f"{rows.attrs['folder']}/track.parquet")["p_exist"].null_count == 12


def test_a_cropped_track_is_scored_in_the_whole_recordings_terms(trial, tmp_path):
    pd.DataFrame({"x": trial["true_x"], "y": trial["true_y"]}).to_csv("truth.csv", index_label="frame")
    np.save("dark.npy", 900 - 7 * trial["frames"].transpose(1, 2, 0))
    options = "--axes row,column,frame --dark --crop 4:21,6:29 --frames 1:10 --clean level,scale_frames"
    result = run("track", "s.yaml", "dark.npy", *options.split(), "--truth", "truth.csv", "--out", "out")
    assert result.exit_code == 0, result.output
    assert "10 frames of 18 x 24 cells. The size comes from the recording" in result.stderr
    rows = pd.read_parquet("out/track.parquet").query("filter == 'pf'")
    assert list(rows["frame"]) == list(range(1, 11))
    assert_allclose(rows["x"][2:], trial["true_x"][3:11], atol=1)
    assert_allclose(rows["cell_error"], np.hypot(rows["x"] - rows["true_x"], rows["y"] - rows["true_y"]), atol=1e-4)
    summary = pd.read_parquet("out/summary.parquet").iloc[0]
    assert (summary["pd_on_target"], summary["false_report_rate"]) == (1, 0)
    assert {"track.png", "cleaning.png"} <= {path.name for path in (tmp_path / "out").iterdir()}


def test_a_crop_of_a_range_doppler_map_keeps_range_and_speed():
    scenario = SCENARIO | {
        "sensor": {"type": "range_doppler", "cells": [24, 16], "range_cell": 10, "doppler_cell": 1},
        "target": {"start": {"x": 120, "vx": 3}},
        "filters": {"peak": {"type": "peak"}},
    }
    frames = tbdrun.generate(scenario, snr_db=30)["frames"]
    rows = tbdrun.track(scenario, frames, recording={"crop": "8:23,6:15"}, overrides={"snr_db": 30})
    assert_allclose(rows["x"], 120 + 3 * np.arange(12), atol=6)
    assert_allclose(rows["vx"], 3, atol=0.6)


def test_other_results_are_never_overwritten_unasked(tmp_path):
    assert run("track", "s.yaml", "a.npz", "--out", "out").exit_code == 0
    before = (tmp_path / "out/track.parquet").read_bytes()
    result = run("track", "s.yaml", "a.npz", "--frames", "0:5", "--out", "out")
    assert (result.exit_code, (tmp_path / "out/track.parquet").read_bytes()) == (2, before)
    assert run("track", "s.yaml", "a.npz", "--frames", "0:5", "--out", "out", "--overwrite").exit_code == 0
    assert len(pd.read_parquet("out/track.parquet")) == 12


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("s.yaml missing.npy", "no such file"),
        ("s.yaml a.npz a.npz", "glob in quotes"),
        ("s.yaml a.npz --crop 0:24,0:5", "does not fit the recording's 0:23,0:31"),
        ("s.yaml a.npz --clean statik", "static"),
        ("s.yaml a.npz --truth s.yaml", "needs a header"),
        ("range-time a.npz", "needs frame x cell"),
        ("sar a.npz", "geometry of a SAR image"),
    ],
)
def test_bad_input_exits_2_and_writes_nothing(tmp_path, words, message):
    result = run("track", *words.split(), "--out", "out")
    assert result.exit_code == 2
    assert message in result.stderr
    assert not (tmp_path / "out").exists()


def test_a_threshold_from_pfa_holds_in_noise():
    frames = np.random.default_rng(0).normal(size=(1000, 12, 12))
    rows = tbdrun.track(SCENARIO, frames, filters=[r"_$\x$"], pfa=0.1)
    assert rows["detected"].mean() == pytest.approx(0.1, abs=4 * (0.09 / 1000 + 0.09 / 2000) ** 0.5)


def test_fit_prints_a_section_that_a_scenario_accepts(tmp_path):
    np.save("noise.npy", np.random.default_rng(0).rayleigh(2, (200, 100)))
    result = run("fit", "noise.npy", "--out", "out")
    section = yaml.safe_load(result.stdout[result.stdout.index("noise:") :])
    noise = tbdrun.load_scenario(SCENARIO | section).noise
    assert (noise.type, noise.power) == ("rayleigh", pytest.approx(8, rel=0.03))
    assert (tmp_path / "out/fit.png").exists()


def recorded(values, law, steps):
    np.save("background.npy", values)
    noise = {"type": "recorded", "path": "background.npy", "law": law}
    return SCENARIO | {"noise": noise, "recording": {"clean": steps}}


@pytest.mark.parametrize("form", ["real", "complex", "envelope"])
def test_an_injected_target_has_the_snr_that_was_asked_for(form):
    parts = 5 * np.random.default_rng(0).normal(size=(2, 60, 24, 32))
    values = {"real": parts[0], "complex": parts[0] + 1j * parts[1], "envelope": np.hypot(*parts)}[form]
    scenario = recorded(values, "gaussian" if form == "real" else "rayleigh", [])
    background = pickle.loads(pickle.dumps(load_background(tbdrun.load_scenario(scenario))))
    frames = background.frames(np.full((12, 24, 32), 2, np.float32), Random(0))
    assert np.mean(frames**2) / np.mean(np.abs(values) ** 2) == pytest.approx(1 + 2**2, rel=0.05)


def test_targets_are_injected_before_cleaning():
    scene = np.random.default_rng(1).uniform(0, 500, (24, 32))
    scenario = recorded(
        scene + 5 * np.random.default_rng(0).normal(size=(60, 24, 32)), "gaussian", "static,scale_frames"
    )
    still = {"target.present": [0, 11], "target.start": {"x": 9, "y": 9}}
    assert abs(tbdrun.generate(scenario, overrides=still)["frames"][:, 9, 9].mean()) < 1
    results = tbdrun.simulate(scenario, trials=6, jobs=1, filters=["pf"])
    assert results.summary["pd_on_target"][0] > 0.9
    assert any("not independent" in note for note in results.notes)
