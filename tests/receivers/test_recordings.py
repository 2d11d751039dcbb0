"""Recorded frames from a receiver: what `fit` finds in them, what `track` warns of, and how they are cleaned."""

import numpy as np
import pytest
import yaml

import tbdrun
from tbdrun.recordings.cleaning.pipeline import ExpectedFrames, clean
from tbdrun.scenario.recording import RecordingSpec
from tests.receivers.fft import HAMMING, PADDED_HANN, complex_noise, empty, scenario, transform
from tests.support import cli

PEAK = {"it": {"type": "peak", "threshold": {"score": 1e9}}}


def notes(made, frames, tmp_path, **options):
    return " ".join(tbdrun.track(made, frames, out=tmp_path, overwrite=True, **options).attrs["notes"])


def neighbour_correlations(weights, cells):
    return [abs(np.fft.fft(own**2, size)[1]) / np.sum(own**2) for own, size in zip(weights, cells, strict=True)]


@pytest.mark.parametrize(
    ("case", "kind", "looks"),
    [
        (HAMMING, "exponential", 1),
        (PADDED_HANN, "exponential", 6),
        (PADDED_HANN, "rayleigh", 1),
        (HAMMING, "complex_gaussian", 1),
    ],
)
def test_fit_finds_the_correlation_and_the_looks(case, kind, looks):
    weights, cells, _ = case
    values = empty(np.random.default_rng(0), weights, cells, 150 * looks).reshape(looks, 150, *cells)
    powers = np.mean(np.abs(values) ** 2, axis=0)
    section = tbdrun.fit({"exponential": powers, "rayleigh": powers**0.5}.get(kind, values[0])).attrs["noise"]
    assert (section["type"], section.get("looks", 1)) == (kind, looks)
    np.testing.assert_allclose(section["correlation"], neighbour_correlations(weights, cells), atol=0.025)


def test_fit_finds_many_looks_and_no_correlation_in_independent_cells():
    rng = np.random.default_rng(0)
    section = tbdrun.fit(rng.gamma(40, 1 / 40, (16, 1024))).attrs["noise"]
    assert section == {"type": "exponential", "power": pytest.approx(1, abs=0.01), "looks": pytest.approx(40, abs=2)}
    assert tbdrun.fit(rng.normal(100, 10, (16, 1024))).attrs["noise"]["type"] == "gaussian"


def test_track_names_the_remedy_and_accepts_what_fit_prints(tmp_path):
    weights, cells, keys = HAMMING
    frames = np.abs(empty(np.random.default_rng(0), weights, cells, 60)) ** 2
    assert "Give sensor.taper" in notes(scenario(cells, {}, filters=PEAK), frames, tmp_path / "out")
    np.save(tmp_path / "maps.npy", frames)
    printed = yaml.safe_load("noise:" + cli("fit", tmp_path / "maps.npy").stdout.rpartition("noise:")[2])
    for made in (scenario(cells, keys, filters=PEAK), scenario(cells, {}, printed["noise"], filters=PEAK)):
        assert "Warning" not in notes(made, frames, tmp_path / "out")


def test_more_looks_than_stated_are_not_taken_for_correlation(tmp_path):
    frames = np.random.default_rng(0).gamma(8, 1 / 8, (40, 32, 16))
    assert "correlate by" not in notes(scenario((32, 16), {}, filters=PEAK), frames, tmp_path)


def test_track_warns_of_half_a_decibel_more_noise_unless_the_level_is_estimated(tmp_path):
    frames = np.random.default_rng(0).gamma(16, 1.122 / 16, (200, 120))
    assert "0.5 dB above the scenario's" in notes("sonar", frames, tmp_path, filters=["marginal"])
    for estimate in ("history", "neighbours"):
        options = {"filters": ["marginal"], "overrides": {"assume.noise_level": estimate}, "overwrite": True}
        rows = tbdrun.track("sonar", frames, out=tmp_path, **options)
        assert rows["detected"].mean() < 0.1
        assert "Warning" not in " ".join(rows.attrs["notes"])


def test_complex_frames_of_an_inverse_fft_are_tracked_as_those_of_a_forward_one(tmp_path):
    weights, cells, keys = PADDED_HANN
    rng = np.random.default_rng(0)
    frames = transform(rng, weights, cells, [20 - 0.4 * np.arange(20), np.full(20, -4)], 3 * complex_noise(rng, 20))
    made = scenario(cells, keys, "complex_gaussian", {"phase": "random"}, filters={"it": {"type": "viterbi"}})
    forward, inverse = (tbdrun.track(made, one, out=tmp_path, overwrite=True) for one in (frames, frames.conj()))
    np.testing.assert_allclose(inverse["score"], forward["score"], atol=1e-2)
    assert ["phase steps" in " ".join(one.attrs["notes"]) for one in (forward, inverse)] == [False, True]


def test_a_crop_keeps_the_range_the_level_and_only_the_seams_that_are_left(tmp_path):
    levels = np.arange(32.0)[:, None] / 2
    target = {"start": {"x": 2500, "vx": 20}, "reference_range": 2000}
    made = scenario((32, 16), {"taper": "hann"}, target=target, snr_db=35, noise__level_db=levels.tolist())
    generated = tbdrun.generate(made)
    rows = tbdrun.track(made, generated["frames"], recording={"crop": "10:31,0:11"}, out=tmp_path)
    assert rows["detected"][2:].all()
    assert np.median(np.abs(rows["x"] - generated["true_x"])) < 30


def cleaned(frames, steps, looks=1):
    return clean(frames.astype(np.float32), RecordingSpec(clean=steps), ExpectedFrames("power", looks=looks)).frames


def test_scale_cells_leaves_no_tail_on_a_narrow_ridge_in_a_short_record():
    ridge = 1 + 1e3 * np.exp(-((np.arange(32) - 16) ** 2) / 0.6)
    frames = cleaned(ridge * np.random.default_rng(0).exponential(size=(60, 128, 32)), ["scale_cells"])
    np.testing.assert_allclose(frames.mean(axis=(0, 1)), 1, atol=0.2)
    assert np.mean(frames[..., 14:19] > np.log(1000)) < 2.5e-3


def test_scale_cells_flattens_the_flanks_of_a_fixed_tone_in_few_spectra():
    spectra = np.random.default_rng(0).gamma(51, 1 / 51, (16, 1024)) + 35 * np.exp(
        -((np.arange(1024) - 700) ** 2) / 1.44
    )
    means = cleaned(spectra, ["scale_cells"], 51).mean(axis=0)
    assert means[695:706].max() < 1.15 * np.median(means)


@pytest.mark.parametrize(("name", "spike"), [("range-time", 30), ("range-time", [9, 20, 9]), ("sonar", 12)])
def test_one_spike_does_not_steal_the_track(name, spike, tmp_path):
    made = tbdrun.generate(name, seed=2, snr_db=8 if name == "range-time" else 0)
    made["frames"][30, 9 : 9 + np.size(spike)] = spike
    rows = tbdrun.track(name, made["frames"], filters=["marginal"], out=tmp_path)
    assert (rows["detected"] & (abs(rows["x"] - made["true_x"]) < 2))[30:60].all()
