"""The forward algorithm over a perturbation's trajectories. `trajectories` has the equations.

The routines for a moving perturbation share their arguments:

    ratios        (frames, positions)      the likelihood ratio l(k, x) of each frame
    spikes        (frames, positions)      the same for the terminal spike; empty if there is none

and a `chain` of these four:

    offsets       (frames, velocities)     how far each velocity has moved since frame 0, in the flattened grid
    p_velocity    (velocities,)            the distribution of a new velocity
    p_birth       (frames,)                the probability of birth in each frame
    p_death                                the probability of death in a frame

Each returns (2, frames). Row `MOVING` is the sum of the forward variables f(k, x). Row `SPIKED` is that sum for a
perturbation that was moving in frame k - 1, given that frame k is its spike.

An array of 2 * positions values holds the grid twice over, so that a wrapped shift of it is a contiguous slice.
"""

import numpy as np

from tbdrun.arrays import Array
from tbdrun.numerics.jit import inline, kernel, subroutine
from tbdrun.numerics.simd import WIDTH, full
from tbdrun.numerics.simd_memory import get, load, put, store
from tbdrun.numerics.special import at_least, at_most, exp

# Ratios are held between these, so that float32 neither overflows nor slows down on denormals. A weight that the
# upper one changes is under 1e-20, and a perturbation meets the lower one with a probability under 1e-18.
MIN_RATIO = np.float32(1e-18)
MAX_RATIO = np.float32(1e30)
MOVING, SPIKED = range(2)
_BLOCK = 4 * WIDTH  # positions whose sums stay in registers
Chain = tuple[Array, Array, Array, float]


@inline
def _capped(value: np.float32) -> np.float32:
    return value if value < MAX_RATIO else MAX_RATIO  # unlike min, this is vectorised


@inline
def _update(forward: Array, i: int, p_survive: np.float32, born: np.float32, ratio: Array) -> np.float32:
    value = _capped((p_survive * forward[i] + born) * ratio[i])
    forward[i] = value
    return value


@kernel
def bounded_exp(logs: Array) -> Array:
    """Return the exponentials of `logs` (n,), held between MIN_RATIO and MAX_RATIO."""
    ratios = np.empty(logs.size, np.float32)
    low, high = np.log(MIN_RATIO), np.log(MAX_RATIO)
    for i in range(0, logs.size, WIDTH):
        store(ratios, i, exp(at_most(at_least(load(logs, i, 0), low), high)))
    return ratios


@subroutine
def _mix_shifts(forward: Array, starts: Array, weights: Array, out: Array) -> None:
    """Fill `out`, a whole number of blocks, with Σ weights x forward[starts + i]. `forward` has a block to spare."""
    for i in range(0, out.size, _BLOCK):
        first = second = third = fourth = full(0.0)
        for k in range(starts.size):
            at = starts[k] + i
            first += weights[k] * get(forward, at)
            second += weights[k] * get(forward, at + WIDTH)
            third += weights[k] * get(forward, at + 2 * WIDTH)
            fourth += weights[k] * get(forward, at + 3 * WIDTH)
        put(out, i, first)
        put(out, i + WIDTH, second)
        put(out, i + 2 * WIDTH, third)
        put(out, i + 3 * WIDTH, fourth)


