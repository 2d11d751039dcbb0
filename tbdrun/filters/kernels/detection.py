"""The loops of CFAR detection. Reference cells lie beyond `guard` and within `reach` (3,), and are not NaN.

Frames have three axes here. One of two axes is a single plane, and its `cells` (2, n) leave that axis out.
"""

import numpy as np

from tbdrun.arrays import Array
from tbdrun.numerics.jit import inline, kernel, subroutine
from tbdrun.numerics.simd import WIDTH, full, where
from tbdrun.numerics.simd_memory import get, load, put, store
from tbdrun.numerics.special import at_least, total

Box = tuple[int, int, int, int, int, int]  # the first and the stop on each of three axes


@kernel
def correlate(plane: Array, steps: Array, weights: Array, out: Array) -> None:
    """Fill `out` with Σ weights x plane[i + steps], wherever all the rising `steps` stay in the flat plane."""
    stop = plane.size - steps[-1]
    for i in range(-steps[0], stop, 2 * WIDTH):  # two sums at once, so that neither waits for its last addition
        j = min(i + WIDTH, stop - 1)
        first = second = full(0.0)
        if j + WIDTH <= stop:
            for k in range(steps.size):
                first += weights[k] * get(plane, i + steps[k])
                second += weights[k] * get(plane, j + steps[k])
        else:
            for k in range(steps.size):
                first += weights[k] * load(plane, i + steps[k], 0)
                second += weights[k] * load(plane, j + steps[k], 0)
        store(out, i, first)
        store(out, j, second)


