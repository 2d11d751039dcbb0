"""One suite over every sensor, noise law and filter: each works, or is refused when the scenario is read."""

import numpy as np
import pytest

import tbdrun
from tbdrun.simulation.trial import Trials
from tbdrun.simulation.world import Kind
from tests.support import NOISES, SENSORS, run, small


def birth_of(kind):
    return {"type": kind} if kind in ("uniform", "matched") else {"type": kind, "cells": 15}


FILTERS = {
    **{
        f"{kind} {birth}": {"type": kind, "particles": 2000, "birth": birth_of(birth)}
        for kind, births in (
            ("bernoulli_pf", ("uniform", "brightest", "gaussian_mixture")),
            ("existence_pf", ("mixed", "matched", "gaussian_mixture")),
        )
        for birth in births
    },
    "marginal_pf": {"type": "marginal_pf", "particles": 2000, "smooth": True},
    "likelihood_ratio_pf": {"type": "likelihood_ratio_pf", "particles": 3000, "reseed": 0.3, "estimate": "map"},
    "grid": {"type": "grid", "velocities": 3},
    "viterbi": {"type": "viterbi", "depth": 3, "smooth": True},
    "peak": {"type": "peak"},
    "peak_kalman": {"type": "peak_kalman"},
    "cfar_kalman ca": {"type": "cfar_kalman", "cell_pfa": 1e-3, "guard": 2},
    "cfar_kalman matched": {"type": "cfar_kalman", "cell_pfa": 1e-3, "matched": True},
    "cfar_kalman os": {"type": "cfar_kalman", "cell_pfa": 1e-3, "method": "os"},
}


def has_meaning(sensor, name):
    if "lattice" in sensor:
        return name != "marginal_pf" and "gaussian_mixture" not in name
    return name != "grid" or sensor in ("line", "image")


def meaningful(sensor):
    return {name: spec for name, spec in FILTERS.items() if has_meaning(sensor, name)}


def steady_target(sensor, edge=False):
    """In frames 2 to 9, in the middle of the frame or on its first cell."""
    model = Trials(small(sensor)).world.model
    state = model.sensor.centre.copy()
    if edge:
        model.sensor.place(state, np.array([[0], [3.0 if sensor == "range_doppler" else 0]]))
    start = {"x": state[0, 0], **({"y": state[2, 0]} if model.sensor.axes == 2 else {})}
    motion = (
        {"type": "random_walk", "p_back": 0, "p_forward": 0} if "lattice" in sensor else {"type": "constant_velocity"}
    )
    return {"target__present": [2, 9], "target__start": start, "target__motion": motion, "target__max_speed": 0.2}


@pytest.mark.parametrize("sensor", SENSORS)
def test_pairs_with_no_meaning_are_refused_with_the_reason(sensor):
    for name in FILTERS.keys() - meaningful(sensor).keys():
        with pytest.raises(tbdrun.InputError, match=r"filters\.f\.(type|birth): .*lattice"):
            small(sensor, filters={"f": FILTERS[name]})
    wrong = "constant_velocity" if "lattice" in sensor else "random_walk"
    with pytest.raises(tbdrun.InputError, match="lattice takes random_walk"):
        small(sensor, target__motion={"type": wrong})
    with pytest.raises(tbdrun.InputError, match="takes rayleigh or exponential"):
        small(sensor, "k", target__fluctuation="swerling1")
    with pytest.raises(tbdrun.InputError, match="assume one of complex_gaussian, k, weibull"):
        small(sensor, "k", assume__noise={"type": "rayleigh"})


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize("sensor", SENSORS)
def test_a_bright_target_is_found_and_let_go(sensor, noise):
    scenario = small(sensor, noise, meaningful(sensor), snr_db=22, frames=14, **steady_target(sensor))
    found = run(scenario, 3)
    for label, score, error in zip(scenario.filters, found.score, found.cell_error, strict=True):
        assert np.isfinite(score).all(), label
        # peak_kalman knows nothing of births, and averages in the peaks from before the target came.
        assert label == "peak_kalman" or np.median(error[:, 5:10]) < 1.5, label
        assert np.median(score[:, 5:10]) > max(0, np.median(score[:, [0, 1, 13]])), label
    always = tbdrun.load_scenario(scenario, {"target.present": [0, 13]}, ["peak_kalman"])
    assert np.median(run(always, 3).cell_error) < 1


@pytest.mark.parametrize("edge", [False, True])
@pytest.mark.parametrize("snr_db", [-10, 60])
@pytest.mark.parametrize(("sensor", "noise"), [("sar", "rayleigh"), ("image", "gaussian"), ("lattice", "k")])
def test_extreme_snrs_with_no_process_noise(sensor, noise, snr_db, edge):
    scenario = small(sensor, noise, meaningful(sensor), snr_db=snr_db, **steady_target(sensor, edge))
    found = run(scenario, 2)
    for (label, spec), score, error in zip(scenario.filters.items(), found.score, found.cell_error, strict=True):
        assert np.isfinite(score).all(), label
        assert np.isfinite(error[found.present]).all(), label
        if snr_db == 60 and spec.bayesian:
            assert ((score > 0) == found.present).all(), label
            assert np.median(error[found.present]) < 1, label


def test_filters_recover_when_every_particle_leaves_the_image():
    scenario = small(filters=meaningful("image"), snr_db=20, assume__max_speed=1e5, **steady_target("image"))
    found = run(scenario, 2)
    for (label, spec), score in zip(scenario.filters.items(), found.score, strict=True):
        assert np.isfinite(score).all(), label
        if spec.bayesian:
            assert (score[:, 2] > 0).all(), label
            assert (score[:, 11] < 0).all(), label


@pytest.mark.parametrize("sensor", SENSORS)
def test_filters_are_causal_repeatable_and_untroubled_by_missing_cells(sensor):
    scenario = small(
        sensor, filters=meaningful(sensor), assume__snr_db=[4, 12], assume__amplitude_q=0.01, assume__p_initial=0.3
    )
    trials = Trials(scenario)
    frames = trials.simulate(Kind.TARGET, 0)[1]
    frames[3], frames[5].flat[::3] = np.nan, np.nan
    for label in scenario.filters:
        with trials.watching(label, Kind.TARGET, 0) as tracker:
            whole = tracker.run(frames)[0]
        with trials.watching(label, Kind.TARGET, 0) as tracker:
            stepped = np.hstack([tracker.run(frames[k : k + 1])[0] for k in range(8)])
        np.testing.assert_array_equal(stepped, whole[:, :8], label)
        assert np.isfinite(whole[:2]).all(), label


@pytest.mark.parametrize("sensor", ["line", "image", "lattice"])
def test_one_particle_and_one_cell_are_enough_to_run(sensor):
    filters = {name: {**spec, "particles": 1} if "_pf" in name else spec for name, spec in meaningful(sensor).items()}
    cells = [1] * len(SENSORS[sensor]["cells"])
    assert np.isfinite(run(small(sensor, filters=filters, sensor__cells=cells), 3).score).all()
    certain = small(sensor, filters=filters, assume__p_initial=1, assume__p_death=0, assume__p_birth=0)
    assert np.isfinite(run(certain, 3).score).all()