@kernel
def manoeuvring(ratios: Array, spikes: Array, chain: Chain, p_turn: float) -> Array:
    """Return the forward sums for a perturbation that keeps its velocity, or draws a new one with probability `p_turn`.

    Entry i of velocity v stands for the position i + offsets[frame, v], so straight motion moves no data.
    """
    offsets, p_velocity, p_birth, p_death = chain
    frames, positions = ratios.shape
    forwards = np.zeros((p_velocity.size, positions), np.float32)
    frame_ratios = np.empty(2 * positions, np.float32)
    frame_spikes = np.empty(2 * positions, np.float32)
    turning = np.zeros(2 * positions, np.float32)
    marginal = np.zeros(2 * positions, np.float32)  # over the velocities
    p_survive = np.float32(1 - p_death)
    p_keep = np.float32(1 - p_turn)
    sums = np.zeros((2, frames))
    for frame in range(frames):
        for i in range(positions):
            frame_ratios[i] = frame_ratios[positions + i] = ratios[frame, i]
        if spikes.size:
            for i in range(positions):
                frame_spikes[i] = frame_spikes[positions + i] = spikes[frame, i]
        born = np.float32(p_birth[frame]) + MIN_RATIO
        for velocity in range(p_velocity.size):
            forward = forwards[velocity]
            probability = np.float32(p_velocity[velocity])
            offset = offsets[frame, velocity]
            if p_turn:
                arriving = turning[offsets[max(frame - 1, 0), velocity] :]
                for i in range(positions):
                    forward[i] = p_keep * forward[i] + arriving[i]
            ratio = frame_ratios[offset:]
            spike = frame_spikes[offset:]
            total = spiked = np.float32(0)
            if spikes.size:
                for i in range(positions):
                    spiked += _capped(forward[i] * spike[i])
                    total += _update(forward, i, p_survive, born, ratio)
            else:
                for i in range(positions):
                    total += _update(forward, i, p_survive, born, ratio)
            sums[SPIKED, frame] += p_velocity[velocity] * spiked / positions
            sums[MOVING, frame] += p_velocity[velocity] * total / positions
            if p_turn:
                shifted = marginal[offset:]
                for i in range(positions):
                    shifted[i] += probability * forward[i]
        if p_turn:
            for i in range(positions):
                turning[i] = turning[positions + i] = p_turn * (marginal[i] + marginal[positions + i]) + MIN_RATIO
            marginal[:] = 0
    return sums


@kernel
def random_walk(ratios: Array, chain: Chain) -> Array:
    """Return the forward sums for a new velocity in every frame and no spike, where the state is the position alone."""
    offsets, p_velocity, p_birth, p_death = chain
    frames, positions = ratios.shape
    forward = np.zeros(2 * positions + _BLOCK, np.float32)
    predicted = np.zeros(-(-positions // _BLOCK) * _BLOCK, np.float32)
    weights = ((1 - p_death) * p_velocity).astype(np.float32)
    sums = np.zeros((2, frames))
    for frame in range(frames):
        born = np.float32(p_birth[frame]) + MIN_RATIO
        if frame:
            _mix_shifts(forward, (offsets[frame - 1] - offsets[frame]) % positions, weights, predicted)
        total = np.float32(0)
        for i in range(positions):
            value = _capped((predicted[i] + born) * ratios[frame, i]) + MIN_RATIO
            forward[i] = forward[positions + i] = value
            total += value
        sums[MOVING, frame] = total / positions
    return sums


@kernel
def jittering(ratios: Array, spikes: Array, chain: Chain, jumps: Array, p_jump: Array) -> Array:
    """Return the forward sums for a constant velocity plus, in every frame, one of `jumps` in the flattened grid."""
    offsets, p_velocity, p_birth, p_death = chain
    frames, positions = ratios.shape
    forwards = np.zeros((p_velocity.size, 2 * positions + _BLOCK), np.float32)
    predicted = np.zeros(-(-positions // _BLOCK) * _BLOCK, np.float32)
    weights = p_jump.astype(np.float32)
    p_survive = np.float32(1 - p_death)
    sums = np.zeros((2, frames))
    for frame in range(frames):
        born = np.float32(p_birth[frame]) + MIN_RATIO
        for velocity in range(p_velocity.size):
            forward = forwards[velocity]
            if frame:
                step = offsets[frame, velocity] - offsets[frame - 1, velocity]
                _mix_shifts(forward, (-step - jumps) % positions, weights, predicted)
            total = spiked = np.float32(0)
            for i in range(positions if spikes.size else 0):
                spiked += _capped(predicted[i] * spikes[frame, i])
            for i in range(positions):
                value = _capped((p_survive * predicted[i] + born) * ratios[frame, i]) + MIN_RATIO
                forward[i] = forward[positions + i] = value
                total += value
            sums[SPIKED, frame] += p_velocity[velocity] * spiked / positions
            sums[MOVING, frame] += p_velocity[velocity] * total / positions
    return sums


@kernel
def single_state(entering: Array, p_stay: float, ratios: Array) -> Array:
    """Return the forward variable of a phase with one state, f(k) = (p_stay f(k-1) + entering(k)) ratios(k)."""
    forward = np.empty(entering.size)
    value = 0.0
    for frame in range(entering.size):
        value = min((p_stay * value + entering[frame]) * ratios[frame], 1e36)
        forward[frame] = value
    return forward
