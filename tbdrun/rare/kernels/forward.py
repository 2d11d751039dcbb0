"""The mean likelihood ratio over all the paths of a decoy, by a forward pass."""

import numpy as np

from tbdrun.arrays import Array
from tbdrun.numerics.jit import inline, kernel

# Ratios are held between these, so that float32 neither overflows nor slows down on denormals. A weight that the
# upper one changes is under 1e-20, and a decoy has a chance of under 1e-18 of meeting the lower one.
LEAST = np.float32(1e-18)
MOST = np.float32(1e30)
# Once its decoy has ended, a trial goes on for each further frame with this chance, since little more can come of it.
# A frame is reached, and so counts toward the ratio, only with the product of these chances.
GOES_ON = 0.7
ALIVE, FLARED = range(2)


@inline
def _capped(value: np.float32) -> np.float32:
    return value if value < MOST else MOST  # unlike min, this is vectorised


@inline
def _advance(slot: Array, i: int, lives: np.float32, born: np.float32, ratio: Array) -> np.float32:
    value = _capped((lives * slot[i] + born) * ratio[i])
    slot[i] = value
    return value


@kernel
def living_ratios(
    ratios: Array, flares: Array, offsets: Array, chances: Array, births: Array, death: float, turn: float
) -> Array:
    """For each frame, what the decoys that are `ALIVE` in it add to the mean ratio of the frames up to it, and what
    those of the frame before would add if they all `FLARED` in it.

    `ratios` is (frames, places), and so is `flares` if a decoy ends with a frame of another look. A decoy of velocity
    v in slot i is at the place i + offsets[frame, v], wrapped round, so its slot changes only when it turns.
    `chances` are those of the velocities.
    """
    frames, places = ratios.shape
    slots = np.zeros((chances.size, places), np.float32)
    # These hold the places twice over, so that a wrapped stretch is contiguous.
    seen = np.empty(2 * places, np.float32)
    flaring = np.empty(2 * places, np.float32)
    turning = np.zeros(2 * places, np.float32)
    pooled = np.zeros(2 * places, np.float32)
    lives = np.float32(1 - death)
    keeps = np.float32(1 - turn)
    sums = np.zeros((2, frames))
    for frame in range(frames):
        for i in range(places):
            seen[i] = seen[places + i] = ratios[frame, i]
        if flares.size:
            for i in range(places):
                flaring[i] = flaring[places + i] = flares[frame, i]
        born = np.float32(births[frame]) + LEAST
        for velocity in range(chances.size):
            slot = slots[velocity]
            chance = np.float32(chances[velocity])
            offset = offsets[frame, velocity]
            if turn:
                arriving = turning[offsets[max(frame - 1, 0), velocity] :]
                for i in range(places):
                    slot[i] = keeps * slot[i] + arriving[i]
            ratio = seen[offset:]
            flare = flaring[offset:]
            total = flared = np.float32(0)
            if flares.size:
                for i in range(places):
                    flared += _capped(slot[i] * flare[i])
                    total += _advance(slot, i, lives, born, ratio)
            else:
                for i in range(places):
                    total += _advance(slot, i, lives, born, ratio)
            sums[FLARED, frame] += chances[velocity] * flared / places
            sums[ALIVE, frame] += chances[velocity] * total / places
            if turn:
                pool = pooled[offset:]
                for i in range(places):
                    pool[i] += chance * slot[i]
        if turn:
            for i in range(places):
                turning[i] = turning[places + i] = turn * (pooled[i] + pooled[places + i]) + LEAST
            pooled[:] = 0
    return sums


@kernel
def wandering_ratios(ratios: Array, offsets: Array, chances: Array, births: Array, death: float) -> Array:
    """`living_ratios` for a decoy that turns in every frame and has no flare, whose state is its place alone."""
    frames, places = ratios.shape
    held = np.zeros(2 * places, np.float32)
    moved = np.empty(places, np.float32)
    sums = np.zeros((2, frames))
    for frame in range(frames):
        moved[:] = np.float32(births[frame]) + LEAST
        for velocity in range(chances.size if frame else 0):
            source = held[(offsets[frame - 1, velocity] - offsets[frame, velocity]) % places :]
            chance = np.float32((1 - death) * chances[velocity])
            for i in range(places):
                moved[i] += chance * source[i]
        total = np.float32(0)
        for i in range(places):
            value = _capped(moved[i] * ratios[frame, i]) + LEAST
            held[i] = held[places + i] = value
            total += value
        sums[ALIVE, frame] = total / places
    return sums


@kernel
def jittering_ratios(
    ratios: Array,
    flares: Array,
    offsets: Array,
    chances: Array,
    jumps: Array,
    jump_chances: Array,
    births: Array,
    death: float,
) -> Array:
    """`living_ratios` for a decoy that never turns, but also makes one of `jumps` in every frame."""
    frames, places = ratios.shape
    held = np.zeros((chances.size, 2 * places), np.float32)
    moved = np.empty(places, np.float32)
    lives = np.float32(1 - death)
    sums = np.zeros((2, frames))
    for frame in range(frames):
        born = np.float32(births[frame]) + LEAST
        for velocity in range(chances.size):
            own = held[velocity]
            moved[:] = 0
            for jump in range(jumps.size if frame else 0):
                source = own[(offsets[frame - 1, velocity] - offsets[frame, velocity] - jumps[jump]) % places :]
                chance = np.float32(jump_chances[jump])
                for i in range(places):
                    moved[i] += chance * source[i]
            total = flared = np.float32(0)
            for i in range(places if flares.size else 0):
                flared += _capped(moved[i] * flares[frame, i])
            for i in range(places):
                value = _capped((lives * moved[i] + born) * ratios[frame, i]) + LEAST
                own[i] = own[places + i] = value
                total += value
            sums[FLARED, frame] += chances[velocity] * flared / places
            sums[ALIVE, frame] += chances[velocity] * total / places
    return sums


@kernel
def carried(arriving: Array, stays: float, ratios: Array) -> Array:
    """What the decoys in one phase add to the mean ratio, where all of them have the same `ratios`."""
    held = np.empty(arriving.size)
    value = 0.0
    for frame in range(arriving.size):
        value = min((stays * value + arriving[frame]) * ratios[frame], 1e36)
        held[frame] = value
    return held
