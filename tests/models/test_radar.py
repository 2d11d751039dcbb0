"""The radar's geometry and births, and turning motions."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import tbdrun
from benchmarks.peers import plain_radar
from tbdrun.filters import build_filter
from tbdrun.models.model import Model
from tbdrun.numerics.random import Random
from tbdrun.simulation.world import Kind, World
from tests.support import assert_mean, small

SWITCHING = {"type": "switching", "rates": [0, 40, -25], "p_switch": 0.3, "q": 0.02}


def test_a_target_appears_at_its_range_range_rate_and_bearing():
    sensor = Model(tbdrun.load_scenario("radar").truth()).sensor
    cells = sensor.to_cells(np.array([[6000.0], [20], [22500], [-90], [1]]))[:, 0]
    np.testing.assert_allclose(cells, [32.86262, 3.90960, 4.93142], atol=1e-4)


@given(st.floats(-720, 720), st.floats(0.01, 45), st.floats(0, 1e5), st.sampled_from(["radar", "radar-2d"]))
def test_place_is_the_inverse_of_to_cells_in_any_sector(start, cell, distance, name):
    keys = {"sensor__bearing_start": start, "sensor__bearing_cell": min(cell, 35), "sensor__range_start": distance}
    belief = small(name, **keys).truth()
    model = Model(belief)
    cells = model.draw_cells(20, Random()).astype(float)
    states = np.ones((5, 20))
    model.sensor.place(states, cells)
    np.testing.assert_allclose(model.sensor.to_cells(states), cells, atol=2e-4)
    np.testing.assert_allclose(plain_radar.to_cells(belief.sensor, *states[:4]), cells, atol=2e-4)


@given(st.floats(-720, 720), st.floats(0.5, 35), st.sampled_from(["radar", "radar-2d"]))
def test_particles_appear_where_true_targets_do(start, cell, name):
    model = Model(small(name, sensor__bearing_start=start, sensor__bearing_cell=cell).truth())
    states = model.draw_states(37, Random())
    np.testing.assert_allclose(model.sensor.coordinates(states), model.sensor.to_cells(states.astype(float)), atol=2e-3)


@pytest.mark.parametrize("birth", ["uniform", "mixed", "matched"])
@pytest.mark.parametrize("zero", [3, 0.5])
def test_births_carry_the_prior(birth, zero):
    """Against draws in x and y. The second Doppler axis cuts off some speeds, and more of them at some bearings."""
    keys = {"sensor__zero_doppler": zero, "sensor__range_start": 0, "sensor__bearing_cell": 9, "snr_db": 0}
    scenario = small("radar", "rayleigh", {"f": {"type": "bernoulli_pf", "birth": birth}}, **keys)
    tracker, random = build_filter(scenario, "f"), Random(birth)
    frame = World(scenario).simulate(Kind.NOISE, 0)[1][0]
    states, log_weights = tracker.births.propose(frame, 100_000, random)
    weights = np.ones(100_000) if log_weights is None else np.exp(log_weights)
    plain, _ = plain_radar.births(scenario.truth(), 1_000_000, random.generator)

    def features(x, vx, y, vy, _):
        return np.array([x**0, x, y, vx, vy, vx**2, vy**4, vx * vy, x * vy, np.maximum(abs(vx), abs(vy)) > 0.601])

    expected = features(*plain)
    assert_mean((features(*states) * weights).T, expected.mean(axis=1), slack=0.004 * expected.std(axis=1) + 1e-3)


def test_true_births_follow_the_same_prior():
    world = World(small("radar", frames=1, target__p_birth=1))
    states = np.array([world.target.draw(1, Random(trial)).states[:, 0] for trial in range(500)])
    for speeds in states[:, [1, 3]].T:
        assert stats.kstest(speeds, stats.uniform(-0.6, 1.2).cdf).pvalue > 1e-3


def test_scheduled_turns_are_arcs_that_begin_in_their_frames():
    motion = {"type": "turns", "schedule": [{"frames": [4, 6], "rate": 15}]}
    target = {"present": [2, 8], "start": {"x": 1, "y": 1, "vx": 0.5}, "motion": motion}
    truth = tbdrun.generate(small(period=2, target=target))
    path = np.array([truth[f"true_{name}"] for name in ("x", "vx", "y", "vy")])
    radius = 0.5 / np.radians(15)
    np.testing.assert_allclose(path[:, 4], [3, 0.5, 1, 0], atol=1e-12)
    np.testing.assert_allclose(path[:, 8], [3 + radius, 0, 2 + radius, 0.5], atol=1e-12)


def test_switching_particles_true_paths_and_a_plain_version_agree():
    belief = small(period=1.5, target__motion=SWITCHING).truth()
    model, random = Model(belief), Random()
    start = np.array([0, 1, 0, 0.5, 1.0])
    particles = np.tile(np.insert(start, 4, 1)[:, None], 20_000).astype(np.float32)
    plain = np.tile(start[:, None], 400_000)
    for _ in range(3):
        model.advance(particles, random)
        plain_radar.advance(belief, plain, random.generator)
    paths = np.array([model.motion.path(start, range(4), random.generator)[:, -1] for _ in range(2000)])
    for found in (np.delete(particles, 4, axis=0).T, paths):
        assert_mean(found, plain.mean(axis=1), slack=0.005)
        assert_mean(found[:, :, None] * found[:, None], plain @ plain.T / plain.shape[1], slack=0.02)


def test_an_offset_follows_the_true_snr_and_the_nearer_section_wins():
    filters = {"a": "peak", "b": {"type": "peak", "assume": {"snr_db": 1}}}
    scenario = small(filters=filters, assume__snr_db=2, assume__snr_db_offset=[-3, 2], snr_db=7)
    assert [scenario.belief(label).snr_db for label in "ab"] == [(4, 9), 1]
