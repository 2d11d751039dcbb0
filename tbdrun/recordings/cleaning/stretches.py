"""Cleaning a recording a stretch at a time, with the same result as all at once.

Each stretch is cleaned together with the frames to learn from, and with those around both that the steps look at.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from tbdrun.arrays import Array
from tbdrun.errors import InputError
from tbdrun.recordings.cleaning.pipeline import (
    STEPS,
    Cleaned,
    Wanted,
    Watch,
    learn_slice,
    make_stack,
    nothing_left,
    run_steps,
)
from tbdrun.recordings.cleaning.spool import Spool
from tbdrun.recordings.cleaning.threads import all_cores
from tbdrun.scenario.recording import RecordingSpec

_SHORTEST_SHARE = 0.2  # of the frames held; with fewer new ones, nearly all the work would be done over and over
_ENOUGH_VALUES = 2**25  # a longer stretch is no quicker


@dataclass(frozen=True)
class Stretches:
    count: int  # of all frames
    length: int
    margin: int
    learn: range  # empty if no step learns

    def held(self, own: range) -> Array:
        """The frames that it takes to clean these."""
        spans = [span for span in (own, self.learn) if span]
        widened = [np.arange(max(s.start - self.margin, 0), min(s.stop + self.margin, self.count)) for s in spans]
        return np.unique(np.concatenate(widened))


def plan_stretches(spec: RecordingSpec, shape: tuple[int, ...], first_frame: int, room: int, why: str) -> Stretches:
    """`room` is the number of frames that fit in memory. `why` begins a refusal."""
    if obstacle := _obstacle(spec):
        raise InputError(f"{why} It could run in stretches, but {obstacle}, or take a part with --frames or --crop.")
    count = shape[0]
    margin = sum(STEPS[name].reach for name in spec.clean)
    learners = [name for name in spec.clean if STEPS[name].learns]
    learn = range(count)[learn_slice(spec, first_frame, count)] if learners else range(0)
    extra = 2 * margin + (len(learn) + 2 * margin if learn else 0)
    if room - extra < max(_SHORTEST_SHARE * room, 1):
        needs = [f"`{name}` learns from {len(learn):,} frames" for name in learners[:1]]
        needs += [f"`{name}` looks {STEPS[name].reach} to each side" for name in spec.clean if STEPS[name].reach]
        cause = f" That is too few for stretches, as {' and '.join(needs)}." if needs else ""
        remedy = "Give fewer recording.learn_frames, or take" if learners else "Take"
        raise InputError(f"{why}{cause} {remedy} a part of each frame with --crop.")
    enough = max(_ENOUGH_VALUES // int(np.prod(shape[1:])), 4 * extra, 1)
    return Stretches(count, min(room - extra, enough), margin, learn)


def _obstacle(spec: RecordingSpec) -> str | None:
    """The first step that needs all frames at once, and what to do about it."""
    if whole := [name for name in spec.clean if STEPS[name].needs_all]:
        return f"`{whole[0]}` needs all frames at once. Leave {', '.join(dict.fromkeys(whole))} out of recording.clean"
    is_scaled = False
    for name in spec.clean:
        step = STEPS[name]
        if step.learns and spec.learn_frames is None:
            return f"`{name}` learns from all frames. Name fewer with --set recording.learn_frames=FIRST:LAST"
        if step.needs_noise and not is_scaled:
            return f"`{name}` measures the noise of all frames. Put scale_frames before it"
        is_scaled = is_scaled if step.leaves_scaled is None else step.leaves_scaled
    return None


def clean_in_stretches(
    read: Callable[[Array], Array],
    plan: Stretches,
    spec: RecordingSpec,
    wanted: Wanted,
    watch: Watch | None,
    intervals: Array | None,
    tick: Callable[[int], None],
) -> tuple[Spool, Cleaned]:
    """`read` gives the frames with these numbers. `watch` is shown the first stretch, and `tick` counts frames.

    Gives all the frames, and what else `clean` would give, with no frames in it.
    """
    spool = None
    counts: Counter[str] = Counter()
    has_cells = False
    for start in range(0, plan.count, plan.length):
        numbers = range(plan.count)[start : start + plan.length]
        held = plan.held(numbers)
        own = _within(held, numbers)
        stack = make_stack(read(held), spec.model_copy(update={"learn_frames": None}), wanted, 0, overwrite=True)
        stack.learn = _within(held, plan.learn)
        stack.own = own
        stack.intervals = None if intervals is None else intervals[held]
        with all_cores(stack.frames[0].size):
            cleaned = run_steps(stack, wanted, partial(_show, watch, own) if watch and not start else None)
        if spool is None:
            spool = Spool((plan.count, *cleaned.frames.shape[1:]), cleaned.frames.dtype)
        spool.append(cleaned.frames[own])
        counts += stack.counts
        has_cells = has_cells or not np.isnan(cleaned.frames[own]).all()
        cleaned = replace(cleaned, frames=np.empty(0), notes=tuple(stack.notes))
        del stack  # before the next is read
        tick(len(numbers))
    assert spool is not None
    if not has_cells:
        raise nothing_left(spec.clean[-1])
    notes = (*cleaned.notes, *(text.format(count) for text, count in counts.items()))
    return spool, replace(cleaned, shifts=np.zeros((plan.count, spool.ndim - 1)), notes=notes)


def _within(held: Array, span: range) -> slice:
    return slice(*np.searchsorted(held, [span.start, span.stop]).tolist())


def _show(watch: Watch, own: slice, step: str, frames: Array) -> None:
    watch(step, frames[own])
