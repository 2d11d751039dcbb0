import numpy as np
import pytest

import tbdrun
from benchmarks.peers.plain import Sar
from tbdrun.models.model import Model
from tbdrun.numerics.random import Random
from tests.support import SENSORS, small


def test_window_power_shares_are_gao_and_lis_table_2():
    from benchmarks.papers.gao_li import power_shares

    np.testing.assert_allclose(power_shares([1, 3, 5, 9, 32]), [0.42, 0.83, 0.91, 0.95, 0.99], atol=0.006)


def test_sar_geometry_holds_in_float32_over_the_full_scene():
    scenario = tbdrun.load_scenario("sar", {"sensor.cells": [2048, 2048]})
    model = Model(scenario.truth())
    states = model.draw_states(1000, Random())
    x, _, y, vy, _ = states.astype(float)
    np.testing.assert_allclose(model.sensor.to_cells(states), Sar(scenario).to_cells(x, y, vy), atol=1e-3)


@pytest.mark.parametrize("name", SENSORS)
def test_place_undoes_to_cells(name):
    model = Model(small(name).truth())
    states = model.draw_states(200, Random()).astype(float)
    cells, moved = model.sensor.to_cells(states), states.copy()
    moved[[0, 2]] = 0
    model.sensor.place(moved, cells)
    np.testing.assert_allclose(moved, states, atol=1e-6)
    assert model.sensor.contains(cells).all()


def test_images_put_x_on_columns_and_range_doppler_blurs_power():
    state = np.array([[6.0], [0.5], [3.0], [0], [2]])
    image, doppler = (Model(small(name).truth()).sensor for name in ("image", "range_doppler"))
    frame = image.render(image.to_cells(state), state[4])[0]
    assert frame[3, 6] == 2
    assert frame[4, 8] == pytest.approx(2 * np.exp(-1 / (2 * 0.7**2) - 4 / (2 * 0.9**2)))
    power = doppler.render(doppler.to_cells(state), state[4])[0] ** 2
    assert power[3, 2] == 4
    assert power[4, 2] == pytest.approx(4 * np.exp(-1 / (2 * 0.6**2)))


def test_a_template_is_cut_at_the_edges():
    sensor = Model(small("lattice").truth()).sensor
    frames = sensor.render(np.array([[0, 0], [0, 23]]), np.array([2.0, 4.0]))[:, 0]
    assert frames.tolist() == [[2, 0.5, *[0] * 22], [*[0] * 22, 2, 4]]
