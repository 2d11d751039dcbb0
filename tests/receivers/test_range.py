"""An SNR that follows range, the cumulative Pd, and the Swerling cases by the textbook's names."""

import numpy as np
import pytest
from scipy import integrate, stats

import tbdrun
from tbdrun.metrics.ranges import reached_by
from tbdrun.models.model import Model
from tbdrun.numerics.random import Random
from tests.receivers.fft import model_of, scenario
from tests.support import assert_mean, cli, small


@pytest.mark.parametrize("exponent", [None, 2])
def test_the_snr_falls_with_range(exponent):
    target = {"reference_range": 2000, "range_exponent": exponent, "fluctuation": "steady"}
    target["start"] = {"x": 4000, "vx": -100}
    made = scenario((32, 4), {"range_start": 1000}, "gaussian", target, snr_db=70, target__motion__q=0)
    found = tbdrun.generate(made)
    expected = 70 - 10 * (exponent or 4) * np.log10(found["true_x"] / 2000)
    np.testing.assert_allclose(20 * np.log10(found["frames"].max(axis=(1, 2))), expected, atol=0.05)
    np.testing.assert_array_equal(found["frames"].max(axis=2).argmax(axis=1), 30 - np.arange(20))


def test_a_filter_expects_the_snr_of_each_range():
    steady = {"fluctuation": "steady"}
    ranged, plain = (model_of((32, 8), {}, target=steady | keys) for keys in ({"reference_range": 1000}, {}))
    frame = np.random.default_rng(0).exponential(size=(32, 8)).astype(np.float32)
    rows = np.linspace(4, 30, 9)
    found = []
    for model, amplitudes in ((ranged, 2), (plain, 2 * (10 / rows) ** 2)):
        likelihood = tbdrun.Likelihood(model.sensor, model.noise)
        likelihood.load(frame)
        found.append(likelihood.log_ratio([rows, 3.3], amplitudes))
    np.testing.assert_allclose(*found, rtol=1e-4, atol=1e-5)


def test_the_cumulative_pd_of_peak_is_the_closed_form(tmp_path):
    """A Swerling 1 target steps from cell to cell. It is on target if its cell passes the threshold and all others."""
    target = {"start": {"x": 3000, "vx": -100}, "reference_range": 1000, "motion": {"type": "constant_velocity"}}
    amplitude, threshold, others = 10**0.5, 6.0, 32 * 4 - 1
    score = 2 * amplitude * (threshold**0.5 - 0.5) - amplitude**2
    filters = {"peak": {"type": "peak", "window": 1, "threshold": {"score": score}}}
    made = scenario((32, 4), {"blur": 0.05}, target=target, filters=filters, snr_db=10, frames=26, gate=0.5)
    results = tbdrun.simulate(made, trials=1500, out=tmp_path, jobs=1)
    ranges = 3000 - 100 * np.arange(26)
    single = [
        integrate.quad(
            lambda p, mean=mean: stats.expon.pdf(p, scale=mean) * stats.expon.cdf(p) ** others, threshold, np.inf
        )[0]
        for mean in 1 + 10 * (1000 / ranges) ** 4
    ]
    exact = 1 - np.cumprod(1 - np.array(single))
    found = results.per_frame
    np.testing.assert_allclose(found["true_range"], ranges)
    assert (np.abs(found["pd_cumulative"] - exact) <= 4 * np.sqrt(exact * (1 - exact) / 1500) + 1e-3).all()
    for percentage in (50, 90):
        expected = ranges[np.argmax(exact >= percentage / 100)]
        assert results.summary[f"declared_range_{percentage}"][0] == pytest.approx(expected, abs=100)
    assert (tmp_path / "cumulative_pd_by_range.png").exists()
    assert "90% declared by, km" in " ".join(cli("report", tmp_path).output.split())


def test_the_interval_of_a_declared_range_covers_it():
    ranges = np.sort(np.random.default_rng(0).uniform(0, 1, (2000, 60)))[:, ::-1]
    for share in (0.5, 0.9):
        _, low, high = reached_by(ranges, share)
        assert 0.94 < np.mean((low <= 1 - share) & (1 - share <= high)) < 0.99
    assert np.isnan(reached_by(np.array([[5.0, 4, 3, 0]]), 0.9)).all()


def test_an_opening_target_and_an_image_have_no_declared_range(tmp_path):
    opening = scenario((32, 8), {}, target={"start": {"x": 500, "vx": 30}}, filters={"it": {"type": "peak"}}, snr_db=20)
    for name, made in {"opening": opening, "image": small()}.items():
        results = tbdrun.simulate(made, trials=5, out=tmp_path / name, jobs=1)
        assert results.summary["declared_range_50"].isna().all()
        assert results.per_frame["true_range"].isna().all() == (name == "image")
        assert results.per_frame["pd_cumulative"].iloc[-1] == pytest.approx(results.summary["p_acquired"][0])


def test_the_range_law_needs_a_sensor_that_measures_range():
    with pytest.raises(tbdrun.InputError, match="range_doppler or radar, not image"):
        small(target__reference_range=100)
    with pytest.raises(tbdrun.InputError, match="needs reference_range"):
        small(target__range_exponent=2)


@pytest.mark.parametrize(("name", "shape"), [("swerling2", 1), ("swerling4", 2)])
def test_swerling_2_and_4_draw_a_power_for_each_look(name, shape):
    looks, snr = 5, 2.0
    model = Model(small("line", "looks", noise__looks=looks, noise__power=1, target__fluctuation=name).truth())
    signal = model.noise.fluctuate(np.full((4000, 1, 2), snr**0.5, np.float32), Random(0))
    np.testing.assert_array_equal(signal[..., 0], signal[..., 1])
    powers = model.noise.draw(signal, Random(1))[:, 0, 0]
    assert_mean((powers - 1 - snr) ** 2, (1 + 2 * snr + snr**2 / shape) / looks)
    if shape == 1:
        likelihood = tbdrun.Likelihood(model.sensor, model.noise, 1)
        likelihood.load(np.full(30, 2.5, np.float32))
        with_target, without = (stats.gamma.logpdf(2.5, looks, scale=mean / looks) for mean in (1 + snr, 1))
        assert likelihood.log_ratio([0, 9], snr**0.5) == pytest.approx(with_target - without, abs=0.01)
