"""Star fields and moving cameras: the mover is followed, and nothing else is."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage

import tbdrun
from tbdrun.recordings.cleaning.pipeline import ExpectedFrames, clean
from tbdrun.recordings.cleaning.registration import shifted
from tbdrun.scenario.recording import RecordingSpec
from tbdrun.tracking.tracking import Tracking

pytestmark = pytest.mark.long

ROWS, COLUMNS = np.indices((64, 64))
LIGHT = {"filters.marginal.particles": 5000, "filters.marginal.birth_particles": 5000}


def spot(row, column, blur=1.2):
    return np.exp(-((ROWS - row) ** 2 + (COLUMNS - column) ** 2) / (2 * blur**2))


def follow(name, frames, **overrides):
    tracking = Tracking(tbdrun.load_scenario(name, LIGHT | overrides, ["marginal"]), np.float32(frames))
    return tracking.run().rows, " ".join(tracking.notes)


def on_target(rows, path):
    return (rows["detected"] & (np.hypot(*(rows[["y", "x"]].to_numpy() - path).T) < 2)).mean()


@pytest.mark.parametrize("offset", [(0.3, -0.5), (-7.8, 3), (2, -4)])
def test_a_shift_agrees_with_scipy(offset):
    image = np.random.default_rng(0).normal(size=(30, 40))
    moved = shifted(image, np.array(offset, float))
    assert_allclose(moved[14:-14, 14:-14], ndimage.shift(image, offset)[14:-14, 14:-14], atol=1e-3)
    assert np.sum(~np.isnan(moved)) == np.prod(image.shape - np.abs(np.rint(offset)))


@pytest.mark.parametrize("wander", [0, 2])
def test_a_bright_mover_does_not_rule_the_pointing_of_faint_stars(wander):
    random = np.random.default_rng(1)
    stars = random.uniform(8, 56, (6, 2))
    pointing = random.uniform(-wander, wander, (30, 2))
    frames = random.normal(size=(30, 64, 64))
    for number, (frame, offset) in enumerate(zip(frames, pointing, strict=True)):
        frame += 300 * spot(*offset + np.array([50 - number, 30])) + sum(6 * spot(*star + offset) for star in stars)
    found = clean(np.float32(frames), RecordingSpec(clean="align"), ExpectedFrames("real", psf_sigma=1.2)).pointing
    shifts = np.c_[found.shifts.imag, found.shifts.real]
    assert_allclose(shifts, pointing - np.median(pointing, axis=0), atol=0.5 if wander else 0)


def test_wings_that_swell_hold_no_track_and_hide_no_mover():
    random = np.random.default_rng(2)
    stars = zip(random.uniform(5, 40, (6, 2)), (3000, 400, 200, 100, 60, 40), strict=True)
    widths = 1.8 + np.linspace(-3, 1, 40).clip(min=0)[:, None, None]
    frames = random.normal(size=(40, 64, 64))
    for (row, column), peak in stars:
        frames += peak * 1.8 / widths * (1 + ((ROWS - row) / 1.8) ** 2 + ((COLUMNS - column) / widths) ** 2) ** -2.5
    assert not follow("telescope", frames)[0]["detected"].any()
    path = np.c_[np.full(40, 54), 12 + np.arange(40)]
    assert on_target(follow("telescope", frames + [2.5 * spot(*place) for place in path])[0], path) > 0.85


def test_a_least_speed_ends_a_track_that_stands_still():
    frames = np.random.default_rng(3).normal(size=(60, 64, 64)) + spot(30, 30)
    shares = [
        follow("telescope", frames, **{"recording.clean": "none", "assume.min_speed": speed})[0]["detected"].mean()
        for speed in (0, 0.6)
    ]
    assert shares[0] > 0.6
    assert shares[1] < 0.2


@pytest.mark.parametrize(("contrast", "pan"), [(10, 0.8), (10, 4), (0, 0.8)], ids=["ground", "fast pan", "bare sky"])
def test_a_camera_that_follows_its_target(contrast, pan):
    random = np.random.default_rng(4)
    ground = ndimage.gaussian_filter(random.normal(size=(100, 260)), 1.5)
    ground *= contrast / ground.std()
    shake = random.normal(0, 0.7, (40, 2))
    empty = random.normal(size=(40, 64, 64))
    for number, (frame, (down, across)) in enumerate(zip(empty, shake, strict=True)):
        frame += ndimage.map_coordinates(ground, [ROWS + 15 - down, COLUMNS + 15 + pan * number - across])
    empty[:, 20, 45] += 40  # a hot pixel
    path = 32 + shake
    gains = 1 + 0.2 * (np.arange(40) // 10 % 2)[:, None, None]
    assert on_target(follow("infrared", gains * (empty + [20 * spot(*place, 1) for place in path]))[0], path) > 0.9
    assert follow("infrared", gains * empty)[0]["detected"].mean() <= 0.05


def test_a_second_mover_is_pointed_out():
    frames = np.random.default_rng(5).normal(size=(20, 64, 64)) + [6 * spot(20, 10 + step) for step in range(20)]
    assert "Other targets" not in follow("telescope", frames, **{"recording.clean": "none"})[1]
    frames += [3.5 * spot(45, 50 - step) for step in range(20)]
    assert "Other targets" in follow("telescope", frames, **{"recording.clean": "none"})[1]


def test_a_track_that_stands_on_a_source_is_doubted():
    frames = np.random.default_rng(6).normal(size=(40, 64, 64)) + 30 * spot(30, 30)
    frames[25:] += 4 * spot(30, 30)
    assert "stands still on a static source" in follow("telescope", frames, **{"recording.clean": "static"})[1]
