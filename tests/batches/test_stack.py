"""`stack` against brute force and closed forms, on frames that the simulator did not make."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import tbdrun
from benchmarks.peers import brute_stack
from tbdrun.filters import fixed_threshold
from tbdrun.filters.stack import search
from tbdrun.numerics import threads
from tbdrun.numerics.random import Random
from tbdrun.simulation.stepping import Stepper
from tests.support import run, small

IMAGE = {
    "snr_db": 0,
    "sensor": {"type": "image", "blur": 1.2},
    "noise": "gaussian",
    "assume": {"max_speed": 1},
    "filters": {"stack": "stack"},
}
RADAR = {
    **IMAGE,
    "period": 2,
    "sensor": {
        "type": "range_doppler",
        "range_cell": 50,
        "doppler_cell": 10,
        "zero_doppler": 4,
        "wraps": [False, True],
    },
    "noise": "exponential",
    "assume": {"max_speed": 110},
}


def scene(shape, *movers, sigma=1.2, times=None, seed=0):
    """Return unit noise with movers, each (peak, y, x, vy, vx) at the middle time. The peak may differ by frame."""
    times = np.arange(shape[0]) if times is None else times
    elapsed = (times - (times[0] + times[-1]) / 2)[:, None, None]
    rows, columns = np.indices(shape[1:])
    frames = np.random.default_rng(seed).normal(size=shape)
    for peak, y, x, vy, vx in movers:
        squares = (rows - y - vy * elapsed) ** 2 + (columns - x - vx * elapsed) ** 2
        frames += np.reshape(peak, (-1, 1, 1)) * np.exp(-0.5 * squares / sigma**2)
    return np.float32(frames)


def searched(frames, base=IMAGE, intervals=None, **keys):
    """Return each declared track as (score, frames, states), from the strongest down."""
    keys = {key.replace("__", "."): value for key, value in keys.items()}
    scenario = tbdrun.load_scenario(base, {"frames": len(frames), "sensor.cells": list(frames.shape[1:]), **keys})
    tracks = Stepper(scenario, "stack").run(Random(), [frames], intervals).tracks
    tracks = tracks.take(tracks.scores > fixed_threshold(scenario, "stack"))
    own = [tracks.take(tracks.labels == label) for label in np.unique(tracks.labels)]
    return [(one.scores[0], one.frames, one.states) for one in own]


def middle(track):
    """Return y, x, vy and vx at the middle of a track."""
    return track[2][[2, 0, 3, 1]].mean(axis=1)


def plain_score(path, frames):
    template = scene(frames.shape, (1, *path)) - scene(frames.shape)
    template[np.isnan(frames)] = 0
    return np.sum(template * np.nan_to_num(frames), dtype=float) / np.linalg.norm(template)


@settings(max_examples=6, derandomize=True, deadline=None)
@given(st.sampled_from([3, 8, 13, 36]), st.floats(-0.9, 0.9), st.floats(-0.9, 0.9), st.integers(0, 99))
def test_it_finds_the_peak_that_brute_force_does_and_its_exact_top(count, vy, vx, seed):
    frames = scene((count, 40, 44), (5 / count**0.5, 19.3, 22.6, vy, vx), seed=seed)
    frames[np.random.default_rng(seed).random(frames.shape) < 0.1] = np.nan
    found, *_ = searched(frames, filters__stack__clip=50)
    scores, down, across = brute_stack.scores(frames, 1.2, 1)
    cell = np.unravel_index(scores.argmax(), scores.shape)
    start = [*cell, *np.clip([down[cell], across[cell]], -1, 1)]
    bounds = [(None, None)] * 2 + [(-1, 1)] * 2
    top = minimize(
        lambda path: -plain_score(path, frames), start, method="Powell", bounds=bounds, options={"ftol": 1e-5}
    )
    assert found[0] == pytest.approx(-top.fun, rel=0.005)
    assert_allclose(middle(found)[:2], top.x[:2], atol=0.1)


def test_tiles_and_threads_change_nothing_that_is_declared(monkeypatch):
    frames = scene((32, 50, 70), (1, 20, 31.5, 0.9, -0.9), (1.2, 33, 48, -0.2, 0.1))
    whole = searched(frames)
    monkeypatch.setattr(search, "_TILE", (11, 32))
    monkeypatch.setattr(search, "_TRAVEL", 4)
    monkeypatch.setattr(threads, "_MIN_CELLS", 1)
    with threads.all_cores(1):
        tiled = searched(frames)
    assert len(whole) == len(tiled) == 2
    assert_allclose(list(map(middle, tiled)), list(map(middle, whole)), atol=0.05)


def test_each_target_is_reported_once_even_beside_a_bright_one():
    movers = [(300, 30, 30, 0.5, 0.5), (3, 30, 31, -0.6, 0.4), (0.9, 37, 24, 0.4, 0.5)]
    found = searched(scene((30, 60, 60), *movers, seed=1))
    assert len(found) == 3
    for track, (peak, *path) in zip(found, movers, strict=True):
        assert np.abs((middle(track) - path) * [1, 1, 15, 15]).max() < 0.02 + 0.6 / peak
        assert track[2][4, 0] == pytest.approx(peak, abs=0.3, rel=0.01)


def test_one_frame_makes_no_track_and_a_late_target_is_reported_from_its_start():
    flash, late = 1000 * (np.arange(20) == 5), 3 * (np.arange(20) >= 8)
    ((_, frames, _),) = searched(scene((20, 40, 40), (flash, 10, 10, 0, 0), (late, 28, 25, 0.2, 0.5)))
    assert list(frames) == list(range(8, 20))


@pytest.mark.parametrize("peak", [30, 1000])
def test_a_bright_target_that_ends_is_fitted_to_its_own_frames(peak):
    ((_, frames, states),) = searched(scene((24, 48, 48), (peak * (np.arange(24) < 12), 18, 15, 0.25, 0.45)))
    assert list(frames) == list(range(12))
    assert_allclose(states[:4, 0], [15 - 11.5 * 0.45, 0.45, 18 - 11.5 * 0.25, 0.25], atol=0.06)


@pytest.mark.long
@pytest.mark.parametrize("noise", ["k", "weibull", "k envelope", "random phase", "looks", "k complex 1", "k scan"])
def test_it_holds_a_target_in_other_noise(noise):
    keys = {"noise__texture_cells": 1} if noise in ("k", "weibull") else {}
    target = {"target__p_birth": None, "target__p_death": None, "target__present": [0, 11], "target__motion__q": 0}
    scenario = small("image", noise, {"stack": "stack"}, snr_db=12, target__max_speed=0.2, **keys, **target)
    found = run(scenario, 4)
    assert np.mean((found.score[0] > fixed_threshold(scenario, "stack")) & (found.cell_error[0] < 1)) > 0.7


def test_uneven_times_and_a_narrow_psf_keep_the_full_snr():
    times = np.r_[np.arange(12), 30 + 0.7 * np.arange(12)]
    frames = scene((24, 40, 40), (2.5, 20.5, 19.5, 0.3, -0.4), sigma=0.6, times=times)
    (found,) = searched(frames, intervals=np.diff(times, prepend=-1), sensor__blur=0.6)
    assert found[0] == pytest.approx(2.5 * 0.6 * np.sqrt(24 * np.pi), abs=3)
    assert_allclose(middle(found)[2:], [0.3, -0.4], atol=0.02)


def test_noisy_frames_count_for_less():
    sigmas = np.tile([1, 8], 10)[:, None, None]
    blank = scene((20, 48, 48))
    (found,) = searched(np.float32(scene((20, 48, 48), (1.5, 24, 24, 0.5, 0)) + (sigmas - 1) * blank))
    assert found[0] == pytest.approx(1.5 * 1.2 * np.sqrt(np.pi * np.sum(sigmas**-2.0)), abs=3)


def test_a_line_of_cells_and_a_seam():
    unrolled = scene((30, 1, 150), (1.6, 0, 100, 0, 0.8))[:, 0]
    (found,) = searched(np.c_[unrolled[:, 100:], unrolled[:, :100]], sensor__wraps=[True])
    errors = (found[2][0] - 0.8 * (np.arange(30) - 14.5) + 75) % 150 - 75
    assert np.abs(errors).max() < 1  # four standard errors, at the ends


def test_an_aliased_target_on_a_range_doppler_map_has_its_true_speed():
    ranges, rows, bins = 4000 - 2 * 93 * np.arange(16), np.arange(96)[:, None], np.arange(8)
    offsets = (bins - 4 + 9.3 + 4) % 8 - 4
    power = 1 + 8 * np.exp(-((rows - ranges[:, None, None] / 50) ** 2 + offsets**2) / (2 * 0.6**2))
    (found,) = searched(np.float32(np.random.default_rng(0).exponential(power)), RADAR)
    assert_allclose(found[2][0], ranges, atol=30)
    assert_allclose(found[2][1], -93, atol=2)


@pytest.mark.long
@pytest.mark.parametrize(
    ("base", "shape", "noise"),
    [(IMAGE, (12, 32, 32), "gaussian"), (IMAGE, (30, 200), "rayleigh"), (RADAR, (12, 96, 8), "exponential")],
)
def test_the_default_threshold_gives_about_a_tenth_of_a_false_track(base, shape, noise):
    random = np.random.default_rng(0)
    draw = {"gaussian": random.normal, "exponential": random.exponential}.get(noise)
    draw = draw or (lambda size: random.rayleigh(0.5**0.5, size))
    count = sum(len(searched(np.float32(draw(size=shape)), base, noise=noise)) for _ in range(250))
    assert (12 if noise == "gaussian" else 4) < count < 45  # the formula leaves out that powers are clipped


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"noise.correlation": 0.3}, "cells are independent"),
        ({"sensor": {"type": "lattice", "cells": [20]}}, "image and range_doppler"),
        ({"sensor.cells": [3000, 3000], "assume.max_speed": 40, "frames": 90}, "too large.*assume.max_speed"),
    ],
)
def test_what_it_cannot_do_is_refused(keys, message, tmp_path):
    with pytest.raises(tbdrun.InputError, match=message):
        tbdrun.simulate({**IMAGE, "frames": 9}, overrides={"sensor.cells": [20, 20], **keys}, out=tmp_path)
