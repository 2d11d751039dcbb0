"""Runs of frames: a target's lives, and runs of declarations. Frames lie along the last axis."""

import numpy as np

from tbdrun.arrays import Array


def beginnings(flags: Array) -> Array:
    """The first frame of each run."""
    first = flags.copy()
    first[..., 1:] &= ~flags[..., :-1]
    return first


def ages(present: Array) -> Array:
    """The frames since the target appeared; -1 where there is none."""
    frames = np.arange(present.shape[-1], dtype=np.int32)
    return np.asarray(frames - np.maximum.accumulate(np.where(present, -1, frames), axis=-1) - 1)


def second_halves(present: Array) -> Array:
    """The later half of each life, with the middle frame of an odd one."""
    frames_left = ages(present[..., ::-1])[..., ::-1]
    return np.asarray(present & (ages(present) >= frames_left))


def first_in_life(events: Array, present: Array) -> Array:
    """The first event of each life that has one."""
    since_last = np.ones(events.shape, np.int32)
    since_last[..., 1:] += ages(~events)[..., :-1] + 1
    return np.asarray(events & (since_last > ages(present)))
