"""M-of-N track management for `cfar_kalman`: recording hits and misses, and confirming and deleting tracks.

The tracks fill the start of `means` (5, capacity), `covariances` (capacity, 4, 4), and a `history` with the columns
below. A track's evidence is log(1 + strength) in each of its last N frames, with 0 for a miss.
"""

import numpy as np

from tbdrun.arrays import AMPLITUDE, STATE_SIZE, Array
from tbdrun.filters.kernels.association import MISS
from tbdrun.filters.kernels.detection import insert_by_value
from tbdrun.numerics.jit import kernel

SCORE, CONFIRMED, MISSES, EVIDENCE = range(4)
ENDED = -1  # in place of the misses
_LOG_GATE_CELLS = 2.0  # roughly the log of the number of cells in which noise can give a track a hit


@kernel
def record_hits(
    means: Array,
    history: Array,
    found: Array,
    strengths: Array,
    amplitudes: Array,
    positions: Array,
    low: Array,
    high: Array,
    tentative_misses: int,
    confirmed_misses: int,
) -> None:
    """Add each track's detection, `found`, to its history.

    A track ends after more misses in a row than it is allowed, or with a miss outside the frame's edges `low` and
    `high`.
    """
    for track in range(found.size):
        own = history[track]
        for column in range(EVIDENCE, own.size - 1):
            own[column] = own[column + 1]
        if found[track] == MISS:
            own[-1] = 0
            own[MISSES] += 1
            ends = own[MISSES] > (confirmed_misses if own[CONFIRMED] else tentative_misses)
            for axis in range(len(positions)):
                ends |= not low[axis] <= positions[axis, track] <= high[axis]
            if ends:
                own[MISSES] = ENDED
        else:
            own[-1] = np.log1p(strengths[found[track]])
            own[MISSES] = 0
            means[AMPLITUDE, track] += (amplitudes[found[track]] - means[AMPLITUDE, track]) / 2


@kernel
def rank(means: Array, covariances: Array, history: Array, count: int, hits_needed: int, max_tracks: int) -> int:
    """Confirm and score the first `count` tracks, keep those that have not ended, best first, and return their number.

    Here each track's covariance is one flat row.
    """
    scores = np.empty(count)
    order = np.empty(max_tracks, np.int64)
    kept = 0
    for track in range(count):
        own = history[track]
        evidence = 0.0
        hits = 0
        for column in range(EVIDENCE, own.size):
            evidence += own[column]
            hits += own[column] > 0
        if hits >= hits_needed:
            own[CONFIRMED] = 1
        own[SCORE] = scores[track] = evidence + 0.01 if own[CONFIRMED] else -1 / (1 + evidence)
        if own[MISSES] != ENDED:
            kept = insert_by_value(order, kept, track, scores)

    # In two plain passes, since slices of each layout take a second to compile.
    width = history.shape[1]
    moved = np.empty((kept, width + STATE_SIZE + covariances.shape[1]))
    for k in range(kept):
        for column in range(width):
            moved[k, column] = history[order[k], column]
        for row in range(STATE_SIZE):
            moved[k, width + row] = means[row, order[k]]
        for entry in range(covariances.shape[1]):
            moved[k, width + STATE_SIZE + entry] = covariances[order[k], entry]
    for k in range(kept):
        for column in range(width):
            history[k, column] = moved[k, column]
        for row in range(STATE_SIZE):
            means[row, k] = moved[k, width + row]
        for entry in range(covariances.shape[1]):
            covariances[k, entry] = moved[k, width + STATE_SIZE + entry]
    return kept


@kernel
def run_ratios(history: Array, count: int, per_evidence: float) -> Array:
    """Return the log of the summed likelihood ratio, against noise, of each run of a track's latest frames.

    A frame's log ratio is taken to be `per_evidence` times its evidence, less the log of the cells in a gate.
    """
    last = history.shape[1] - 1
    sums = np.full(count, -np.inf)
    for track in range(count):
        run = 0.0
        for column in range(last, min(EVIDENCE, last - 1), -1):
            run += per_evidence * history[track, column] - _LOG_GATE_CELLS
            sums[track] = np.logaddexp(sums[track], run)
    return sums