@kernel
def local_maxima(values: Array, axes: int) -> Array:
    """Return the cells (axes, n) that no neighbour exceeds. Of equal neighbours the first counts."""
    planes, rows, columns = values.shape
    line = columns + 1  # one cell of padding parts two rows, and one row two planes
    sheet = (rows + 1) * line
    margin = line + 1 + sheet * (planes > 1)
    padded = np.empty(planes * sheet + 2 * margin + WIDTH, np.float32)
    for i in range(padded.size):
        padded[i] = -np.inf
    for plane in range(planes):
        for row in range(rows):
            target = padded[margin + plane * sheet + row * line :]
            for column in range(columns):
                value = values[plane, row, column]
                target[column] = value if value == value else -np.inf
    flags = np.empty(padded.size, np.int32)
    for i in range(margin, margin + planes * sheet, WIDTH):
        before, after = get(padded, i - 1), get(padded, i + 1)
        for step in range(line - 1, line + 2):
            before = at_least(before, get(padded, i - step))
            after = at_least(after, get(padded, i + step))
        for middle in range(sheet - line, sheet - line + 3 * line * (planes > 1), line):
            for step in range(middle - 1, middle + 2):
                before = at_least(before, get(padded, i - step))
                after = at_least(after, get(padded, i + step))
        own = get(padded, i)
        put(flags, i - margin, where((own > before) & (own >= after), full(1), full(0)))
    found = np.empty((3, ((planes + 1) // 2) * ((rows + 1) // 2) * ((columns + 1) // 2) + 1), np.int64)
    count = 0
    for plane in range(planes):
        for row in range(rows):
            first = count
            own_flags = flags[plane * sheet + row * line :]
            for column in range(columns):
                found[2, np.uint64(count)] = column
                count += own_flags[column]
            for i in range(first, count):
                found[0, i] = plane
                found[1, i] = row
    return found[3 - axes :, :count].copy()


@inline
def _box(cells: Array, peak: int, half: Array, shape: tuple[int, ...]) -> Box:
    """Return the box of the cells within `half` of a peak."""
    plane = cells[0, peak] if len(cells) == 3 else 0
    row, column = cells[len(cells) - 2, peak], cells[len(cells) - 1, peak]
    return (
        max(plane - half[0], 0),
        min(plane + half[0] + 1, shape[0]),
        max(row - half[1], 0),
        min(row + half[1] + 1, shape[1]),
        max(column - half[2], 0),
        min(column + half[2] + 1, shape[2]),
    )


@inline
def _box_sum(table: Array, box: Box) -> float:
    """Return the sum over a box from a summed-area table, which has no plane of zeros before the first."""
    front, back, top, bottom, left, right = box
    last = back - 1
    inside = table[last, bottom, right] - table[last, top, right] - table[last, bottom, left]
    inside += table[last, top, left]
    if front:
        before = front - 1
        inside -= table[before, bottom, right] - table[before, top, right]
        inside += table[before, bottom, left] - table[before, top, left]
    return float(inside)


@inline
def _accumulate(power: Array, counts: bool, table: Array) -> int:
    """Fill a summed-area table of the known cells' power, or of their number, and return that number."""
    planes, rows, columns = power.shape
    known = 0
    for plane in range(planes):
        for column in range(columns + 1):
            table[plane, 0, column] = 0
        for row in range(rows):
            running = table[plane, row + 1, 0] = 0.0
            for column in range(columns):
                value = power[plane, row, column]
                if value == value:
                    running += 1 if counts else value
                    known += 1
                table[plane, row + 1, column + 1] = table[plane, row, column + 1] + running
        for row in range((rows + 1) * (plane > 0)):
            for column in range(columns + 1):
                table[plane, row, column] += table[plane - 1, row, column]
    return known


@kernel
def reference_means(power: Array, cells: Array, guard: Array, reach: Array) -> tuple[Array, Array]:
    """Return the mean (n,) and the number (n,) of the reference cells of `cells`, from summed-area tables."""
    planes, rows, columns = power.shape
    sums = np.empty((planes, rows + 1, columns + 1))
    has_gaps = _accumulate(power, False, sums) < power.size
    counts = np.empty((planes * has_gaps, rows + 1, columns + 1))
    if has_gaps:
        _accumulate(power, True, counts)
    means = np.empty(cells.shape[1])
    sizes = np.empty(cells.shape[1], np.int64)
    for peak in range(cells.shape[1]):
        outer = _box(cells, peak, reach, power.shape)
        inner = _box(cells, peak, guard, power.shape)
        if has_gaps:
            sizes[peak] = _box_sum(counts, outer) - _box_sum(counts, inner)
        else:
            sizes[peak] = _volume(outer) - _volume(inner)
        means[peak] = (_box_sum(sums, outer) - _box_sum(sums, inner)) / max(sizes[peak], 1)
    return means, sizes


@inline
def _volume(box: Box) -> int:
    return (box[1] - box[0]) * (box[3] - box[2]) * (box[5] - box[4])


@kernel
def reference_quantiles(power: Array, cells: Array, guard: Array, reach: Array, rank: float) -> tuple[Array, Array]:
    """Return the same as `reference_means`, with the ceil(rank x number)-th smallest in place of the mean."""
    reference = np.empty(power.size + WIDTH, np.float32)
    levels = np.empty(cells.shape[1])
    sizes = np.empty(cells.shape[1], np.int64)
    for peak in range(cells.shape[1]):
        outer = _box(cells, peak, reach, power.shape)
        inner = _box(cells, peak, guard, power.shape)
        levels[peak], sizes[peak] = _ring_quantile(power, outer, inner, rank, reference)
    return levels, sizes


@subroutine
def _ring_quantile(power: Array, outer: Box, inner: Box, rank: float, buffer: Array) -> tuple[float, int]:
    """Return the order statistic and the number of the known cells between two boxes."""
    size = 0
    for plane in range(outer[0], outer[1]):
        for row in range(outer[2], outer[3]):
            line = power[plane, row]
            if inner[0] <= plane < inner[1] and inner[2] <= row < inner[3]:
                size = _append(line[outer[4] : inner[4]], buffer, size)
                size = _append(line[inner[5] : outer[5]], buffer, size)
            else:
                size = _append(line[outer[4] : outer[5]], buffer, size)
    put(buffer, size, full(np.nan))
    size = -(-size // WIDTH) * WIDTH
    is_known = full(0.0)
    for i in range(0, size, WIDTH):
        is_known += where(get(buffer, i) == get(buffer, i), 1.0, 0.0)
    known = int(total(is_known))
    return order_statistic(buffer[:size], int(np.ceil(rank * known))), known


@inline
def _append(values: Array, buffer: Array, size: int) -> int:
    whole = values.size // WIDTH * WIDTH
    for i in range(0, whole, WIDTH):
        put(buffer, size + i, get(values, i))
    for i in range(whole, values.size):  # a masked load costs more than a few plain ones
        buffer[np.uint64(size + i)] = values[np.uint64(i)]
    return int(size + values.size)


@inline
def order_statistic(values: Array, wanted: int) -> float:
    """Return the `wanted`-th smallest of the values that are not NaN, or 0 for the zeroth. They fill whole vectors."""
    low = -np.inf
    high = np.inf
    for k in range(values.size):  # each count narrows the bounds, so few values need one
        if low < values[k] < high:
            below = full(0.0)
            for j in range(0, values.size, WIDTH):
                below += where(get(values, j) <= values[k], 1.0, 0.0)
            low, high = (low, values[k]) if total(below) >= wanted else (values[k], high)
    return high if wanted else 0.0


@kernel
def strongest_peaks(
    tested: Array, shape: Array, cells: Array, thresholds: Array, max_peaks: int, neighbours: Array
) -> tuple[Array, Array, Array]:
    """Return positions (axes, n), strengths and values of the peaks above threshold, or else of the strongest.

    `tested` is flattened. A position is the centroid of the power above the noise, over the peak's `neighbours`.
    """
    axes, count = cells.shape
    values = np.empty(count, np.float32)
    strengths = np.empty(count)
    top = 0.0
    for i in range(count):
        index = 0
        for axis in range(axes):
            index = index * shape[axis] + cells[axis, i]
        values[i] = max(tested[index], np.float32(0))
        strengths[i] = values[i] / thresholds[i]
        top = max(top, strengths[i])
    chosen = np.empty(min(max_peaks if top > 0 else 1, count), np.int64)
    found = 0
    for i in range(count):
        if strengths[i] >= min(top, 1.0):
            found = insert_by_value(chosen, found, i, strengths)

    positions = np.empty((axes, found))
    peak_strengths = np.empty(found)
    peak_values = np.empty(found, np.float32)
    for peak in range(found):
        i = chosen[peak]
        peak_strengths[peak] = strengths[i]
        peak_values[peak] = values[i]
        mass = 0.0
        positions[:, peak] = 0
        for neighbour in range(neighbours.shape[1]):
            index = 0
            is_inside = True
            for axis in range(axes):
                cell = cells[axis, i] + neighbours[axis, neighbour]
                is_inside &= 0 <= cell < shape[axis]
                index = index * shape[axis] + cell
            if is_inside and tested[index] > 1:
                excess = np.float64(tested[index] - np.float32(1))
                mass += excess
                for axis in range(axes):
                    positions[axis, peak] += excess * neighbours[axis, neighbour]
        for axis in range(axes):
            positions[axis, peak] = cells[axis, i] + positions[axis, peak] / max(mass, 1e-300)
    return positions, peak_strengths, peak_values


@inline
def insert_by_value(order: Array, count: int, new: int, values: Array) -> int:
    """Insert `new` among the `count` indices in `order`, which are sorted by falling value, and return the new count.

    Of equal values the earlier leads. When `order` is full, the smallest drops out.
    """
    at = count
    while at > 0 and values[order[at - 1]] < values[new]:
        if at < order.size:
            order[at] = order[at - 1]
        at -= 1
    if at < order.size:
        order[at] = new
    return min(count + 1, order.size)
