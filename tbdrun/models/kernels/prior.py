"""Drawing particles from a box, and the walk of their amplitudes. `lanes` is the state of the random stream."""

from tbdrun.arrays import Array
from tbdrun.numerics.jit import kernel
from tbdrun.numerics.random import next_normals, next_uniforms, read_state, write_state
from tbdrun.numerics.simd import WIDTH, full, magnitude
from tbdrun.numerics.simd_memory import load, store


@kernel
def fill_box(out: Array, low: Array, high: Array, lanes: Array) -> None:
    """Each row uniform between its own limits."""
    random = read_state(lanes)
    for row in range(out.shape[0]):
        start = full(low[row])
        width = high[row] - low[row]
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
