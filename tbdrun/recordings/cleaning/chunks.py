"""Cleaning of a long recording in overlapping chunks, with the same result as cleaning it whole.

The core of a chunk is the frames that it contributes to the result. It is loaded together with the training frames, and
with the overlap that the steps read on each side of both.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from tbdrun.arrays import Array
from tbdrun.errors import InputError
from tbdrun.numerics.threads import all_cores
from tbdrun.recordings.cleaning.calibration import Calibration
from tbdrun.recordings.cleaning.pipeline import (
    STEPS,
    Cleaned,
    ExpectedFrames,
    StepObserver,
    make_stack,
    no_cells_error,
    run_steps,
    training_slice,
)
from tbdrun.recordings.cleaning.spool import Spool
from tbdrun.scenario.recording import RecordingSpec

_MIN_CORE_FRACTION = 0.2  # of the frames loaded; below this, nearly all the work would go into the overlap
_MAX_CHUNK_VALUES = 2**25  # a longer chunk is no faster


@dataclass(frozen=True)
class ChunkPlan:
    """A division of a recording into chunks."""

    count: int  # of all frames
    length: int  # of a chunk's core
    overlap: int  # frames on each side
    training: range  # empty if no step is trained

    def loaded(self, core: range) -> Array:
        """Return the sorted numbers of the frames that are needed to clean `core`."""
        spans = [span for span in (core, self.training) if span]
        widened = [np.arange(max(s.start - self.overlap, 0), min(s.stop + self.overlap, self.count)) for s in spans]
        return np.unique(np.concatenate(widened))


def plan_chunks(
    spec: RecordingSpec, shape: tuple[int, ...], first_frame: int, capacity: int, preamble: str
) -> ChunkPlan:
    """Return chunks that fit in a memory of `capacity` frames.

    If there are none, raise an `InputError` whose message starts with `preamble`.
    """
    if obstacle := _obstacle(spec):
        raise InputError(f"{preamble} It could run in chunks, but {obstacle}, or take a part with --frames or --crop.")
    count = shape[0]
    overlap = sum(STEPS[name].radius for name in spec.clean)
    trained = [name for name in spec.clean if STEPS[name].is_trained]
    training = range(count)[training_slice(spec, first_frame, count)] if trained else range(0)
    extra = 2 * overlap + (len(training) + 2 * overlap if training else 0)
    if capacity - extra < max(_MIN_CORE_FRACTION * capacity, 1):
        needs = [f"`{name}` learns from {len(training):,} frames" for name in trained[:1]]
        needs += [f"`{name}` looks {STEPS[name].radius} to each side" for name in spec.clean if STEPS[name].radius]
        cause = f" That is too few for chunks, as {' and '.join(needs)}." if needs else ""
        remedy = "Give fewer recording.learn_frames, or take" if trained else "Take"
        raise InputError(f"{preamble}{cause} {remedy} a part of each frame with --crop.")
    enough = max(_MAX_CHUNK_VALUES // int(np.prod(shape[1:])), 4 * extra, 1)
    return ChunkPlan(count, min(capacity - extra, enough), overlap, training)


def _obstacle(spec: RecordingSpec) -> str | None:
    """Return a message on the first step that needs all frames at once, with its remedy, or None."""
    if whole := [name for name in spec.clean if STEPS[name].needs_all]:
        return f"`{whole[0]}` needs all frames at once. Leave {', '.join(dict.fromkeys(whole))} out of recording.clean"
    is_scaled = False
    for name in spec.clean:
        step = STEPS[name]
        if step.is_trained and spec.learn_frames is None:
            return f"`{name}` learns from all frames. Name fewer with --set recording.learn_frames=FIRST:LAST"
        if step.needs_noise and not is_scaled:
            return f"`{name}` measures the noise of all frames. Put scale_frames before it"
        is_scaled = is_scaled if step.leaves_scaled is None else step.leaves_scaled
    return None


def clean_in_chunks(
    read: Callable[[Array], Array],
    plan: ChunkPlan,
    spec: RecordingSpec,
    expected: ExpectedFrames,
    observer: StepObserver | None,
    intervals: Array | None,
    tick: Callable[[int], None],
) -> tuple[Spool, Cleaned]:
    """Return all cleaned frames in a spool, and the rest of what `clean` would return, with empty `frames`.

    `read` returns the frames with the given numbers. `observer` sees the first chunk only, and `tick` is called with
    the number of frames in each finished chunk.
    """
    spool = None
    counts: Counter[str] = Counter()
    calibrations = []
    has_cells = False
    for start in range(0, plan.count, plan.length):
        numbers = range(plan.count)[start : start + plan.length]
        loaded = plan.loaded(numbers)
        core = _locate(loaded, numbers)
        stack = make_stack(read(loaded), spec.model_copy(update={"learn_frames": None}), expected, 0, overwrite=True)
        stack.training = _locate(loaded, plan.training)
        stack.core = core
        stack.intervals = None if intervals is None else intervals[loaded]
        with all_cores(stack.frames[0].size):
            cleaned = run_steps(stack, expected, None if start else observer)
        if spool is None:
            spool = Spool((plan.count, *cleaned.frames.shape[1:]), cleaned.frames.dtype)
        spool.append(cleaned.frames[core])
        counts += stack.counts
        calibrations.append(cleaned.calibration.of_frames(core))
        has_cells = has_cells or not np.isnan(cleaned.frames[core]).all()
        cleaned = replace(cleaned, frames=np.empty(0), notes=tuple(stack.notes))
        del stack  # before the next is read
        tick(len(numbers))
    assert spool is not None
    if not has_cells:
        raise no_cells_error(spec.clean[-1])
    notes = (*cleaned.notes, *(text.format(count) for text, count in counts.items()))
    return spool, replace(cleaned, calibration=Calibration.joined(calibrations), notes=notes)


def _locate(loaded: Array, span: range) -> slice:
    """Return the slice of the sorted frame numbers `loaded` that lies in `span`."""
    return slice(*np.searchsorted(loaded, [span.start, span.stop]).tolist())
