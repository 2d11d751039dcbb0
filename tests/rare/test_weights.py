"""The weight has to be the exact ratio of the law that the frames are drawn from."""

from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import tbdrun
from tbdrun.numerics.random import Random
from tbdrun.rare.chasing import Forecaster
from tbdrun.rare.curve import Curve
from tbdrun.rare.decoys import Appearance, Chase, Decoy, Gait, Mixture, Shape
from tbdrun.rare.evidence import Gauge
from tbdrun.rare.kernels.forward import ALIVE, FLARED, GOES_ON, living_ratios, wandering_ratios
from tbdrun.rare.looks import Canvas, build_look
from tbdrun.rare.paths import Paths
from tbdrun.rare.trials import Stage, WeightedTrials
from tbdrun.simulation.trial import Trials
from tests.support import SEA, SONAR, assert_mean, small


def log_density(noise, frame, signal, gain):
    """From SciPy's laws, for `frame` = sqrt(gain) x (signal + noise), as amplitudes. Constants are left out."""
    if noise == "correlated":
        axes = [0.5 ** np.abs(np.subtract.outer(*[np.arange(size)] * 2)) for size in frame.shape]
        return stats.multivariate_normal(signal.ravel(), 4 * np.kron(*axes)).logpdf(frame.ravel())
    if noise == "exponential":
        return stats.ncx2.logpdf(frame, 2, signal**2 / 1.5 + 1e-12, scale=1.5 * gain).sum()
    deviation = np.sqrt(gain * (4 if noise == "gaussian" else 1.5))
    if noise in ("rayleigh", "swerling3"):  # a decoy is steady, whatever the target does
        return stats.rice.logpdf(frame, np.abs(signal) / 1.5**0.5, scale=deviation).sum()
    if noise == "gaussian":
        return stats.norm.logpdf(frame, signal * np.sqrt(gain), deviation).sum()
    squares = np.abs(frame / np.sqrt(gain) - signal) ** 2 / 3
    if noise == "complex_gaussian":
        return -squares.sum() - np.log(gain).sum()
    textures = np.geomspace(1e-6, 200, 2000)
    total = -np.log(gain).sum()
    for row, start in product(squares, range(0, frame.shape[1], 4)):
        group = row[start : start + 4]
        given_texture = np.exp(-group.sum() / textures) / textures**group.size
        density = given_texture * stats.gamma.pdf(textures, 1.5, scale=1 / 1.5)
        total += np.log(integrate.trapezoid(density * textures, np.log(textures)))
    return total


@pytest.mark.parametrize(
    ("sensor", "noise"),
    [
        ("image", "gaussian"),
        ("lattice-2d", "gaussian"),
        ("lattice-2d", "correlated"),
        ("line", "complex_gaussian"),
        ("sar", "rayleigh"),
        ("lattice", "swerling3"),
        ("range_doppler", "exponential"),
        ("line", "k"),
        ("radar", "exponential"),
    ],
)
def test_every_look_is_weighed_as_it_is_drawn(sensor, noise):
    trials = WeightedTrials(small(sensor, noise), "peak")
    cells = trials.sensor.shape
    generator = np.random.default_rng(0)
    tried = 0
    for shape, steady in [*((shape, False) for shape in Shape), (Shape.LARGE_RING, True)]:
        points = 1 if trials.sensor.whole_cells or shape not in (Shape.TARGET, Shape.TARGET_GAIN) else 3
        strength = 0.2 if shape in (Shape.FRAME, Shape.FRAME_GAIN) else 2.5
        look = build_look(Appearance(shape, strength, points, steady), trials.noise, trials.sensor, cells)
        if look is None or shape is Shape.MATCHED_HIT:
            continue
        tried += 1
        for place in (np.zeros(len(cells), int), np.array(look.grid) - 1, generator.integers(look.grid)):
            canvas = Canvas.blank(1, *cells)
            look.paint(canvas.at(0), tuple(place))
            frames = canvas.draw(trials.noise, Random(shape))
            painted = log_density(noise, frames[0], canvas.signal[0], np.exp(canvas.log_gain[0], dtype=float))
            plain = log_density(noise, frames[0], np.zeros(cells), np.ones(cells))
            assert look.log_ratios(frames)[(0, *place)] == pytest.approx(painted - plain, abs=2e-3), (shape, place)
    assert tried >= 3


