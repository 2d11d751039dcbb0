from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

import tbdrun
from tbdrun.filters import build_filter
from tbdrun.filters.kernels import detection, viterbi
from tbdrun.filters.shared import cfar
from tbdrun.filters.shared.cfar import threshold_factor
from tbdrun.filters.shared.matched import MatchedFilter
from tbdrun.models.model import Model
from tbdrun.simulation.trial import Trials
from tbdrun.simulation.world import Kind
from tests.support import assert_mean, run, small

steps = st.tuples(st.integers(-2, 1), st.integers(0, 2)).map(lambda pair: (pair[0], pair[0] + pair[1]))


@given(seed=st.integers(0, 10**6), shape=st.sampled_from([(4, 1, 5), (3, 3, 3), (1, 2, 2)]), down=steps, across=steps)
def test_viterbi_equals_brute_force(seed, shape, down, across):
    ratios = np.random.default_rng(seed).normal(0.3, 1, shape)
    cells, best = list(np.ndindex(shape[1:])), (-np.inf, None)
    for first in range(shape[0]):
        for path in product(cells, repeat=shape[0] - first):
            moves = np.diff(path, axis=0)
            if ((moves >= (down[0], across[0])) & (moves <= (down[1], across[1]))).all():
                best = max(best, (sum(ratios[frame][cell] for frame, cell in enumerate(path, first)), path))
    merit = viterbi.merits(ratios, np.array([[*down, 0], [*across, 0]]))
    assert merit[-1].max() == pytest.approx(best[0])
    assert list(map(tuple, viterbi.backtrack(merit, np.array([[*down, 0], [*across, 0]])).T)) == list(best[1])


def test_viterbi_slides_its_window_and_backtracks_to_the_velocity():
    scenario = small("line", filters={"f": {"type": "viterbi", "depth": 4}}, period=2, snr_db=10)
    tracker, amplitude = tbdrun.Tracker(scenario), 2 * 10**0.5
    found = [tracker.step(amplitude * np.exp(-((np.arange(30) - 5.25 - k) ** 2) / 1.62)) for k in range(7)]
    np.testing.assert_allclose(
        [estimate.score / found[0].score for estimate in found], [1, 2, 3, 4, 4, 4, 4], rtol=1e-5
    )
    assert (found[-1].x, found[-1].vx) == pytest.approx((11.25, 0.5))


def test_the_ca_factor_for_16_cells():
    assert threshold_factor(1e-6, 16, "ca", 0.75, False) == pytest.approx(21.941979)


@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize("method", ["ca", "os"])
def test_cfar_factors_give_their_false_alarm_rate(method, real):
    rng = np.random.default_rng(0)
    cells = rng.normal(size=(200_000, 13)) if real else rng.exponential(size=(200_000, 13)) ** 0.5
    level = (cells[:, 1:] ** 2).mean(axis=1) if method == "ca" else np.sort(cells[:, 1:] ** 2)[:, 8]
    assert_mean(cells[:, 0] > (level * threshold_factor(0.01, 12, method, 0.75, real)) ** 0.5, 0.01)


@pytest.mark.parametrize("shape", [(1, 30), (9, 8), (6, 5, 7), (1, 5, 20)])
@pytest.mark.parametrize("has_gaps", [False, True])
def test_cfar_loops_agree_with_brute_force(shape, has_gaps):
    power = np.random.default_rng(0).exponential(size=shape).round(1).astype(np.float32)
    power[..., 3] = np.nan if has_gaps else 0
    planes = power.reshape(-1, *shape[-2:])
    cells = detection.local_maxima(planes, power.ndim)
    means, sizes = detection.reference_means(planes, cells, np.full(3, 1), np.full(3, 3))
    quantiles, counts = detection.reference_quantiles(planes, cells, np.full(3, 1), np.full(3, 3), 0.75)
    peaks = []
    for cell in np.ndindex(shape):
        distances = np.abs(np.indices(shape).T - cell).T.max(axis=0)
        if cell == np.unravel_index(np.nanargmax(np.where(distances <= 1, power, -1)), shape):
            ring = power[(distances > 1) & (distances <= 3) & ~np.isnan(power)]
            peaks.append([*cell, ring.size, ring.size, ring.mean(), np.quantile(ring, 0.75, method="inverted_cdf")])
    np.testing.assert_allclose(np.vstack([cells, sizes, counts, means, quantiles]).T, peaks, rtol=1e-5)


@pytest.mark.parametrize("cell_pfa", [1e-9, 0.01])
def test_the_pivot_of_ordered_statistic_cfar_changes_no_peak(cell_pfa, monkeypatch):
    keys = {"type": "cfar_kalman", "method": "os", "training": 8, "cell_pfa": cell_pfa}
    scenario = tbdrun.load_scenario("classic", {"sensor.cells": [60, 60], "filters": {"os": keys}})
    detector = cfar.Cfar(scenario.filters["os"], Model(scenario.belief("os")))
    frames = np.random.default_rng(0).normal(size=(10, 60, 60)).astype(np.float32)
    frames[5:, :20] *= 0.1
    frames[::2, 30:33] = np.nan
    found = []
    for cost in (0, np.inf):
        monkeypatch.setattr(cfar, "_PIVOT_COST", cost)
        found.append([detector.detect(frame, 100) for frame in frames])
    np.testing.assert_equal(*found)


