"""The track scores of `cfar_gnn`, whose docstring has the equations. `near` is as `gated_detections` gives it."""

import math

import numpy as np

from tbdrun.arrays import Array
from tbdrun.filters.kernels.association import MISS
from tbdrun.numerics.jit import inline, kernel


@inline
def _log_one_plus_odds(log_odds: float) -> float:
    return max(log_odds, 0.0) + math.log1p(math.exp(-abs(log_odds)))


@kernel
def after_miss(scores: Array, log_p_death: float, log_survival_and_miss: float) -> None:
    """Discount the scores for the probability of death, and take the frame to have no hit, in place."""
    for track in range(scores.size):
        scores[track] += log_survival_and_miss - _log_one_plus_odds(scores[track] + log_p_death)


@kernel
def claims(scores: Array, near: Array, increments: Array, of_peaks: Array) -> Array:
    """Return each track's claim on each of its `near` detections: the rise in log(1 + odds) that a hit would give.

    A track that is unlikely to exist so has little claim. `increments` holds the log densities, to which each peak's
    own terms are added in place. A detection that would not raise the score is struck from `near`.
    """
    rises = np.zeros(near.shape)
    for track in range(len(near)):
        for place in range(near.shape[1]):
            if near[track, place] == MISS:
                continue
            increments[track, place] += of_peaks[near[track, place]]
            after_hit = scores[track] + increments[track, place]
            rises[track, place] = _log_one_plus_odds(after_hit) - _log_one_plus_odds(scores[track])
            if increments[track, place] <= 0:
                near[track, place] = MISS
    return rises


@kernel
def take_hits(scores: Array, near: Array, increments: Array, choices: Array) -> None:
    """Add to each score the increment of its track's choice, and put the chosen detection in place of that choice."""
    for track, place in enumerate(choices):
        if place != MISS:
            scores[track] += increments[track, place]
            choices[track] = near[track, place]
