"""Simulated trials with their truth, for other code."""

import os
from collections.abc import Iterator, Mapping
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from tbdrun.api.settings import with_options
from tbdrun.arrays import STATE_NAMES, STATE_SIZE, Array, X
from tbdrun.errors import InputError
from tbdrun.parameters import limits
from tbdrun.planning.plan import make_points
from tbdrun.scenario.reader import Source, load_scenario
from tbdrun.simulation.trial import blame
from tbdrun.simulation.world import Kind, World
from tbdrun.store.trial_files import ENDINGS, write_trials
from tbdrun.workers.memory import workers_that_fit


def generate(
    scenario: Source,
    out: str | os.PathLike[str] | None = None,
    *,
    snr_db: float | None = None,
    trial: int = 0,
    trials: int | None = None,
    seed: int | None = None,
    overrides: Mapping[str, Any] | None = None,
    noise_only: bool = False,
) -> dict[str, Array]:
    """Return the `frames` that a study shows its filters in this trial, with `present`, `true_x` and the like.

    `frames` is (frames, *cells). The others are (frames,) or, with `targets`, (targets, frames). `out` names an .npz,
    .mat or .h5 file to write them to. With `trials`, each has a first axis for that many trials from `trial` on, and
    frames that go to a file are not returned.
    """
    if trial < 0:
        raise InputError(f"--trial: should be 0 or more, not {trial}.")
    if trials is not None and not 1 <= trials <= limits.TRIALS:
        raise InputError(f"--trials: should be from 1 to {limits.TRIALS:,}, not {trials}.")
    if out is not None and Path(out).suffix.lower() not in ENDINGS:
        raise InputError(f"--out {out}: should end in .npz, .mat or .h5.")
    settings = with_options(overrides, seed=seed)
    point = make_points(load_scenario(scenario, settings), None if snr_db is None else [snr_db])[0]
    held = point.scenario.frames * (trials if trials and out is None else 1)
    workers_that_fit([point.scenario.model_copy(update={"filters": {}, "frames": held})], 1, 1)
    with blame("Building the sensor and the noise"):
        world = World(point.scenario, point.background)
    states: list[Array] = []

    def simulated() -> Iterator[Array]:
        for number in range(trial, trial + (trials or 1)):
            with blame(f"Simulating trial {number} (seed {point.scenario.seed})"):
                drawn, frames = world.simulate(Kind.NOISE if noise_only else Kind.TARGET, number)
            is_multi_target = point.scenario.is_multi_target
            states.append(
                drawn.labelled_states.by_label(len(frames)).swapaxes(0, 1) if is_multi_target else drawn.states
            )
            yield frames

    def truth() -> dict[str, Array]:
        rows = _stacked(states) if trials else states[0]
        kept = (row for row in range(STATE_SIZE) if row not in world.model.missing_rows)
        return {"present": ~np.isnan(rows[X]), **{f"true_{STATE_NAMES[row]}": rows[row] for row in kept}}

    each = simulated()
    first = next(each)
    if out is not None:
        shape = (trials, *first.shape) if trials else first.shape
        write_trials(Path(out).expanduser(), chain([first], each), shape, first.dtype, truth)
        return truth() if trials else {"frames": first, **truth()}
    return {"frames": np.array([first, *each]) if trials else first, **truth()}


def _stacked(states: list[Array]) -> Array:
    """Return the trials' states (STATE_SIZE, trials, ...). A trial with fewer targets than another has absent ones."""
    rows = np.full((STATE_SIZE, len(states), *max(one.shape[1:] for one in states)), np.nan)
    for number, one in enumerate(states):
        rows[:, number, : one.shape[1]] = one
    return rows
