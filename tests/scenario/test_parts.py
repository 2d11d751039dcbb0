"""How parts are found, and what they say of themselves."""

import json
import pickle
import subprocess
import sys

import numpy as np
import pytest

import tbdrun
from tbdrun.arrays import ESS, ESTIMATE_SIZE, SCORE, SPREAD, STATE, STATE_NAMES, zero_filled
from tbdrun.filters.base import FILTERS
from tbdrun.filters.births.base import BIRTHS
from tbdrun.models.motion.base import MOTIONS
from tbdrun.models.motion.constant_velocity import ConstantVelocity
from tbdrun.models.noise.base import NOISE_MODELS
from tbdrun.models.sensors.base import SENSORS
from tbdrun.models.sensors.image import ImageSensor
from tbdrun.simulation.footprint import worker_bytes
from tests.support import run, small

FAMILIES = (SENSORS, NOISE_MODELS, MOTIONS, BIRTHS, FILTERS)


class Picky(tbdrun.Filter):
    default_threshold = 3.0

    class Parameters(tbdrun.Parameters):
        megabytes: int = 1

    @classmethod
    def find_conflicts(cls, parameters, belief):
        if belief.noise.frame_kind != "real":
            yield ("type",), "takes real frames"

    @classmethod
    def working_bytes(cls, parameters, belief):
        return 1e6 * parameters.megabytes

    def uses_snr(self):
        """A method that happens to have a trait's name."""

    def start(self):
        pass

    def step(self, frame):
        return tbdrun.Estimate(0.0)


@pytest.mark.parametrize("family", FAMILIES, ids=lambda family: family.base.role)
def test_every_file_holds_one_described_part(family):
    for name, section in family.members():
        assert section.part_class.__module__ == f"{family.package}.{name}"
        assert section.part_class.role == family.base.role
        assert section.plugin is None
        assert section.__doc__


def test_loading_imports_only_the_parts_in_use():
    changes = {
        "assume.noise.shape": "3",
        "assume.sensor.template": [1],
        "target.motion": None,
        "assume.motion.drift": 1,
        "filters.*.threshold.score": 1,
    }
    code = f"""
import json, sys, tbdrun
tbdrun.load_scenario("lattice-k", {changes!r}, ["peak"])
print(json.dumps(list(sys.modules)))"""
    modules = json.loads(subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stdout)
    imported = {name for family in FAMILIES for name in family.names if f"{family.package}.{name}" in modules}
    assert imported == {"lattice", "k", "random_walk", "peak"}
    assert "scipy.special" not in modules


def test_a_users_part_has_its_say_as_a_built_in_one_does(monkeypatch):
    monkeypatch.setattr("tbdrun.parameters.plugins.shipped", {"mine:Picky": Picky})
    monkeypatch.setattr("tbdrun.parameters.plugins.loaded", {})
    lean, heavy = (small(filters={"f": {"type": "mine:Picky", "megabytes": size}}) for size in (1, 8))
    assert worker_bytes(heavy) - worker_bytes(lean) == 7e6
    assert lean.filters["f"].fixed_threshold == 3
    assert lean.filters["f"].uses_snr is True
    assert lean.plugins() == {"mine:Picky": Picky}
    with pytest.raises(tbdrun.InputError, match=r"filters\.f\.type: takes real frames"):
        small(noise="rayleigh", filters={"f": {"type": "mine:Picky"}})


# What another program does with the SNR is not ours to know.
@pytest.mark.parametrize("name", [name for name in FILTERS.names if name not in ("matlab", "program")])
def test_uses_snr_says_whether_scores_follow_the_assumed_snr(name):
    faint, bright = (small(filters={"f": name}, frames=4, assume__snr_db=snr_db) for snr_db in (3, 9))
    same = np.array_equal(run(faint, 2).score, run(bright, 2).score)
    assert faint.filters["f"].uses_snr == (not same)


def test_a_scenario_survives_pickling():
    scenario = tbdrun.load_scenario("sar")
    assert pickle.loads(pickle.dumps(scenario)) == scenario


def test_a_change_of_type_drops_the_old_keys_but_not_a_misspelt_one():
    assert small(noise="k", noise__type="rayleigh").to_dict()["noise"] == {"type": "rayleigh", "power": 3}
    with pytest.raises(tbdrun.InputError, match=r"noise\.powr: unknown key"):
        small(noise="k", noise__powr=1, noise__type="rayleigh")


@pytest.mark.parametrize("name", ["bernoulli_pf", "existence_pf", "likelihood_ratio_pf"])
def test_a_motions_own_row_follows_its_particle_and_is_hidden_from_the_sensor(name, monkeypatch):
    scenario = small(filters={"f": {"type": name, "particles": 300}}, snr_db=-10, assume__p_initial=0.9)
    plain = run(scenario, 1).outcome.estimates
    advance = ConstantVelocity.advance
    coordinates = ImageSensor.coordinates
    carried = []
    rows_seen = set()

    def advance_and_copy_x(self, states, random):
        old = states[-1] != 0
        carried.extend(states[-1, old] == states[0, old])
        advance(self, states, random)
        states[-1] = states[0]

    def watched_coordinates(self, states):
        rows_seen.add(len(states))
        return coordinates(self, states)

    monkeypatch.setattr(ConstantVelocity, "extra_rows", ("copy_of_x",))
    monkeypatch.setattr(ConstantVelocity, "advance", advance_and_copy_x)
    monkeypatch.setattr(ImageSensor, "coordinates", watched_coordinates)
    np.testing.assert_array_equal(run(scenario, 1).outcome.estimates, plain)
    assert len(carried) > 300
    assert all(carried)
    assert rows_seen == {5}


def test_the_names_of_an_estimates_rows_are_its_fields():
    fields = tbdrun.Estimate._fields
    assert len(fields) == ESTIMATE_SIZE
    assert (fields[SCORE], fields[STATE], fields[ESS], fields[SPREAD]) == ("score", STATE_NAMES, "ess", "spread")


def test_zero_filling_leaves_a_missing_state_missing():
    states = np.full((5, 2), np.nan)
    states[0, 0] = 3
    np.testing.assert_array_equal(zero_filled(states), [[3, np.nan], *[[0, 0]] * 4])
    assert np.isnan(states[1:]).all()
