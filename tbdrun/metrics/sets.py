"""Scoring a set of tracks against a set of targets, frame by frame.

GOSPA is that of Rahmathullah, García-Fernández and Svensson (2017), with p = 2 and alpha = 2. Its square is the sum of
the squared distances of the assigned pairs, plus half the squared cut-off for each target and track left over.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from tbdrun.arrays import Array
from tbdrun.metrics.block import Block
from tbdrun.metrics.lives import beginnings

PLACES = ("cell_0", "cell_1", "cell_2")  # on the axes of the frame, with 0 for one that it lacks
GOSPA_PARTS = ("gospa_localisation", "gospa_missed", "gospa_false")  # each is a share of the square
PAIRED = (*GOSPA_PARTS, "switches", "tracks_begun", "targets", "held")
_BY_TARGET = ("held_error", "settled", "settled_error", "born", "acquired", "delay")
SET_COLUMNS = (*PAIRED, "tracks_declared", *_BY_TARGET)  # sums over each frame
ONE_TRACK_NEEDS = ("present", "score", "cell_error")
_CROWDED = 1.5  # cells to another target, within which no one can say whose a track is
_UNASSIGNED = -1

Entries = Mapping[str, Array]  # columns with an entry for each track or target and frame, in the order of frames


class Rules(NamedTuple):
    gate: float
    cutoff: float


def score_sets(tracks: Entries, targets: Entries, frames: int, threshold: float, rules: Rules) -> dict[str, Array]:
    """`SET_COLUMNS` for one filter in one trial."""
    declared = tracks["score"] > threshold
    tracks = {name: values[declared] for name, values in tracks.items()}
    track_of, squares, is_crowded = _assign(tracks, targets, rules.cutoff)
    is_assigned = track_of != _UNASSIGNED

    def by_frame(values: Array | None = None, entries: Entries = targets) -> Array:
        return np.bincount(entries["frame"], values, frames).astype(np.float64)

    leftover = rules.cutoff**2 / 2
    found = {
        "gospa_localisation": by_frame(np.where(is_assigned, squares, 0)),
        "gospa_missed": leftover * by_frame(~is_assigned),
        "gospa_false": leftover * (by_frame(entries=tracks) - by_frame(is_assigned)),
        "switches": by_frame(_switches(tracks, targets, track_of, is_assigned & ~is_crowded)),
        "tracks_declared": by_frame(entries=tracks),
        "tracks_begun": by_frame(_begins_run(tracks), tracks),
    }
    if rules.gate > rules.cutoff:
        track_of, squares, _ = _assign(tracks, targets, rules.gate)
    is_held = (track_of != _UNASSIGNED) & (squares <= rules.gate**2)
    return found | {name: by_frame(values) for name, values in _by_target(tracks, targets, track_of, is_held).items()}


def score_one_track(block: Block, thresholds: Array, rules: Rules) -> dict[str, Array]:
    """The first few of them for filters of one track beside one target, from the columns `ONE_TRACK_NEEDS`."""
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
    located, missed, false = (block[name] for name in GOSPA_PARTS)
    return np.asarray(located + missed + false)


def _assign(tracks: Entries, targets: Entries, cutoff: float) -> tuple[Array, Array, Array]:
    """For each entry of a target: that of its track, their squared distance, and whether another target is near."""
    from scipy.optimize import linear_sum_assignment  # slow to import, and a study of one target never comes here
    from scipy.spatial.distance import cdist

    track_of = np.full(targets["frame"].size, _UNASSIGNED)
    squares = np.full(track_of.size, np.inf)
    is_crowded = np.zeros(track_of.size, bool)
    true_places, places = (np.column_stack([entries[name] for name in PLACES]) for entries in (targets, tracks))
    numbers = np.unique(targets["frame"])
    spans = [np.searchsorted(entries["frame"], [numbers, numbers + 1]).tolist() for entries in (targets, tracks)]
    for start, stop, first, last in zip(*spans[0], *spans[1], strict=True):
        here = true_places[start:stop]
        is_crowded[start:stop] = (cdist(here, here) <= _CROWDED).sum(axis=1) > 1
        costs = np.fmin(cdist(here, places[first:last], "sqeuclidean"), cutoff**2)  # a track with no place is far
        rows, columns = linear_sum_assignment(costs)
        is_near = costs[rows, columns] < cutoff**2
        rows = rows[is_near]
        columns = columns[is_near]
        track_of[start + rows] = first + columns
        squares[start + rows] = costs[rows, columns]
    return track_of, squares, is_crowded


def _switches(tracks: Entries, targets: Entries, track_of: Array, counted: Array) -> Array:
    """Whether a target's track has another label than when it was last counted."""
    entries = np.flatnonzero(counted)
    entries = entries[np.argsort(targets["label"][entries], kind="stable")]
    is_switch = np.zeros(counted.size, bool)
    is_switch[entries[1:]] = (np.diff(targets["label"][entries]) == 0) & (
        np.diff(tracks["label"][track_of[entries]]) != 0
    )
    return is_switch


def _begins_run(tracks: Entries) -> Array:
    order = np.argsort(tracks["label"], kind="stable")
    begins = np.ones(order.size, bool)
    begins[order[1:]] = (np.diff(tracks["label"][order]) != 0) | (np.diff(tracks["frame"][order]) > 1)
    return begins


def _by_target(tracks: Entries, targets: Entries, track_of: Array, is_held: Array) -> dict[str, Array]:
    order = np.argsort(targets["label"], kind="stable")
    _, starts, lengths = np.unique(targets["label"][order], return_index=True, return_counts=True)
    ages = np.empty(order.size, np.int64)
    ages[order] = np.arange(order.size) - np.repeat(starts, lengths)
    is_late = np.empty(order.size, bool)
    is_late[order] = 2 * ages[order] >= np.repeat(lengths, lengths) - 1

    held = np.flatnonzero(is_held)
    errors = np.zeros(order.size)
    for name in ("x", "y"):
        errors[held] += np.nan_to_num(tracks[name][track_of[held]] - targets[name][held]) ** 2
    is_first = np.zeros(order.size, bool)
    is_first[held[np.unique(targets["label"][held], return_index=True)[1]]] = True
    return {
        "targets": np.ones(order.size),
        "held": is_held,
        "held_error": errors,
        "settled": is_held & is_late,
        "settled_error": errors * is_late,
        "born": ages == 0,
        "acquired": is_first,
        "delay": ages * is_first,
    }
