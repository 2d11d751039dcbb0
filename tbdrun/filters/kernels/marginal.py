"""The prediction of the Rao-Blackwellised filter."""

from tbdrun.arrays import Array
from tbdrun.numerics.jit import kernel
from tbdrun.numerics.random import next_normals, read_state, write_state
from tbdrun.numerics.simd import WIDTH
from tbdrun.numerics.simd_memory import load, store


@kernel
def advance(states: Array, gains: Array, period: float, lanes: Array) -> None:
    """Ages, in the last row, never rise along the array, so each run of one age has a constant gain."""
    ages, random, start = states[5], read_state(lanes), 0
    while start < ages.size:
        age, low, end = ages[start], start, ages.size
        while end - low > 1:
            middle = (low + end) // 2
            low, end = (middle, end) if ages[middle] == age else (low, middle)
        gain, run = gains[int(age)], (states[0, :end], states[1, :end], states[2, :end], states[3, :end])
        for i in range(start, end, WIDTH):
            random, first, second = next_normals(random)
            for row in (0, 2):
                velocity = load(run[row + 1], i, 0)
                step = period * velocity + gain[row, 0] * first + gain[row, 1] * second
                store(run[row], i, load(run[row], i, 0) + step)
                store(run[row + 1], i, velocity + (gain[row + 1, 0] * first + gain[row + 1, 1] * second))
        for i in range(start, end):
            ages[i] = min(age + 1, len(gains) - 1)
        start = end
    write_state(lanes, random)
