"""The truth and the signal on a lattice."""

from tbdrun.arrays import AMPLITUDE, COLUMN, KINEMATIC_SIZE, ROW, Array, X, Y
from tbdrun.numerics.jit import kernel


@kernel
def walk(
    present: Array,
    states: Array,
    first: int,
    place: Array,
    uniforms: Array,
    sizes: Array,
    drift: Array,
    p_back: float,
    p_forward: float,
    amplitude: float,
) -> int:
    """Enter a walk from `place`, which is x and perhaps y, until it leaves. Gives the number of its frames.

    The last column of `uniforms` is left over. `place` ends as that of the next frame.
    """
    axes, columns = uniforms.shape
    for step in range(columns - 1):
        for axis in range(axes):
            if not 0 <= place[axis] < sizes[axis]:
                return step
        frame = first + step
        present[frame] = True
        for row in range(KINEMATIC_SIZE):
            states[row, frame] = 0
        states[AMPLITUDE, frame] = amplitude
        for axis in range(axes):
            states[Y if axis else X, frame] = place[axis]
            uniform = uniforms[axis, step]
            place[axis] += drift[axis] + int(uniform > 1 - p_forward) - int(uniform < p_back)
    return int(columns - 1)


@kernel
def stamp(cells: Array, amplitudes: Array, template: Array, frames: Array) -> None:
    """Put the template's middle at a whole cell of each of `frames`."""
    height, width = template.shape
    _, rows, columns = frames.shape
    for frame in range(amplitudes.size):
        top = int(cells[ROW, frame]) - (height - 1) // 2
        left = int(cells[COLUMN, frame]) - (width - 1) // 2
        for down in range(height):
            for across in range(width):
                if 0 <= top + down < rows and 0 <= left + across < columns:
                    frames[frame, top + down, left + across] = amplitudes[frame] * template[down, across]
