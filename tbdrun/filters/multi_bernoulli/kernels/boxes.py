"""The loops over the boxes of cells around tracks. A cell goes by its index in the flattened frame.

`shape` and `periods` (axes,) are the frame's, and `centres` is (tracks, axes).
"""

import numpy as np

from tbdrun.arrays import Array
from tbdrun.numerics.jit import inline, kernel
from tbdrun.numerics.simd import WIDTH, where
from tbdrun.numerics.simd_memory import load, store
from tbdrun.numerics.special import exp


@inline
def _shortest(step: float, period: int) -> float:
    return step - period * np.rint(step / period) if period else step


@inline
def _list_cells(firsts: Array, sizes: Array, shape: Array, cells: Array) -> int:
    """Fill `cells` with those of a box, which goes on past a seam, and return their number."""
    cells[0] = 0
    count = 1
    for axis in range(shape.size):
        for i in range(count - 1, -1, -1):  # backwards, so that a cell is read before it is written over
            line = cells[i] * shape[axis]
            along = firsts[axis] % shape[axis]
            for step in range(sizes[axis]):
                cells[i * sizes[axis] + step] = line + along
                along = along + 1 if along + 1 < shape[axis] else 0
        count *= sizes[axis]
    return count


@kernel
def boxes(positions: Array, half_box: Array, shape: Array, periods: Array) -> tuple[Array, Array, Array]:
    """Lay a box about each track's samples (axes, tracks, n), and move it into the frame.

    Return the centres, the cells (tracks, box cells), and the distance from each sample to each line of its box, as
    (axes, tracks, longest side, n).
    """
    axes, tracks, count = positions.shape
    sizes = np.empty(axes, np.int64)
    longest = volume = 1
    for axis in range(axes):
        sizes[axis] = min(2 * half_box[axis] + 1, shape[axis])
        longest = max(longest, sizes[axis])
        volume *= sizes[axis]
    centres = np.empty((tracks, axes), np.int64)
    cells = np.empty((tracks, volume), np.int64)
    distances = np.empty((axes, tracks, longest, count), np.float32)
    firsts = np.empty(axes, np.int64)
    for track in range(tracks):
        for axis in range(axes):
            samples, period = positions[axis, track], periods[axis]
            mean = float(samples[0])
            for i in range(count):
                mean += _shortest(samples[i] - samples[0], period) / count
            nearest = np.rint(mean) % period if period else min(np.rint(mean), shape[axis] - 1)
            centres[track, axis] = int(nearest) if nearest > 0 else 0
            first = centres[track, axis] - half_box[axis]
            firsts[axis] = first if period else min(max(first, 0), shape[axis] - sizes[axis])
            for line in range(sizes[axis]):
                for i in range(count):
                    distances[axis, track, line, i] = _shortest(firsts[axis] + line - samples[i], period)
        _list_cells(firsts, sizes, shape, cells[track])
    return centres, cells, distances


@kernel
def mark(plane: Array, centres: Array, extent: Array, shape: Array, periods: Array, value: int) -> None:
    """Set the flattened `plane` to `value` within `extent` (axes,) cells of each of the centres."""
    firsts = np.empty(shape.size, np.int64)
    sizes = np.empty(shape.size, np.int64)
    volume = 1
    for axis in range(shape.size):
        volume *= min(2 * extent[axis] + 1, shape[axis])
    cells = np.empty(volume, np.int64)
    for box in range(len(centres)):
        for axis in range(shape.size):
            first, stop = centres[box, axis] - extent[axis], centres[box, axis] + extent[axis] + 1
            firsts[axis] = first if periods[axis] else max(first, 0)
            sizes[axis] = min(stop - first, shape[axis]) if periods[axis] else min(stop, shape[axis]) - firsts[axis]
        for i in range(_list_cells(firsts, sizes, shape, cells)):
            plane[cells[i]] = value


