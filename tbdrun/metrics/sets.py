"""Multi-target metrics, which score a set of tracks against a set of targets in each frame.

The generalised optimal sub-pattern assignment (GOSPA) metric has p = 2, alpha = 2 and the cut-off c:

    GOSPA^2 = min over assignments of (sum over pairs of distance^2 + c^2 / 2 * (missed targets + false tracks))

Source: Rahmathullah, García-Fernández and Svensson, "Generalized optimal sub-pattern assignment metric", 2017.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from tbdrun.arrays import STATE_NAMES, Array
from tbdrun.metrics.block import Block
from tbdrun.metrics.lives import ages, beginnings
from tbdrun.models.frame import wrapped_difference
from tbdrun.scenario.scenario import Scenario

POSITION_COLUMNS = ("cell_0", "cell_1", "cell_2")  # on the axes of the frame, with 0 for one that it lacks
GOSPA_PARTS = ("gospa_localisation", "gospa_missed", "gospa_false")  # each is a term of GOSPA^2
PAIRED = (*GOSPA_PARTS, "switches", "tracks_begun", "targets", "held")
_BY_TARGET = ("held_error", "settled", "settled_error", "born", "acquired", "delay")
SET_COLUMNS = (*PAIRED, "tracks_declared", *_BY_TARGET, "departed", "hold", "hold_censored")  # sums over each frame
ONE_TRACK_NEEDS = ("present", "score", "cell_error")
_UNRESOLVED = 1.5  # cells to another target, within which a track's assignment is ambiguous
_UNASSIGNED = -1

Entries = Mapping[str, Array]  # columns with an entry for each track or target and frame, in the order of frames


class Rules(NamedTuple):
    """The distances that scoring uses, in cells: the on-target gate and the GOSPA cut-off.

    Where axes wrap, `cell_periods` has the period of each of `POSITION_COLUMNS`, and `state_periods` those of x and y.
    """

    gate: float
    cutoff: float
    cell_periods: tuple[float, ...] = ()
    state_periods: Mapping[str, float] = {}

    @classmethod
    def of(cls, scenario: Scenario) -> "Rules":
        """Return the rules of a scenario."""
        sensor = scenario.sensor
        periods = [cells * wraps for cells, wraps in zip(sensor.cells or (), sensor.wrapping_axes, strict=False)]
        by_column = [*[0] * (len(periods) == 1), *periods, 0][: len(POSITION_COLUMNS)] if periods else []
        by_name = {STATE_NAMES[row]: period for row, _, period in sensor.periodic_rows}
        return cls(scenario.gate, scenario.gospa_cutoff, tuple(by_column), by_name)

    def error(self, name: str, estimates: Array, truths: Array) -> Array:
        """Return the estimates of a component of the state less its true values, by the shorter way if it wraps."""
        return np.asarray(wrapped_difference(estimates - truths, self.state_periods.get(name, 0)))


def score_sets(tracks: Entries, targets: Entries, frames: int, threshold: float, rules: Rules) -> dict[str, Array]:
    """Return `SET_COLUMNS` for one filter in one trial, each as (frames,)."""
    declared = tracks["score"] > threshold
    tracks = {name: values[declared] for name, values in tracks.items()}
    track_of, squares, is_unresolved = _assign(tracks, targets, rules.cutoff, rules.cell_periods)
    is_assigned = track_of != _UNASSIGNED

    def by_frame(values: Array | None = None, entries: Entries = targets) -> Array:
        return np.bincount(entries["frame"], values, frames).astype(np.float64)

    unassigned_cost = rules.cutoff**2 / 2
    found = {
        "gospa_localisation": by_frame(np.where(is_assigned, squares, 0)),
        "gospa_missed": unassigned_cost * by_frame(~is_assigned),
        "gospa_false": unassigned_cost * (by_frame(entries=tracks) - by_frame(is_assigned)),
        "switches": by_frame(_switches(tracks, targets, track_of, is_assigned & ~is_unresolved)),
        "tracks_declared": by_frame(entries=tracks),
        "tracks_begun": by_frame(_begins_run(tracks), tracks),
    }
    if rules.gate > rules.cutoff:
        track_of, squares, _ = _assign(tracks, targets, rules.gate, rules.cell_periods)
    is_on_target = (track_of != _UNASSIGNED) & (squares <= rules.gate**2)
    terms = _by_target(tracks, targets, track_of, is_on_target, rules)
    terms |= _holds(tracks, targets, track_of, is_on_target, frames)
    return found | {name: by_frame(values) for name, values in terms.items()}


def score_one_track(block: Block, thresholds: Array, rules: Rules) -> dict[str, Array]:
    """Return `PAIRED` and `tracks_declared` for one track and one target, each as (trials, filters, frames).

    The block must have the columns `ONE_TRACK_NEEDS`.
    """
    declared = block["score"] > thresholds[:, None]
    cutoff = rules.cutoff
    is_assigned = declared & (block["cell_error"] < cutoff)
    return {
        "gospa_localisation": np.where(is_assigned, np.square(block["cell_error"]), 0),
        "gospa_missed": cutoff**2 / 2 * (block["present"] & ~is_assigned),
        "gospa_false": cutoff**2 / 2 * (declared & ~is_assigned),
        "switches": np.zeros(declared.shape),
        "tracks_begun": beginnings(declared),
        "tracks_declared": declared,
        "targets": block["present"],
        "held": declared & (block["cell_error"] <= rules.gate),
    }


def squared_gospa(block: Block) -> Array:
    """Return the sum of GOSPA's three terms, in the shape of the block's columns."""
    localisation, missed, false = (block[name] for name in GOSPA_PARTS)
    return np.asarray(localisation + missed + false)


def _assign(tracks: Entries, targets: Entries, cutoff: float, periods: tuple[float, ...]) -> tuple[Array, Array, Array]:
    """Solve the optimal assignment in each frame.

    Return three arrays over the targets' entries: the index of the assigned track entry, the squared distance to it,
    and whether another target is too near to resolve.
    """
    from scipy.optimize import linear_sum_assignment  # slow to import, and a study of one target never comes here
    from scipy.spatial.distance import cdist

    def squared_distances(first: Array, second: Array) -> Array:
        if not periods:
            return np.asarray(cdist(first, second, "sqeuclidean"))
        return np.asarray(np.square(wrapped_difference(first[:, None] - second, np.array(periods))).sum(axis=2))

    track_of = np.full(targets["frame"].size, _UNASSIGNED)
    squares = np.full(track_of.size, np.inf)
    is_unresolved = np.zeros(track_of.size, bool)
    true_positions, positions = (
        np.column_stack([entries[name] for name in POSITION_COLUMNS]) for entries in (targets, tracks)
    )
    numbers = np.unique(targets["frame"])
    spans = [np.searchsorted(entries["frame"], [numbers, numbers + 1]).tolist() for entries in (targets, tracks)]
    for start, stop, first, last in zip(*spans[0], *spans[1], strict=True):
        here = true_positions[start:stop]
        is_unresolved[start:stop] = (squared_distances(here, here) <= _UNRESOLVED**2).sum(axis=1) > 1
        costs = np.fmin(squared_distances(here, positions[first:last]), cutoff**2)  # a track with no position is far
        rows, columns = linear_sum_assignment(costs)
        is_near = costs[rows, columns] < cutoff**2
        rows = rows[is_near]
        columns = columns[is_near]
        track_of[start + rows] = first + columns
        squares[start + rows] = costs[rows, columns]
    return track_of, squares, is_unresolved


def _switches(tracks: Entries, targets: Entries, track_of: Array, counted: Array) -> Array:
    """Return, for each target entry, whether its track's label differs from when the target was last counted."""
    entries = np.flatnonzero(counted)
    entries = entries[np.argsort(targets["label"][entries], kind="stable")]
    is_switch = np.zeros(counted.size, bool)
    is_switch[entries[1:]] = (np.diff(targets["label"][entries]) == 0) & (
        np.diff(tracks["label"][track_of[entries]]) != 0
    )
    return is_switch


