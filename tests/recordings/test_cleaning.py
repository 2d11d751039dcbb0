"""Each cleaning step removes the fault that it is named for, and keeps a target."""

from typing import get_args

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tbdrun.errors import InputError
from tbdrun.recordings.cleaning.pipeline import STEPS, ExpectedFrames, clean
from tbdrun.recordings.cleaning.robust import temporal_quantile
from tbdrun.scenario.reader import load_scenario
from tbdrun.scenario.recording import RecordingSpec, Step
from tbdrun.tracking.coordinates import as_cells

ROWS, COLUMNS = np.indices((64, 64))


def noise(frames=40, seed=0):
    return np.random.default_rng(seed).normal(size=(frames, 64, 64)).astype(np.float32)


def spot(row, column, psf_sigma=1.2):
    return np.exp(-((ROWS - row) ** 2 + (COLUMNS - column) ** 2) / (2 * psf_sigma**2))


def cleaned(frames, steps, kind="real", **options):
    return clean(frames, RecordingSpec(clean=steps, **options), ExpectedFrames(kind, psf_sigma=1.2))


def test_every_declared_step_exists():
    assert set(STEPS) == set(get_args(Step))


def test_without_steps_frames_are_taken_as_they_are():
    assert_array_equal(cleaned(noise(), []).frames, noise())
    assert_array_equal(cleaned(noise(), [], dark=True).frames, -noise())


def test_quantiles_agree_with_numpy():
    frames = np.where(noise(seed=1) > 1, np.nan, noise())
    assert_allclose(temporal_quantile(frames, 0.3), np.nanquantile(frames, 0.3, axis=0), atol=1e-6)


def test_a_changing_sky_on_uneven_pixels_leaves_unit_noise():
    sky = np.linspace(1000, 4000, 40)[:, None, None]
    gains = 1 + 0.05 * noise(1, seed=1)
    tilt = np.cos(np.arange(40))[:, None, None] * ROWS
    frames = (sky * gains + tilt + np.sqrt(sky) * noise()).astype(np.float32)
    result = cleaned(frames, "level,flat,background,scale_frames").frames
    assert_allclose(result.std(axis=(1, 2)), 1, atol=0.05)
    assert np.corrcoef(result[0].ravel(), noise()[0].ravel())[0, 1] > 0.8


def test_noise_that_varies_with_range_comes_out_at_the_scenarios_power():
    parts = noise(2 * 8).reshape(2, 512, 64)
    frames = ((parts[0] + 1j * parts[1]) * np.geomspace(1, 30, 64) + 100j).astype(np.complex64)
    spec = RecordingSpec(clean="static,scale_cells")
    power = clean(frames, spec, ExpectedFrames("power", noise_rms=2)).frames
    assert_allclose(power.reshape(-1, 4, 16).mean(axis=(0, 2)), 4, rtol=0.08)


def test_steps_do_not_look_past_the_training_frames():
    steps = "level,static,scale_cells,scale_frames,spikes,clip"
    whole, start = (cleaned(noise()[:count], steps, learn_frames="0:19").frames for count in (40, 25))
    assert_array_equal(whole[:25], start)


def test_spikes_flashes_and_trails_are_masked_but_a_bright_target_is_not():
    frames = noise()
    for number, frame in enumerate(frames):
        frame += 8 * spot(50, 10 + number)
    frames[5, 20, 20] += 30
    frames[10] += 10 * spot(15, 40)
    frames[15, 25:27] += 3
    result = cleaned(frames, "spikes,transients").frames
    assert np.isnan([result[5, 20, 20], result[10, 15, 40], *result[15, 25]]).all()
    assert not np.isnan(result[np.arange(40), 50, 10 + np.arange(40)]).any()
    assert np.isnan(result).mean() < 0.01


def test_a_low_rank_background_is_subtracted_but_a_slow_target_is_not():
    glow = np.cos(np.arange(40) / 5)[:, None, None] * np.exp(-((ROWS - 15) ** 2) / 8)
    columns = 25 + np.arange(40) // 4
    frames = np.float32(noise() + 1.5 * glow + [3 * spot(45, column) for column in columns])
    result = cleaned(frames, "glows").frames
    assert abs((result * glow).sum() / (glow**2).sum()) < 0.2
    assert result[np.arange(40), 45, columns].mean() > 2.4


def test_bright_and_variable_sources_are_masked():
    frames = noise() + np.float32(50 * spot(10, 10) + 4 * noise(seed=1)[:, :1, :1] * spot(40, 40))
    masked = np.isnan(cleaned(frames, "static,mask_sources,mask_unsteady").frames[0])
    assert masked[10, 10] and masked[40, 40]
    assert masked.mean() < 0.04


def test_stars_vanish_under_pointing_jumps_and_changing_seeing():
    random = np.random.default_rng(3)
    positions, peaks = random.uniform(6, 58, (14, 2)), random.uniform(4, 60, 14)
    pointing, frames = random.uniform(-4, 4, (24, 2)), noise(24)
    frames[:, 7, 9] += 500  # a hot pixel, which stays where it is
    for frame, offset in zip(frames, pointing, strict=True):
        psf_sigma = random.uniform(1.1, 1.5)
        frame += sum(
            peak * spot(*position + offset, psf_sigma) for position, peak in zip(positions, peaks, strict=True)
        )
    result = cleaned(frames, "level,stars,static,align")
    error = as_cells(result.pointing.shifts).T - pointing
    assert np.abs(error - error.mean(axis=0)).max() < 0.3
    assert np.nanmax(np.abs(result.frames)) < 6
    open_sky = np.min([np.hypot(ROWS - row, COLUMNS - column) for row, column in positions], axis=0) > 7
    assert not np.isnan(result.frames[:, 8:-8, 8:-8][:, open_sky[8:-8, 8:-8]]).any()


@pytest.mark.parametrize("peak", [8, 30, 200])
def test_the_telescope_steps_keep_a_bright_target(peak):
    columns = 10 + 0.75 * np.arange(60)
    frames = np.float32(noise(60) + [peak * spot(30, column) for column in columns])
    result = cleaned(frames, load_scenario("telescope").recording.clean).frames
    assert (result[np.arange(60), 30, columns.round().astype(int)] > 2).mean() > 0.9


def test_frames_without_stars_are_not_registered_on_the_target():
    frames = noise() + np.float32([20 * spot(30, 10 + number) for number in range(40)])
    result = cleaned(frames, "stars,align")
    assert not result.pointing.shifts.any()
    assert result.frames[np.arange(40), 30, 10 + np.arange(40)].mean() == pytest.approx(20, abs=1)


def test_the_envelope_of_a_radio_pulse_has_no_ripples():
    envelope = np.exp(-(((np.arange(128) - 60) / 12) ** 2))
    pulse = np.float32([envelope * np.cos(1.2 * np.arange(128))])
    assert_allclose(cleaned(pulse, "analytic", "envelope").frames[0], envelope, atol=1e-3)


@pytest.mark.parametrize(
    ("frames", "steps", "kind", "message"),
    [
        (noise(), [], "power", "negative values"),
        (noise() * 1j, [], "real", "recording is complex"),
        (np.abs(noise()), "level", "envelope", "no meaning"),
        (noise(2), "static", "real", "at least 3 frames"),
        (np.ones((9, 8, 8), np.float32), "level,scale_frames", "real", "no usable cell is left"),
    ],
)
def test_steps_that_make_no_sense_are_refused(frames, steps, kind, message):
    with pytest.raises(InputError, match=message):
        cleaned(frames, steps, kind)
