"""A noise level that differs by cell, and the filters' estimates of it."""

import numpy as np
import pytest
from scipy import stats

import tbdrun
from tbdrun.filters.shared.normalisation import Normaliser
from tbdrun.models.model import Model
from tbdrun.numerics.random import Random
from tests.receivers.fft import HAMMING, empty, scenario
from tests.support import assert_mean, run, small

RIDGE = [0, 0, 0, 0, 4, 23, 30, 23, 4, 0, 0, 0, 0, 0, 0]


def normalised(made, frames):
    normaliser = Normaliser(Model(made.belief(next(iter(made.filters)))), False)
    return np.array([normaliser(frame.astype(np.float32)) for frame in frames])


@pytest.mark.parametrize("noise", ["gaussian", "complex_gaussian", "rayleigh", "exponential", "k envelope"])
def test_each_cell_has_its_level_and_the_target_does_not(noise):
    target = {"start": {"x": 6, "y": 3}}
    made = small(noise=noise, noise__level_db=RIDGE, frames=1500, target=target, snr_db=30)
    model = Model(made.truth())
    powers = model.noise.cell_power(tbdrun.generate(made)["frames"]) / model.noise.power
    assert_mean(powers[:, 10] / 10 ** (np.array(RIDGE) / 10), 1, errors=4.5)
    assert_mean(powers[:, 3, 6], 2000)


@pytest.mark.parametrize("noise", ["gaussian", "swerling1", "looks 3"])
def test_a_known_level_gives_the_exact_ratio(noise):
    made = small(noise=noise, noise__level_db=np.linspace(-6, 9, 15).tolist())
    model = Model(made.truth())
    (frame,) = model.draw_frames(np.zeros((1, 12, 15), np.float32), Random(0))
    (even,) = normalised(made, [frame])
    likelihood = tbdrun.Likelihood(model.sensor, model.noise, "full")
    likelihood.load(even)
    position = np.array([[4.3], [8.6]])
    by_cell = [
        Model(small(noise=noise, **{f"noise__{key}": value}).truth()).noise.log_ratio(column, signal)
        for level, column, signal in zip(
            model.level[0], frame.T, model.render(position, np.full(1, 5.0))[0].T, strict=True
        )
        for key, value in [("sigma", 2 * float(level) ** 0.5) if noise == "gaussian" else ("power", 3 * float(level))]
    ]
    assert likelihood.log_ratio(position, 5.0) == pytest.approx(np.sum(by_cell), abs=5e-3)


@pytest.mark.parametrize("estimate", ["history", "neighbours"])
@pytest.mark.parametrize(
    ("noise", "distribution"),
    [("exponential", stats.expon(scale=3)), ("looks", stats.gamma(4, scale=0.75)), ("gaussian", stats.norm(scale=2))],
)
def test_an_estimate_from_few_cells_leaves_the_tail_as_it_was(estimate, noise, distribution):
    """Dividing by the mean of four powers would put 18 times too many cells above the level of 1e-3."""
    made = small("line", noise, assume__noise_level=estimate, sensor__cells=[12 if estimate == "neighbours" else 40000])
    shape = (5, 40000) if estimate == "history" else (4000, 12)
    values = normalised(made, 50 * distribution.rvs(shape, random_state=0))[4:]
    for probability in (0.5, 0.05, 1e-3):
        above = np.mean(values > distribution.isf(probability))
        assert above == pytest.approx(probability, abs=4 * (probability / values.size) ** 0.5)


@pytest.mark.parametrize("estimate", ["history", "neighbours"])
def test_a_ridge_of_an_fft_comes_out_flat(estimate):
    weights, cells, keys = HAMMING
    frames = np.abs(empty(np.random.default_rng(0), weights, cells, 400)) ** 2 * 10 ** (np.r_[RIDGE, 0] / 10)
    values = normalised(scenario(cells, keys, assume__noise_level=estimate), frames)[2:]
    np.testing.assert_allclose(values.mean(axis=(0, 1)), 1, atol=0.07)
    assert np.mean(values > np.log(1000)) == pytest.approx(1e-3, rel=0.35)


def test_neighbours_take_the_greater_side_at_a_clutter_edge():
    frames = np.random.default_rng(0).exponential(3, (3000, 60)) * np.where(np.arange(60) < 30, 1, 1000)
    values = normalised(small("line", "exponential", sensor__cells=[60], assume__noise_level="neighbours"), frames)
    assert np.mean(values[:, 30:36] > 3 * np.log(100)) < 0.013


@pytest.mark.parametrize("estimate", ["history", "neighbours"])
def test_an_estimating_filter_is_causal_and_free_of_units(estimate):
    made = small(noise="scan 1", filters={"it": {"type": "grid"}}, assume__noise_level=estimate, frames=30)
    frames = tbdrun.generate(made)["frames"]
    frames[8, 3] = np.nan
    louder = 1024 * frames
    louder[20:] = 7
    first, second = (
        [tracker.step(frame).score for frame in one] for one in (frames, louder) for tracker in [tbdrun.Tracker(made)]
    )
    assert np.isfinite(first).all()
    np.testing.assert_allclose(first[:20], second[:20], atol=1e-3)


def test_a_filter_knows_that_it_cannot_see_into_the_ridge():
    """It coasts through 30 dB of clutter, where a filter that expected the target's full SNR would drop it."""
    target = {"start": {"x": 1.5, "vx": 0.5, "y": 5, "vy": 0}, "motion": {"type": "constant_velocity", "q": 1e-5}}
    keys = {"target": target, "frames": 20, "snr_db": 14, "assume__p_death": 0.01, "assume__max_speed": 0.6}
    found = run(small(filters={"it": {"type": "marginal_pf", "particles": 1000}}, noise__level_db=RIDGE, **keys), 10)
    assert (found.score[0, :, 2:] > 0).all()


def test_levels_come_from_a_file_beside_the_scenario(tmp_path):
    np.save(tmp_path / "floor.npy", np.arange(12.0)[:, None])
    (tmp_path / "it.yaml").write_text(
        "sensor: {type: image, cells: [12, 15]}\nnoise: {type: rayleigh, level_db: floor.npy}\n"
        "assume: {noise: {level_db: floor.npy}}\nfilters: {it: {type: peak}}\n"
    )
    level = Model(tbdrun.load_scenario(tmp_path / "it.yaml").belief("it")).level
    np.testing.assert_allclose(level[:, 4], 10 ** (np.arange(12) / 10), rtol=1e-6)
    options = {"trials": 2, "out": tmp_path / "out", "jobs": 1}
    tbdrun.simulate(tmp_path / "it.yaml", **options)
    np.save(tmp_path / "floor.npy", np.zeros(15))
    with pytest.raises(tbdrun.InputError, match=r"floor\.npy has changed"):
        tbdrun.simulate(tmp_path / "it.yaml", **options)


@pytest.mark.parametrize(
    ("levels", "reason"),
    [
        ([0] * 12, r"does not broadcast to the frame's \[12, 15\]; for a value in each row"),
        ([[0, 1], [2]], "rows of one length"),
        ("missing.npy", "cannot be read"),
        ("levels.csv", r"\.npy file"),
        (np.array([{}]), "not a .npy file of numbers"),
        (np.array([np.nan]), "no NaN"),
    ],
)
def test_bad_levels_are_refused(levels, reason, tmp_path):
    if isinstance(levels, np.ndarray):
        np.save(tmp_path / "bad.npy", levels)
        levels = str(tmp_path / "bad.npy")
    with pytest.raises(tbdrun.InputError, match=reason):
        small(noise__level_db=levels)
