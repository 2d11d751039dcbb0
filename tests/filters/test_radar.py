"""Filters on the radar, with the switching model, and with a user's own motion and three-axis sensor."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import tbdrun
from benchmarks.peers import plain_radar
from tbdrun.filters.shared.cfar import threshold_factor
from tests.support import assert_mean, run, small

SWITCHING = {"type": "switching", "rates": [0, 30, -30], "p_switch": 0.2, "q": 0.01}
MARGINAL = {"f": {"type": "marginal_pf", "particles": 8000, "window": 3, "estimate": "mean"}}
AROUND = {"sensor__range_start": 0, "sensor__range_cell": 1, "sensor__bearing_cell": 45, "noise__power": 1}


@pytest.mark.parametrize(
    ("sensor", "motion"),
    [("radar", {"type": "constant_velocity", "q": 0.01}), ("radar", SWITCHING), ("radar-2d", None)],
)
def test_marginal_pf_agrees_with_a_plain_filter_all_around_the_radar(sensor, motion):
    target = {"target__motion": motion} if motion else {}
    cells = [5, 5, 8] if sensor == "radar" else [5, 8]
    keys = {"frames": 8, "snr_db": 6, "sensor__cells": cells, "target__p_birth": 0.5, **target, **AROUND}
    scenario = small(sensor, "scan 1", MARGINAL, **keys)
    for trial in range(2):
        frames = tbdrun.generate(scenario, trial=trial)["frames"]
        tracker = tbdrun.Tracker(scenario)
        found = np.array([tracker.step(frame) for frame in frames]).T
        log_odds, x, y, spread = plain_radar.bernoulli(scenario, "f", frames, 100_000, np.random.default_rng(trial))
        assert np.abs(found[0] - log_odds).mean() < 0.15
        assert (np.hypot(found[1] - x, found[3] - y) / spread).mean() < 0.15


@pytest.mark.parametrize(
    ("sensor", "noise", "keys"),
    [
        ("radar", "scan 1", {"sensor__cells": [5, 5, 8], **AROUND}),
        ("image", "k scan", {"sensor__cells": [6, 6], "target__motion": SWITCHING}),
        ("line", "random phase", {"target__fluctuation": "swerling1", "target__fluctuation_draw": "trial"}),
    ],
)
def test_p_exist_is_calibrated(sensor, noise, keys):
    found = run(small(sensor, noise, {"f": {"type": "marginal_pf", "particles": 1000}}, snr_db=4, **keys), 150)
    probabilities = special.expit(found.score[0])
    for chosen in (probabilities < 0.5, probabilities >= 0.5):
        assert_mean(((found.present - probabilities) * chosen).sum(axis=1), 0)
    assert probabilities.std() > 0.15


@pytest.mark.parametrize("method", ["ca", "os"])
def test_cfar_holds_its_rate_with_several_looks(method):
    cell, *ring = np.random.default_rng(1).gamma(6, size=(13, 100_000))
    level = np.mean(ring, axis=0) if method == "ca" else np.sort(ring, axis=0)[8]
    assert_mean(cell > level * threshold_factor(0.01, 12, method, 0.75, False, 6), 0.01)


class Falling(tbdrun.Motion):
    class Parameters(tbdrun.Parameters):
        gravity: float = 0.1

    def advance(self, states, random):
        x, vx, y, vy, _ = states
        vy += self.parameters.gravity * self.period + random.generator.normal(0, 0.01, vy.size)
        x += self.period * vx
        y += self.period * vy


class Cube(tbdrun.Sensor):
    """y, vy and x."""

    def response(self, rows, columns, layers):
        return np.maximum(1 - np.sqrt(rows**2 + columns**2 + layers**2) / 2, 0)

    def to_cells(self, states):
        x, _, y, vy, _ = states
        return np.array([y, 3 + 2 * vy, x])

    def place(self, states, cells):
        states[[2, 3, 0]] = cells[0], (cells[1] - 3) / 2, cells[2]


def test_a_users_motion_and_three_axis_sensor_run_in_a_study_a_replay_and_a_track(tmp_path):
    labels = ["marginal_pf", "existence_pf", "cfar_kalman", "peak"]
    scenario = {
        "frames": 10,
        "snr_db": 18,
        "sensor": {"type": f"{__name__}:Cube", "cells": [9, 7, 8]},
        "noise": {"type": "gaussian"},
        "target": {"start": {"x": 2, "vx": 0.3, "y": 4, "vy": -0.6}, "motion": {"type": f"{__name__}:Falling"}},
        "filters": {label: {"type": label, **({"particles": 2000} if "pf" in label else {})} for label in labels},
    }
    assert set(tbdrun.load_scenario(scenario).plugins().values()) == {Falling, Cube}
    results = tbdrun.simulate(scenario, trials=2, noise_trials=0, jobs=1, out=tmp_path / "study")
    assert (results.summary["pd_on_target"] > 0.75).all()
    tbdrun.replay(results.folder, trial=0, filters=["marginal_pf"], frames=[5], out=tmp_path / "replay.png")
    data = tbdrun.generate(scenario)
    assert data["true_vy"][-1] == pytest.approx(0.3, abs=0.1)
    rows = tbdrun.track(scenario, data["frames"], out=tmp_path / "track")
    first = results.trials().query("trial == 0").sort_values(["filter", "frame"])
    np.testing.assert_allclose(rows.sort_values(["filter", "frame"])["score"], first["score"], rtol=1e-5)


def test_a_cropped_radar_recording_is_tracked_in_its_own_metres(tmp_path):
    scenario = tbdrun.load_scenario("radar", {"snr_db": 20, "frames": 14, "filters.marginal.particles": 2000})
    data = tbdrun.generate(scenario)
    np.save(tmp_path / "frames.npy", data["frames"].transpose(3, 0, 1, 2))
    truth = pd.DataFrame({"x": data["true_x"], "y": data["true_y"]}).dropna()
    truth.to_csv(tmp_path / "truth.csv", index_label="frame")
    recording = {"axes": "layer,frame,row,column", "crop": "15:40,1:6,2:9", "clean": "scale_frames"}
    rows = tbdrun.track(
        scenario, tmp_path / "frames.npy", recording=recording, truth=tmp_path / "truth.csv", out=tmp_path / "out"
    )
    assert rows["present"].sum() == 9 * len(scenario.filters)
    assert (rows.query("frame > 7").groupby("filter")["cell_error"].median() < 0.6).all()
    assert tbdrun.fit(data["frames"][:5]).attrs["noise"]["type"] == "exponential"


@pytest.mark.usefixtures("no_pictures")
def test_noise_only_trials_follow_an_offset_prior_through_a_sweep(tmp_path):
    scenario = small("lattice", filters={"f": "grid"}, assume__snr_db_offset=[-3, 3])
    options = {"trials": 2, "noise_trials": 2, "jobs": 1}
    swept = tbdrun.sweep(scenario, [0, 9], out=tmp_path / "swept", **options).trials()
    for snr_db in (0, 9):
        fixed = {"assume.snr_db": [snr_db - 3, snr_db + 3]}
        alone = tbdrun.sweep(scenario, [snr_db], overrides=fixed, out=tmp_path / str(snr_db), **options).trials()
        assert sorted(swept[swept["snr_db"] == snr_db]["score"]) == sorted(alone["score"])
