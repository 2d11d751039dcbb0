"""Runs of consecutive frames: target lifetimes and runs of declarations. Every array is (..., frames)."""

import numpy as np

from tbdrun.arrays import Array

MOSTLY_SEEN = 0.1  # the largest fraction of holds that may be cut short, for their mean to stand


def beginnings(flags: Array) -> Array:
    """Return whether each frame is the first of a run of true flags."""
    first = flags.copy()
    first[..., 1:] &= ~flags[..., :-1]
    return first


def ages(present: Array) -> Array:
    """Return the number of frames since the target appeared, or -1 where it is absent."""
    frames = np.arange(present.shape[-1], dtype=np.int32)
    return np.asarray(frames - np.maximum.accumulate(np.where(present, -1, frames), axis=-1) - 1)


def second_halves(present: Array) -> Array:
    """Return whether each frame is in the later half of a lifetime, which includes the middle frame of an odd one."""
    frames_left = ages(present[..., ::-1])[..., ::-1]
    return np.asarray(present & (ages(present) >= frames_left))


def first_in_life(events: Array, present: Array) -> Array:
    """Return whether each frame holds the first event of its lifetime."""
    since_last = np.ones(events.shape, np.int32)
    since_last[..., 1:] += ages(~events)[..., :-1] + 1
    return np.asarray(events & (since_last > ages(present)))


def holds(declared: Array, present: Array) -> dict[str, Array]:
    """Return the frames that make up the hold: how long a declared target stays declared after it has gone.

    `departed` is the first frame without a target that was declared in its last, and `hold` each frame of the unbroken
    run of declarations that follows. `hold_censored` ends such a run that the trial's end or a new target cuts short.
    """
    is_hold = declared & ~present & (ages(declared) > ages(~present))
    departed = np.zeros(declared.shape, bool)
    departed[..., 1:] = (declared & present)[..., :-1] & ~present[..., 1:]
    is_cut = np.ones(present.shape, bool)
    is_cut[..., :-1] = present[..., 1:]
    return {"departed": departed, "hold": is_hold, "hold_censored": is_hold & is_cut}


def decided_frames(frames: int, batch: int | None) -> Array:
    """Return the last frame that the decision on each frame saw: its own, or the last of its batch."""
    length = batch or 1
    return np.minimum((np.arange(frames) // length + 1) * length, frames) - 1