@pytest.mark.parametrize("noise", [SONAR, SEA, SEA | {"detector": "power", "texture_cells": 2}])
def test_looks_and_detected_clutter_weigh_as_they_draw(noise):
    trials = WeightedTrials(tbdrun.load_scenario(small("line").to_dict() | {"noise": noise}), "peak")
    gauge = Gauge(trials.noise, trials.sensor)
    for shape, strength in ((Shape.TARGET, 3), (Shape.CELL_GAIN, 2), (Shape.FRAME_GAIN, -1)):
        assert gauge.is_true(shape, strength), shape


@pytest.mark.parametrize(("noise", "shape"), [("complex_gaussian", Shape.SMALL_RING), ("k", Shape.TARGET)])
def test_a_spinning_look_is_weighed_as_it_is_drawn(noise, shape):
    trials = WeightedTrials(small("line", noise), "peak")
    look = build_look(Appearance(shape, 2.5, spins=True), trials.noise, trials.sensor, trials.sensor.shape)
    canvas = Canvas.blank(2000, *trials.sensor.shape)
    look.paint(canvas.at(slice(1000)), (0, 9))
    frames = canvas.draw(trials.noise, Random())
    ratios = np.exp(look.log_ratios(frames)[:, 0, 9])
    assert_mean(1 / (2 + ratios[:1000]) - ratios[1000:] / (2 + ratios[1000:]), 0)
    assert_mean(np.column_stack([frames[:1000, 0, 9].real, (frames[:1000, 0, 9] ** 2).real]), 0)


def test_a_matched_hit_has_the_ratio_of_the_gaussian_law_that_it_draws():
    trials = WeightedTrials(small("image"), "peak")
    cells = trials.sensor.shape
    look = build_look(Appearance(Shape.MATCHED_HIT, 4.0), trials.noise, trials.sensor, cells)
    count = np.prod(cells)
    deviation = trials.noise.deviation
    frame = np.random.default_rng(0).normal(0, deviation, cells)
    for place in ((0, 0), (3, 4)):
        canvas = Canvas.blank(1, *cells)
        look.paint(canvas.at(0), place)
        reshape = canvas.edits.item()  # which is affine
        mean = reshape(np.zeros(cells)).ravel()
        root = np.array([reshape(deviation * unit.reshape(cells)).ravel() - mean for unit in np.eye(count)])
        painted = stats.multivariate_normal(mean, root.T @ root).logpdf(frame.ravel())
        plain = stats.norm.logpdf(frame, 0, deviation).sum()
        assert look.log_ratios(frame[None])[(0, *place)] == pytest.approx(painted - plain, abs=1e-5)


def summed_over_paths(ratios, flares, offsets, chances, births, death, turn):
    """Follows every story of a decoy to the last frame."""
    frames, places = ratios.shape

    def onward(frame, place, velocity):
        if frame == frames:
            return 1.0
        total = 0.0
        ending = death * GOES_ON ** (frames - 1 - frame)  # and the trial still reaches the last frame
        for new, chance in enumerate(turn * chances + (1 - turn) * (np.arange(chances.size) == velocity)):
            at = (place + offsets[frame, new] - offsets[frame - 1, new]) % places
            living = (1 - death) * ratios[frame, at] * onward(frame + 1, at, new)
            total += chance * (living + ending * (flares[frame, at] if flares.size else 1))
        return total

    starts = product(range(frames), range(places), range(chances.size))
    born = sum(births[k] * chances[v] / places * ratios[k, at] * onward(k + 1, at, v) for k, at, v in starts)
    return born + births[frames:].sum()


@given(st.integers(0, 999), st.sampled_from([0, 0.3, 1]), st.sampled_from([0.0, 0.4, 1.0]), st.booleans())
def test_the_forward_pass_is_the_mean_over_all_paths(seed, death, turn, with_flares):
    generator = np.random.default_rng(seed)
    ratios, flares = generator.lognormal(0, 2, (2, 4, 3)).astype(np.float32)
    flares = flares if with_flares else flares[:0]
    chain = (generator.integers(0, 3, (4, 2)), generator.dirichlet([1] * 2), generator.dirichlet([1] * 4))
    expected = [summed_over_paths(ratios[:seen], flares, *chain, death, turn) for seen in range(1, 5)]
    sums = living_ratios(ratios, flares, *chain, float(death), turn)
    ending = death * (sums[FLARED] if with_flares else np.r_[0, sums[ALIVE, :-1]])
    ended = np.convolve(ending, GOES_ON ** np.arange(4))[:4]
    assert 1 - chain[-1].cumsum() + sums[ALIVE] + ended == pytest.approx(expected, rel=1e-4, abs=1e-12)
    if turn == 1 and not with_flares:
        assert wandering_ratios(ratios, *chain, float(death)) == pytest.approx(sums, rel=1e-4, abs=1e-12)


