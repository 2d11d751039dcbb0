"""Moving particles, and drawing them from a box."""

import numpy as np

from tbdrun.arrays import Array
from tbdrun.numerics.jit import kernel
from tbdrun.numerics.special import f32


@kernel
def constant_velocity(states: Array, normals: Array, period: float, root: Array) -> None:
    """One step on each axis that has two rows of `normals`. `root` is the lower root of the covariance."""
    step, a, b, c = f32(period), f32(root[0, 0]), f32(root[1, 0]), f32(root[1, 1])
    for row in range(0, normals.shape[0], 2):
        position, velocity, first, second = states[row], states[row + 1], normals[row], normals[row + 1]
        for i in range(position.size):
            position[i] += step * velocity[i] + a * first[i]
            velocity[i] += b * first[i] + c * second[i]


@kernel
def random_walk(position: Array, uniforms: Array, drift: int, p_back: float, p_forward: float) -> None:
    back, forward = f32(p_back), f32(1 - p_forward)
    for i in range(position.size):
        position[i] += f32(drift) + f32(uniforms[i] > forward) - f32(uniforms[i] < back)


@kernel
def stretch(uniforms: Array, low: float, high: float, out: Array) -> None:
    start, width = f32(low), f32(high - low)
    for i in range(out.size):
        out[i] = start + width * uniforms[i]


@kernel
def reflected_walk(values: Array, normals: Array, deviation: float) -> None:
    for i in range(values.size):
        values[i] = abs(values[i] + f32(deviation) * normals[i])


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
