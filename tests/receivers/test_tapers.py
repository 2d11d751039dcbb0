"""Tapered and correlated frames: the simulator against a real FFT, and the likelihood ratio on that FFT's frames."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.signal import windows
from scipy.special import expit

import tbdrun
from tbdrun.models.kernels.saddlepoint import log_densities
from tbdrun.models.taper import taper_of
from tbdrun.numerics.random import Random
from tests.receivers.fft import HAMMING, PADDED_HANN, complex_noise, empty, model_of, scenario, transform

TAYLOR = ([windows.taylor(32), np.ones(16)], (32, 16), {"taper": ["taylor", "rectangular"]})
CHEBYSHEV = (
    [windows.chebwin(21, 50), np.blackman(16)],
    (32, 16),
    {"taper": ["chebyshev", "blackman"], "sidelobe_db": 50, "oversampling": [1.5, 1]},
)
CASES = {"hamming": HAMMING, "padded hann": PADDED_HANN, "taylor": TAYLOR, "chebyshev": CHEBYSHEV}
STEADY = {"fluctuation": "swerling0"}


@pytest.mark.parametrize("case", CASES)
def test_the_response_and_its_sidelobes_are_those_of_an_fft(case):
    weights, cells, keys = CASES[case]
    rng = np.random.default_rng(0)
    positions = rng.uniform([[0], [-40]], [[31], [40]], (2, 20))
    expected = transform(rng, weights, cells, positions, np.ones(20), noise=0)
    found = model_of(cells, keys, "complex_gaussian", STEADY).render(positions, np.ones(20))
    np.testing.assert_allclose(found, expected, atol=6e-5)


@pytest.mark.parametrize("case", CASES)
def test_the_noise_has_the_covariance_of_an_fft(case):
    weights, cells, keys = CASES[case]
    model = model_of(cells, keys, {"type": "complex_gaussian", "power": 3}, STEADY)
    drawn = model.noise.draw(np.zeros((400, *cells), np.complex64), Random(0)) / 3**0.5
    real = empty(np.random.default_rng(0), weights, cells, 400)
    for lag in [(0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 3)]:
        ours, theirs = (np.mean(np.roll(frames, lag, (1, 2)).conj() * frames) for frames in (drawn, real))
        assert abs(ours - theirs) < 4 * (2 * 16 / drawn.size) ** 0.5  # up to 16 cells share one sample


@settings(deadline=None, derandomize=True, max_examples=15)
@given(st.sampled_from(["taylor", "chebyshev"]), st.floats(25, 60))
def test_the_highest_sidelobe_is_at_the_stated_level(name, level):
    response = np.abs(taper_of(name, 128, 128, level).response(np.arange(0, 64, 0.02)))
    first_null = np.argmax(np.diff(response) > 0)
    assert 20 * np.log10(response[first_null:].max()) == pytest.approx(-level, abs=0.7)


@pytest.mark.parametrize(("correlation", "wraps"), [([0.6, 0.3], False), (-0.8, True)])
def test_a_stated_correlation_is_that_of_neighbours(correlation, wraps):
    model = model_of((24, 16), {"wraps": wraps}, {"type": "complex_gaussian", "correlation": correlation}, STEADY)
    frames = model.noise.draw(np.zeros((4000, 24, 16), np.complex64), Random(0))
    for axis, rho in enumerate(np.full(2, correlation), 1):
        lines = np.moveaxis(frames, axis, 0)
        for first, second, expected in [(5, 5, 1), (5, 6, rho), (5, 7, rho**4), (-1, 0, rho * wraps)]:
            assert np.mean(lines[first] * lines[second].conj()) == pytest.approx(expected, abs=0.03)


@pytest.mark.parametrize("looks", [1, 4, 50])
def test_the_saddlepoint_gives_the_noncentral_chi_square(looks):
    values = looks * np.geomspace(0.3, 30, 20)
    (found,) = log_densities(values, np.ones((1, 1)), np.full((1, 1), 2.0 * looks), looks, 0.0)
    np.testing.assert_allclose(found, stats.ncx2.logpdf(2 * values, 2 * looks, 4 * looks) + np.log(2), atol=0.03)


def echoes(rng, fluctuation, count, looks):
    """Complex amplitudes (looks, count) of mean power 1."""
    shape = {"swerling0": 0, "swerling1": 1, "swerling2": 1, "swerling3": 2, "swerling4": 2}[fluctuation]
    draws = (looks if fluctuation in ("swerling2", "swerling4") else 1, count)
    powers = rng.gamma(shape, 1 / shape, draws) if shape else 1
    return np.sqrt(powers) * np.exp(2j * np.pi * rng.random((looks, count)))


@pytest.mark.parametrize(
    ("case", "noise", "fluctuation", "looks", "position"),
    [
        ("hamming", "exponential", "swerling1", 1, (9.3, 5.5)),
        ("hamming", "rayleigh", "swerling0", 1, (9.0, -16.2)),
        ("hamming", "exponential", "swerling1", 1, (0.1, 15.4)),  # at an edge, and on the seam
        ("padded hann", "exponential", "swerling3", 1, (9.3, 5.1)),
        ("padded hann", "exponential", "swerling4", 3, (9.7, 0.2)),
        ("taylor", "exponential", "swerling1", 3, (9.3, 5.5)),
        ("hamming", "complex_gaussian", "swerling1", 1, (9.3, 15.6)),
        ("padded hann", "complex_gaussian", "swerling0", 1, (9.3, 0.4)),
        ("padded hann", "known phase", "swerling0", 1, (9.3, -0.8)),
        ("chebyshev", "known phase", "swerling0", 1, (31.2, 21.3)),
    ],
)
def test_the_ratio_is_calibrated_on_the_frames_of_an_fft(case, noise, fluctuation, looks, position):
    """With a target in half the frames, L / (1 + L) is the probability of one, wherever it is low or high."""
    weights, cells, keys = CASES[case]
    rng, count, amplitude = np.random.default_rng(1), 3000, 1.8 / looks**0.25
    is_known = noise == "known phase"
    section = {"type": "complex_gaussian" if is_known else noise} | ({"looks": looks} if looks > 1 else {})
    target = {"fluctuation": fluctuation, "fluctuation_draw": "frame", "phase": "zero" if is_known else "random"}
    model = model_of(cells, keys, section, target)
    is_present = np.arange(count) % 2
    amplitudes = amplitude * is_present * (np.ones((1, 1)) if is_known else echoes(rng, fluctuation, count, looks))
    values = [transform(rng, weights, cells, np.tile(position, (count, 1)).T, own) for own in amplitudes]
    powers = np.mean(np.abs(values) ** 2, axis=0)
    frames = {"exponential": powers, "rayleigh": powers**0.5}.get(noise, values[0])
    likelihood = tbdrun.Likelihood(model.sensor, model.noise)
    posterior = expit([likelihood.load(frame) or likelihood.log_ratio(position, amplitude) for frame in frames])
    assert posterior.std() > 0.15
    for part in np.array_split(posterior.argsort(), 4):
        error = np.sqrt(np.sum(posterior[part] * (1 - posterior[part])))
        assert abs(np.sum(is_present[part] - posterior[part])) < 4 * error


def test_the_weighted_sum_has_more_information_than_the_nearest_cell():
    """The Bhattacharyya distance of Swerling 1 at 7 dB, on the centre of a cell, is 0.36 for one cell."""
    weights, cells, keys = HAMMING
    model, rng = model_of(cells, keys), np.random.default_rng(0)
    frames = np.abs(transform(rng, weights, cells, np.full((2, 6000), 8.0), 10**0.35 * complex_noise(rng, 6000))) ** 2
    distances = []
    for window in (1, None):
        likelihood = tbdrun.Likelihood(model.sensor, model.noise, window)
        ratios = np.array([likelihood.load(frame) or likelihood.log_ratio((8, 8), 10**0.35) for frame in frames])
        distances.append(-np.log(np.mean(np.exp(-ratios / 2))))
    snr = 10**0.7
    assert distances[0] == pytest.approx(np.log((2 + snr) / (2 * np.sqrt(1 + snr))), abs=0.04)
    assert distances[1] > distances[0] + 0.03


@pytest.mark.parametrize("kind", ["multi_bernoulli", "cfar_gnn"])
@pytest.mark.parametrize("taper", ["hamming", "rectangular"])
def test_the_sidelobes_of_a_bright_target_start_no_track(kind, taper):
    weights = [np.hamming(size) if taper == "hamming" else np.ones(size) for size in (32, 16)]
    rng, steps = np.random.default_rng(2), np.arange(30)
    positions = np.array([24.3 - 0.45 * steps, np.full(30, -4.5)])
    frames = np.abs(transform(rng, weights, (32, 16), positions, 1000 * complex_noise(rng, 30))) ** 2
    keys = {"assume__snr_db": [5, 60], "assume__p_birth": 1e-3}
    tracker = tbdrun.Tracker(scenario((32, 16), {"taper": taper}, filters={"it": {"type": kind}}, **keys))
    declared = []
    for frame in frames:
        tracker.step(frame)
        declared.append([track.x for track in tracker.tracks if track.score > 5])
    assert [len(tracks) for tracks in declared[5:]] == [1] * 25
    assert np.abs(np.ravel(declared[5:]) / 100 - positions[0, 5:]).max() < 1


@pytest.mark.parametrize(
    ("keys", "reason"),
    [
        ({"noise": {"type": "gaussian"}, "target": {}}, "gaussian noise has no model"),
        ({"noise": {"type": "k", "shape": 1, "detector": "power"}}, "k noise has no model"),
        ({"noise.correlation": 0.5}, "is set by sensor.taper"),
        ({"sensor.taper": ["hann"]}, "one for each axis"),
        ({"sensor.taper": "kaiser"}, "hamming"),
        ({"sensor.oversampling": 8}, "would weight 2 samples"),
        ({"sensor.taper": None, "sensor.oversampling": 2}, "needs a `taper`"),
        ({"sensor.taper": "taylor", "sensor.sidelobe_db": 3}, "at least 14"),
        ({"target.fluctuation_draw": "trial"}, "contradicts swerling2"),
    ],
)
def test_what_has_no_model_is_refused(keys, reason):
    with pytest.raises(tbdrun.InputError, match=reason):
        tbdrun.load_scenario(scenario((32, 16), {"taper": "hamming"}), keys)