@kernel
def gaussian_responses(distances: Array, widths: Array, sizes: Array) -> Array:
    """Return each sample's Gaussian PSF over its box, as (tracks, cells, n). The `distances` are overwritten."""
    axes, tracks, _, count = distances.shape
    responses = np.ones((tracks, sizes.prod(), count), np.float32)
    for track in range(tracks):
        filled = 1
        for axis in range(axes):
            profile = distances[axis, track]
            for line in range(sizes[axis]):
                for i in range(0, count, WIDTH):
                    scaled = load(profile, (line, i), 0) * (1 / widths[axis])
                    exponent = -0.5 * scaled * scaled
                    store(profile, (line, i), where(exponent > -19.6, exp(exponent), 0))  # as in a window
            own = responses[track]
            for cell in range(filled * sizes[axis] - 1, -1, -1):  # backwards, as in `_list_cells`
                before, line = divmod(cell, sizes[axis])
                for i in range(0, count, WIDTH):
                    store(own, (cell, i), load(own, (before, i), 0) * load(profile, (line, i), 0))
            filled *= sizes[axis]
    return responses


@kernel
def signal_moments(responses: Array, amplitudes: Array) -> tuple[Array, Array]:
    """Return E[s] and E[s²] (tracks, cells), from samples' responses (tracks, cells, n) and amplitudes (tracks, n)."""
    tracks, cells, count = responses.shape
    means = np.empty((tracks, cells))
    squares = np.empty((tracks, cells))
    for track in range(tracks):
        for cell in range(cells):
            first = second = np.float32(0)
            for i in range(count):
                signal = responses[track, cell, i] * amplitudes[track, i]
                first += signal
                second += signal * signal
            means[track, cell] = first / count
            squares[track, cell] = second / count
    return means, squares


@kernel
def terms(
    p_exist: Array, signal: Array, power: Array, model_error: float, has_mean: bool, as_signal: float
) -> tuple[Array, Array]:
    """Return each track's terms of M and V, in the shape (tracks, cells) of E[s] and E[s²].

    If `as_signal` is not 0, M is that fraction of the power.
    """
    means = np.zeros_like(signal)
    variances = np.empty_like(power)
    for track in range(len(power)):
        p, highest = p_exist[track], power[track].max()
        for cell in range(power.shape[1]):
            # A PSF errs most on its flanks, as when it is wider than assumed.
            error = model_error**2 * np.sqrt(power[track, cell] * highest)
            variances[track, cell] = p * ((1 - as_signal) * power[track, cell] + error)
            if as_signal:
                means[track, cell] = as_signal * p * power[track, cell]
            elif has_mean:
                means[track, cell] = p * signal[track, cell]
                variances[track, cell] -= abs(means[track, cell]) ** 2
    return means, variances


@kernel
def cancel(
    cells: Array,
    frame: Array,
    mean: Array,
    variance: Array,
    per_variance: float,
    subtracts: bool,
    is_power: bool,
    cancelled: Array,
    scales: Array,
    in_plane: Array,
) -> None:
    """Write these cells of the `cancelled` frame, and their `scales`, which lie at `in_plane` in a padded plane."""
    for cell in cells:
        scale = 1 / np.sqrt(1 + per_variance * max(variance[cell], 0.0))
        scales[in_plane[cell]] = scale
        cancelled[cell] = (frame[cell] - mean[cell] * subtracts) * (scale * scale if is_power else scale)


@kernel
def accumulate(totals: Array, cells: Array, values: Array, sign: int) -> None:
    """Add `sign` times the `values` (tracks, cells) to the flattened `totals` at those `cells`."""
    for track in range(len(cells)):
        for i in range(cells.shape[1]):
            totals[cells[track, i]] += sign * values[track, i]


@kernel
def batches(positions: Array, radius: Array, periods: Array) -> Array:
    """Number the tracks at `positions` (axes, tracks) so that each comes after its earlier neighbours within `radius`.

    Return the numbers (tracks,). They begin at 1, and a track with no neighbour has 0.
    """
    axes, tracks = positions.shape
    numbers = np.zeros(tracks, np.int64)
    for later in range(tracks):
        for earlier in range(later):
            is_near = True
            for axis in range(axes - 1, -1, -1):
                if not abs(_shortest(positions[axis, later] - positions[axis, earlier], periods[axis])) <= radius[axis]:
                    is_near = False
                    break
            if is_near:
                numbers[earlier] = max(numbers[earlier], 1)
                numbers[later] = max(numbers[later], numbers[earlier] + 1)
    return numbers
