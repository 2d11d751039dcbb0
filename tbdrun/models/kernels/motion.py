"""Moving particles, and drawing them from a box. `lanes` is the state of the random stream."""

import numpy as np

from tbdrun.arrays import Array
from tbdrun.numerics.jit import kernel
from tbdrun.numerics.random import next_normals, next_uniforms, read_state, write_state
from tbdrun.numerics.simd import WIDTH, full, magnitude, where
from tbdrun.numerics.simd_memory import load, store


@kernel
def constant_velocity(states: Array, axes: int, period: float, root: Array, lanes: Array) -> None:
    """`root` is the lower root of the covariance of one axis's step in position and velocity."""
    random, a, b, c = read_state(lanes), root[0, 0], root[1, 0], root[1, 1]
    for row in range(0, 2 * axes, 2):
        for i in range(0, states.shape[1], WIDTH):
            random, first, second = next_normals(random)
            velocity = load(states, (row + 1, i), 0)
            store(states, (row, i), load(states, (row, i), 0) + (period * velocity + a * first))
            store(states, (row + 1, i), velocity + (b * first + c * second))
    write_state(lanes, random)


@kernel
def random_walk(position: Array, drift: int, p_back: float, p_forward: float, lanes: Array) -> None:
    random = read_state(lanes)
    for i in range(0, position.size, WIDTH):
        random, uniforms = next_uniforms(random)
        step = where(uniforms < p_back, drift - 1, where(uniforms > 1 - p_forward, drift + 1, drift))
        store(position, i, load(position, i, 0) + step)
    write_state(lanes, random)


@kernel
def fill_box(out: Array, low: Array, high: Array, lanes: Array) -> None:
    """Each row uniform between its own limits."""
    random = read_state(lanes)
    for row in range(out.shape[0]):
        start, width = full(low[row]), high[row] - low[row]
        for i in range(0, out.shape[1], WIDTH):
            values = start
            if width > 0:
                random, uniforms = next_uniforms(random)
                values += width * uniforms
            store(out, (row, i), values)
    write_state(lanes, random)


@kernel
def reflected_walk(values: Array, deviation: float, lanes: Array) -> None:
    random = read_state(lanes)
    for i in range(0, values.size, 2 * WIDTH):
        random, first, second = next_normals(random)
        store(values, i, magnitude(load(values, i, 0) + deviation * first))
        if i + WIDTH < values.size:
            store(values, i + WIDTH, magnitude(load(values, i + WIDTH, 0) + deviation * second))
    write_state(lanes, random)


@kernel
def walk_path(start: Array, uniforms: Array, drift: Array, p_back: float, p_forward: float) -> Array:
    """Positions from `start` on, one row an axis."""
    path = np.empty(uniforms.shape)
    for axis in range(start.size):
        position = start[axis]
        for frame in range(uniforms.shape[1]):
            path[axis, frame] = position
            position += drift[axis] + int(uniforms[axis, frame] > 1 - p_forward) - int(uniforms[axis, frame] < p_back)
    return path