def _begins_run(tracks: Entries) -> Array:
    """Return, for each track entry, whether it begins a run of consecutive frames."""
    order = np.argsort(tracks["label"], kind="stable")
    begins = np.ones(order.size, bool)
    begins[order[1:]] = (np.diff(tracks["label"][order]) != 0) | (np.diff(tracks["frame"][order]) > 1)
    return begins


def _by_target(
    tracks: Entries, targets: Entries, track_of: Array, is_on_target: Array, rules: Rules
) -> dict[str, Array]:
    """Return each target entry's terms of the on-target metrics. `held` is on target; `settled` is steady-state."""
    order = np.argsort(targets["label"], kind="stable")
    _, starts, lengths = np.unique(targets["label"][order], return_index=True, return_counts=True)
    target_ages = np.empty(order.size, np.int64)
    target_ages[order] = np.arange(order.size) - np.repeat(starts, lengths)
    is_steady_state = np.empty(order.size, bool)
    is_steady_state[order] = 2 * target_ages[order] >= np.repeat(lengths, lengths) - 1

    held = np.flatnonzero(is_on_target)
    errors = np.zeros(order.size)
    for name in ("x", "y"):
        errors[held] += np.nan_to_num(rules.error(name, tracks[name][track_of[held]], targets[name][held])) ** 2
    is_first = np.zeros(order.size, bool)
    is_first[held[np.unique(targets["label"][held], return_index=True)[1]]] = True
    return {
        "targets": np.ones(order.size),
        "held": is_on_target,
        "held_error": errors,
        "settled": is_on_target & is_steady_state,
        "settled_error": errors * is_steady_state,
        "born": target_ages == 0,
        "acquired": is_first,
        "delay": target_ages * is_first,
    }


def _holds(tracks: Entries, targets: Entries, track_of: Array, is_on_target: Array, frames: int) -> dict[str, Array]:
    """Return each target entry's terms of the hold, which are 0 but in the last frame of one that is on target.

    The hold is the run of later frames in which its track is declared, and is not that of another target.
    """
    order = np.argsort(tracks["label"], kind="stable")
    is_free = np.ones(order.size, bool)
    is_free[track_of[is_on_target]] = False
    goes_on = (is_free & ~_begins_run(tracks))[order]
    run_after = np.zeros(order.size, np.int64)
    run_after[order[:-1]] = ages(goes_on[::-1])[::-1][1:] + 1
    last_entries = targets["label"].size - 1 - np.unique(targets["label"][::-1], return_index=True)[1]
    departed = np.zeros(track_of.size, bool)
    departed[last_entries] = (is_on_target & (targets["frame"] < frames - 1))[last_entries]
    hold = np.zeros(track_of.size)
    hold[departed] = run_after[track_of[departed]]
    return {"departed": departed, "hold": hold, "hold_censored": departed & (targets["frame"] + hold == frames - 1)}