def test_tracks_are_confirmed_coast_and_end():
    found = run(tbdrun.load_scenario("sar", {"snr_db": 25}, ["cfar"]), 10)
    assert (np.median(found.score[0] > 0, axis=0) == [0] * 4 + [1] * 14 + [0] * 2).all()
    errors = np.abs(found.outcome.estimates[:, 0, 1] - found.outcome.truth[:, 0]).mean(axis=0)
    assert errors[16] < 15 < 150 < errors[3]  # the range walk resolves the azimuth


def test_peak_is_the_brightest_cell_and_the_kalman_filter_improves_on_it():
    overrides = {"sensor.cells": [300], "frames": 60, "snr_db": 10, "target.p_birth": 1, "target.start": {"x": 10}}
    scenario = tbdrun.load_scenario("lattice", overrides)
    found = run(scenario, 30)
    assert (found.outcome.estimates[0, 1, 1] == Trials(scenario).simulate(Kind.TARGET, 0)[1].argmax(axis=1)).all()
    grid, peak, kalman = (found.cell_error[:, :, 10:] ** 2).mean(axis=(1, 2))
    assert grid < kalman < peak / 2

    simulated = build_filter(scenario, "kalman").kalman.measurement_noise[1, 1]
    missed = (found.cell_error[1] > 0).mean()
    assert simulated == pytest.approx(missed * 300**2 / 6, rel=0.2)


@pytest.mark.parametrize("blur", [1, 3])
def test_a_wide_target_does_not_mask_itself(blur):
    target = {"start": {"x": 30, "y": 30}}
    scenario = small(
        filters={"f": {"type": "cfar_kalman"}}, sensor__cells=[60, 60], sensor__blur=blur, snr_db=30, target=target
    )
    assert (run(scenario, 2).score[0, :, 1:] > 0).all()


@pytest.mark.parametrize(
    ("noise", "template"), [("rayleigh", [-1, 1, -1]), ("gaussian", [-1]), ("gaussian", [1, 0.1, 0])]
)
def test_templates_may_be_negative_or_off_centre(noise, template):
    filters = {"peak": {"type": "peak"}, "pf": {"type": "bernoulli_pf", "birth": {"type": "brightest", "cells": 3}}}
    if len(set(np.abs(template))) == len(template):  # a single strongest cell
        filters["cfar"] = {"type": "cfar_kalman"}
    still = {"start": {"x": 12}, "motion": {"type": "random_walk", "p_back": 0, "p_forward": 0}}
    assert not run(
        small("lattice", noise, filters, sensor__template=template, snr_db=25, target=still), 3
    ).cell_error.any()


def test_peak_keeps_the_velocity_that_the_frame_shows():
    scenario = small("range_doppler", sensor__doppler_cell=49, sensor__zero_doppler=0)
    assert np.isfinite(run(scenario, 1).outcome.estimates[0, 0, 2]).all()


@pytest.mark.parametrize("noise", ["gaussian", "complex_gaussian", "rayleigh"])
def test_the_matched_output_is_standard_in_noise_even_at_edges_and_holes(noise):
    trials = Trials(small(noise=noise, frames=1500))
    _, frames = trials.simulate(Kind.NOISE, 0)
    frames[:, 5, 5] = np.nan
    outputs = np.array(list(map(MatchedFilter(trials.world.model), frames)))
    assert np.isnan(outputs[:, 5, 5]).all()
    samples = outputs[:, [0, 5, 8], [0, 6, 9]]
    assert_mean(samples, 0)
    assert_mean(samples**2, 1)


def test_a_matched_cfar_finds_a_wide_target_that_a_plain_one_misses():
    filters = {str(on): {"type": "cfar_kalman", "cell_pfa": 1e-4, "matched": on} for on in (False, True)}
    target = {"start": {"x": 15, "y": 15}}
    scenario = small(filters=filters, snr_db=6, sensor__cells=[30, 30], sensor__blur=1.5, target=target)
    found = run(scenario, 4)
    plain, matched = (found.score > 0).mean(axis=(1, 2))
    assert plain < 0.2 < 0.8 < matched
    assert np.median(found.outcome.estimates[:, 1, 5]) == pytest.approx(2 * 10**0.3, rel=0.15)


@pytest.mark.parametrize(("sensor", "cells"), [("image", [37]), ("image", [3, 2]), ("radar", [9, 7, 5])])
def test_the_matched_output_equals_scipys_correlation(sensor, cells):
    model = Trials(small(sensor, sensor__cells=cells, sensor__blur=0.9, noise__sigma=1)).world.model
    frame = np.random.default_rng(0).normal(size=model.sensor.shape).astype(np.float32)
    frame.flat[1] = np.nan
    matched = MatchedFilter(model)
    weights = np.array(matched.template.values)
    sums = ndimage.correlate(np.nan_to_num(frame), weights, mode="constant")
    energies = ndimage.correlate(1.0 * np.isfinite(frame), weights**2, mode="constant")
    np.testing.assert_allclose(matched(frame), sums / np.sqrt(energies) + 0 * frame, atol=1e-5)


@pytest.mark.parametrize("depth", [1, 4])
def test_viterbi_gives_the_same_one_frame_at_a_time_as_all_at_once(depth):
    scenario = small(filters={"it": {"type": "viterbi", "depth": depth}})
    tracker = tbdrun.Tracker(scenario)
    live = [tracker.step(frame)[:6] for frame in tbdrun.generate(scenario)["frames"]]
    np.testing.assert_allclose(np.transpose(live), run(scenario, 1).outcome.estimates[0, 0, :6], atol=1e-9)
