"""A filter whose own random draws raise its alarms."""

from scipy import stats

import tbdrun
from tbdrun.rare.procedure import follow, in_memory, measure
from tbdrun.rare.trials import WeightedTrials

LUCK = 0.3


class Lucky(tbdrun.Filter):
    def start(self):
        pass

    def step(self, frame):
        return tbdrun.Estimate(frame[0] + LUCK * self.random.generator.normal())


def test_it_gets_several_tries_and_its_true_rate():
    data = {"frames": 1, "sensor": {"type": "lattice", "cells": [1]}, "noise": "gaussian"}
    scenario = tbdrun.load_scenario(data | {"filters": {"it": f"{__name__}:Lucky"}})
    trials = WeightedTrials(scenario, "it")
    repeats = {}

    def run(stage, start, stop):
        repeats[stage.name] = stage.repeats
        return trials.run(stage, start, stop)

    found = follow(measure(scenario, "it", 1e-6), in_memory(run))
    assert repeats["check"] > 1
    assert found.doubt is None
    assert (
        found.row.pfa_low / 1.2 < stats.norm.sf(found.row.threshold / (1 + LUCK**2) ** 0.5) < 1.2 * found.row.pfa_high
    )
