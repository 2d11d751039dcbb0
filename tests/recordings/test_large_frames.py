"""The fast paths for large frames give what SciPy, NumPy and the plain paths give."""

import threading

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

from tbdrun.numerics import threads
from tbdrun.recordings.cleaning import passes, windows
from tbdrun.recordings.cleaning.masks import long_components, seeded_components
from tbdrun.recordings.cleaning.pipeline import ExpectedFrames, clean, make_stack, run_steps
from tbdrun.recordings.cleaning.registration import shifted
from tbdrun.recordings.cleaning.robust import median, robust_sigma, temporal_quantiles
from tbdrun.scenario.reader import load_scenario
from tbdrun.scenario.recording import RecordingSpec
from tbdrun.tracking.coordinates import as_cells

SHAPE = (70, 93)


@pytest.fixture
def all_large(monkeypatch):
    monkeypatch.setattr(windows, "_LARGE_CELLS", 1)
    monkeypatch.setattr(windows, "_LARGE_SIDE", 8)


def noise(*shape, missing=0.0, seed=0):
    random = np.random.default_rng(seed)
    return np.float32(np.where(random.random(shape) < missing, np.nan, random.normal(size=shape)))


def stars(offset, seed=0):
    positions = np.random.default_rng(seed).uniform(0, SHAPE, (25, 2)) + offset
    down, across = (
        np.exp(-((np.arange(size) - at[:, None]) ** 2) / 2.88) for size, at in zip(SHAPE, positions.T, strict=True)
    )
    return np.float32(down.T @ across)


def night():
    offsets = 3 * noise(14, 2, seed=1)
    return noise(14, *SHAPE, missing=0.001) + np.array([30 * stars(offset) for offset in offsets]), offsets


@pytest.mark.parametrize("mode", ["constant", "reflect", "mirror"])
def test_linear_filters_agree_with_scipy(all_large, mode):
    image = noise(*SHAPE, missing=0.05)
    valid = np.nan_to_num(image)
    for width in (0.6, 4.8, 40):  # the last reaches beyond the far edge
        expected = ndimage.gaussian_filter(valid, width, mode=mode, truncate=3)
        assert_allclose(windows.gaussian_filter(image, width, mode), expected, atol=2e-6)
    weights = noise(3, 7, seed=1)
    assert_allclose(windows.correlate(image, weights, mode), ndimage.correlate(valid, weights, mode=mode), atol=1e-5)


@pytest.mark.parametrize("radius", [0, 1, 5, 80, (1, 4)])
def test_maxima_agree_with_scipy(all_large, radius):
    image = noise(*SHAPE)
    for values in (image, image > 2.5, np.float64(image)):
        assert_array_equal(
            windows.maximum_filter(values, radius), ndimage.maximum_filter(values, 2 * np.array(radius) + 1)
        )


@pytest.mark.parametrize("offset", [(0.3, -0.45), (-7.5, 2), (4, -3)])
def test_shifts_agree_with_scipy(all_large, offset):
    image = noise(*SHAPE)
    moved = shifted(image, np.array(offset))
    valid = ~np.isnan(moved)
    assert valid.sum() == np.prod(SHAPE - np.abs(np.rint(offset)))
    assert_allclose(moved[valid], ndimage.shift(image, offset, mode="reflect")[valid], atol=1e-5)


@pytest.mark.parametrize("count", [1, 2, 13, 67])
def test_quantiles_agree_with_numpy(all_large, count):
    frames = noise(count, 13, 21, missing=0.3)
    frames[0, 1:] = 0.5
    frames[:, 0] = np.nan
    found = temporal_quantiles(frames, [0, 0.16, 0.5, 1])
    assert np.isnan(found[:, 0]).all()
    assert_allclose(found[:, 1:], np.nanquantile(frames[:, 1:], [0, 0.16, 0.5, 1], axis=0), atol=1e-6)


@pytest.mark.parametrize("level", [0.2, 0.6, 9])
def test_connected_components_agree_with_scipy(all_large, level):
    image = noise(*SHAPE)
    mask = image > level
    labels, _ = ndimage.label(mask, np.ones((3, 3)))
    spans = [max(side.stop - side.start for side in box) for box in ndimage.find_objects(labels)]
    assert_array_equal(long_components(mask, 6), (np.array([0, *spans]) > 6)[labels])
    assert_array_equal(seeded_components(mask, image > 2), ndimage.binary_propagation(mask & (image > 2), mask=mask))


def test_a_subsample_covers_all_columns_and_is_not_used_where_few_cells_are_unmasked():
    image = noise(1024, 1024)
    assert robust_sigma(image) == pytest.approx(1, abs=0.012)  # four standard errors
    image[:, ::16] += 100
    assert median(image) == pytest.approx(np.median(image), abs=0.02)
    image[3:] = np.nan
    assert median(image) == pytest.approx(np.nanmedian(image), abs=1e-6)


def test_a_night_in_bands_and_threads_is_cleaned_as_a_small_one(request, monkeypatch):
    frames, offsets = night()
    spec = load_scenario("survey").recording
    plain = clean(frames, spec, ExpectedFrames("real", psf_sigma=1.2))
    monkeypatch.setattr(passes, "_BAND_VALUES", frames.size // 3)
    monkeypatch.setattr(threads, "_MIN_CELLS", 1)
    assert_allclose(clean(frames, spec, ExpectedFrames("real", psf_sigma=1.2)).frames, plain.frames, atol=1e-3)

    request.getfixturevalue("all_large")
    fast = clean(frames, spec, ExpectedFrames("real", psf_sigma=1.2))
    assert_allclose(as_cells(fast.pointing.shifts).T, offsets - np.median(offsets, axis=0), atol=0.3)
    assert_allclose(fast.pointing.shifts, plain.pointing.shifts, atol=0.01)
    assert np.mean(np.isnan(fast.frames) != np.isnan(plain.frames)) < 0.005
    assert np.nanmean(np.abs(fast.frames - plain.frames)) < 0.02


def test_only_a_whole_recording_starts_threads():
    frames = noise(4, 200, 200)
    spec = RecordingSpec(clean="level")
    counts = []
    before = threading.active_count()
    run_steps(
        make_stack(frames, spec, ExpectedFrames("real"), 0),
        ExpectedFrames("real"),
        lambda *_: counts.append(threading.active_count()),
    )
    assert counts == [before, before]  # as in a study's trial
    clean(frames, spec, ExpectedFrames("real"), observer=lambda *_: counts.append(threading.active_count()))
    assert counts[-1] > before == threading.active_count()