@pytest.mark.parametrize(
    ("sensor", "gait", "flares"),
    [("image", gait, False) for gait in Gait if gait is not Gait.CHASING]
    + [(sensor, Gait.STRAIGHT, True) for sensor in ("image", "lattice-2d")]
    + [("sar", Gait.STRAIGHT, flares) for flares in (False, True)],
)
def test_paths_are_drawn_from_the_chain_that_is_summed(sensor, gait, flares):
    trials = WeightedTrials(small(sensor, target__motion__q=0.01) if sensor == "sar" else small(sensor), "peak")
    assert trials.steps.jitters.any() == (sensor == "sar")
    appearance = Appearance(Shape.TARGET, 1.0)
    look = build_look(appearance, trials.noise, trials.sensor, trials.sensor.shape)
    paths = Paths(Decoy(appearance, gait, 3, appearance if flares else None), look, trials.steps, 6)
    # Stripes reward a path that stays in them, so the mean depends on how it moves.
    stripes = np.where(np.indices(look.grid)[0 if sensor == "sar" else 1] % 4 < 2, 1.7, 0.3)
    ratios = (stripes * np.linspace(0.8, 1.4, 6)[:, None, None]).astype(np.float32)
    generator = np.random.default_rng(1)
    factors = np.ones((2500, 6))
    for row in factors:
        story = paths.draw(generator)
        row[story.frames :] = 0
        for frame, place, is_flare in story.sightings:
            row[frame] = ratios[(frame, *place)] * (2 if is_flare else 1)
    flat = ratios.reshape(6, -1)
    assert_mean(factors.cumprod(axis=1), paths.mean_ratios(flat, 2 * flat if flares else None))


@pytest.mark.parametrize("gait", [Gait.CHASING, Gait.FLASH])
@pytest.mark.parametrize("flares", [False, True])
def test_chases_are_drawn_from_the_chain_that_is_summed(gait, flares):
    trials = WeightedTrials(small("image"), "peak")
    appearance = Appearance(Shape.TARGET, 1.0)
    look = build_look(appearance, trials.noise, trials.sensor, trials.sensor.shape)
    decoy = Decoy(appearance, gait, gait is Gait.FLASH, appearance if flares else None, Chase(2, 1))
    paths = Paths(decoy, look, trials.steps, 6)
    chased = np.linspace(0.7, 1.8, 6)
    generator = np.random.default_rng(1)
    factors = np.ones((2500, 6))
    for row in factors:
        story = paths.draw(generator)
        row[story.frames :] = 0
        for frame, place, is_flare in story.sightings:
            row[frame] = 0.5 if place else chased[frame] * (2 if is_flare else 1)
    own = np.full((6, paths.places), 0.5, np.float32)
    assert_mean(factors.cumprod(axis=1), paths.mean_ratios_with_chase(own, chased, 2 * chased if flares else None))


@pytest.mark.parametrize(
    "spec", [{"type": "cfar_kalman", "cell_pfa": 0.03}, {"type": "bernoulli_pf", "particles": 100}, "peak_kalman"]
)
def test_a_chase_raises_the_scores_and_its_weights_take_that_back(spec):
    """Each kind of forecast: gates, particles and a bare estimate."""
    scenario = tbdrun.load_scenario(small("image").to_dict() | {"frames": 4, "target": {}, "filters": {"it": spec}})
    trials = WeightedTrials(scenario, "it")
    decoy = Decoy(Appearance(Shape.TARGET, 1.8 * trials.noise.deviation), Gait.FLASH, 1, chase=Chase(4, 0.4))
    chased = Curve(trials.run(Stage("chased", (Mixture((decoy,), (0.8,)),)), 0, 500))
    plain = Curve(trials.run(Stage("plain", (Mixture((), ()),)), 0, 500))
    threshold = plain.threshold(0.1)
    assert np.mean(chased.scores > threshold) > 0.15
    assert_mean(chased.terms(threshold) - plain.terms(threshold), 0)
    assert_mean(chased.weights, 1)


def test_particles_that_lack_rows_leave_the_aim_to_the_estimate():
    tracker = Trials(small(filters={"it": {"type": "peak_kalman"}})).filters["it"]
    estimate = np.array(tbdrun.Estimate(1.0, x=3.0, y=2.0))
    expected = Forecaster(tracker, tracker.model).cells(estimate, Random(0))
    tracker.particles = lambda: np.ones((4, 10))
    np.testing.assert_array_equal(Forecaster(tracker, tracker.model).cells(estimate, Random(0)), expected)
