"""`survey` holds a mover that anyone can see as one track, or says why not, and measures it."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import tbdrun
from tbdrun.arrays import LabelledStates
from tbdrun.recordings.cleaning.sky.field import Mover
from tbdrun.tracking.stitching import pieces_of, stitched
from tests.recordings.nights import Night

CLOUD = np.random.default_rng(3).uniform(0.3, 1, 16)
long = pytest.mark.long


@pytest.mark.parametrize(
    "night",
    [
        pytest.param(Night(8, 30, 7), id="fast"),
        pytest.param(Night(4, 15, 8j), id="four frames", marks=long),
        pytest.param(Night(8, 8, 0.2), id="slow", marks=long),
        pytest.param(Night(velocity=1, is_followed=True), id="followed", marks=long),
        pytest.param(Night(velocity=12, is_followed=True), id="followed far"),
        pytest.param(Night(peak=20, velocity=0.5, psf_sigma=1.8, transparency=CLOUD), id="cloud and seeing"),
        pytest.param(Night(degrees=np.linspace(0, 3, 16)), id="rotation", marks=long),
        pytest.param(Night(degrees=np.repeat([0, 180], [10, 6])), id="meridian flip"),
        pytest.param(Night(peak=300), id="bright", marks=long),
    ],
)
def test_a_plain_mover_is_one_track(night):
    tables, _ = night.surveyed(assume__max_speed=max(1.5, 1.3 * abs(night.velocity)))
    assert len(tables.listed) == 1
    assert len(night.held(tables)) >= 0.75 * night.count


def test_a_mover_that_is_faster_than_assumed_is_named_with_the_remedy():
    _, notes = Night(8, 30, 7).surveyed()
    (warning,) = (note for note in notes if "star-like" in note)
    assert "moves 7 cells a frame" in warning and "raise assume.max_speed to 8.4" in warning


def test_a_track_keeps_its_label_across_overcast_frames():
    night = Night(24, transparency=np.repeat([1, 0.02, 1], 8))
    tables, notes = night.surveyed()
    assert night.held(tables)["label"].nunique() == len(tables.listed) == 1
    assert {2, 22} <= set(night.held(tables)["frame"])
    assert any("vanished in 8 frames" in note for note in notes)


@pytest.mark.parametrize("peak", [10, pytest.param(200, marks=long)])
def test_flux_and_position_are_measured_as_if_nothing_were_dimmed(peak):
    night = Night(peak=peak)
    tables, _ = night.surveyed(7 * night.frames())
    assert tables.listed["flux"].item() == pytest.approx(7 * peak * 2 * np.pi * night.psf_sigma**2, rel=0.08)
    rows = night.held(tables)
    errors = rows["measured_x"] + 1j * rows["measured_y"] - night.path[rows["frame"]]
    assert np.median(np.abs(errors)) < 0.03 + 1.5 / peak  # the Cramér-Rao bound on each axis is 0.8 / peak


def test_tracks_are_ranked_by_their_evidence():
    bright, faint = Night(24, 6, 0.6), Night(24, 2.5, 0.5j)
    paths = faint.path - 25
    extra = faint.profiles(paths.imag)[:, :, None] * faint.profiles(paths.real)[:, None]
    tables, _ = bright.surveyed(np.float32(bright.frames() + faint.peak * extra))
    assert_allclose(tables.listed[["vx", "vy"]], [[0.6, 0], [0, 0.5]], atol=0.15)
    expected = faint.peak * np.sqrt(np.pi * tables.listed["frames"][1]) * faint.psf_sigma
    assert tables.listed["stacked_snr"][1] == pytest.approx(expected, rel=0.25)


@pytest.mark.parametrize(("scenario", "label"), [("survey", "multi"), ("telescope", "marginal")])
def test_a_star_that_brightens_is_set_apart(scenario, label, tmp_path):
    night = Night(30, peak=0)
    star = np.outer(*night.profiles(np.array([30.0, 60.0])))
    frames = night.frames() + np.float32(np.repeat([4, 9], [22, 8])[:, None, None] * star)
    steps = ["level", "stars", "scale_frames", "align"]
    options = {"recording": {"clean": steps}, "overrides": {"assume.min_speed": 0}, "filters": [label]}
    rows = tbdrun.track(scenario, frames, out=tmp_path, **options)
    assert not rows["detected"].any() and not rows.attrs["tracks"]
    (apart,) = pd.read_parquet(tmp_path / "set_apart.parquet").to_dict("records")
    assert_allclose([apart["x"], apart["y"]], [60, 30], atol=1.5)
    assert apart["doubt"] == "on a static source"
    assert any("set_apart.parquet: 1 on a static source" in note for note in rows.attrs["notes"])


@pytest.mark.parametrize(("first_frame", "is_kept"), [(10, False), (18, True)])
def test_a_brief_run_of_a_single_target_filter_is_set_apart_unless_the_recording_ends_it(
    first_frame, is_kept, tmp_path
):
    night = Night(20, peak=0)
    frames = night.frames()
    frames[first_frame : first_frame + 2] += 3 * np.outer(*night.profiles(np.array([70.0, 40.0])))
    options = {"recording": {"clean": ["level", "stars", "scale_frames", "align"]}, "filters": ["marginal"]}
    rows = tbdrun.track("telescope", frames, out=tmp_path, overrides={"assume.p_death": 0.1}, **options)
    assert rows["detected"].any() == is_kept
    assert any("1 soon dropped" in note for note in rows.attrs["notes"]) != is_kept


@pytest.mark.parametrize("is_a_mover_too", [False, True])
def test_a_track_takes_no_evidence_from_a_bright_mover_that_it_passes(is_a_mover_too):
    times = np.arange(9.0)
    paths = np.array([40 + 20j + 0 * times, 40 + 20j + 10 * (times - 4)])
    states = np.zeros((5, 18))
    states[0], states[2] = paths.T.real.ravel(), paths.T.imag.ravel()
    tracks = LabelledStates(np.arange(18) // 2, np.arange(18) % 2, np.full(18, 20.0), states)
    movers = [Mover(path, 0j, times >= 0, 5.0) for path in paths[: 1 + is_a_mover_too]]
    left = stitched(tracks, pieces_of(tracks, 1), times, 1.2, movers)
    assert left.frames[left.labels == 0].size == 9
    assert set(range(9)) - set(left.frames[left.labels == 1]) == (set() if is_a_mover_too else {4})
