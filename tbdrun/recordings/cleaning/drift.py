"""Stars that drift across the whole frame, as when the mount follows a fast object.

No one template holds them all. The recording is then cleaned in parts, each registered to its own median pointing.
"""

import itertools
from dataclasses import replace

import numpy as np

from tbdrun.recordings.cleaning.calibration import Calibration
from tbdrun.recordings.cleaning.sky.pointing import Pointing
from tbdrun.recordings.cleaning.stack import Stack

_MOST_DRIFT = 0.7  # of the way from the frame's centre to its edge
_FEWEST_FRAMES = 4


def parts_of(pointing: Pointing) -> list[slice]:
    """Return the fewest runs of frames, of about one length, in which the sky at the centre stays well in view."""
    count = pointing.shifts.size
    parts = [slice(0, count)]
    while len(parts) < count // _FEWEST_FRAMES and any(_drifts(pointing, part) for part in parts):
        ends = np.linspace(0, count, len(parts) + 2).round().astype(int).tolist()
        parts = list(itertools.starmap(slice, itertools.pairwise(ends)))
    return parts


def _drifts(pointing: Pointing, part: slice) -> bool:
    shifts = pointing.take(np.arange(part.start, part.stop)).shifts
    half = pointing.centre
    return bool(max(np.abs(shifts.real).max() / half.real, np.abs(shifts.imag).max() / half.imag) > _MOST_DRIFT)


def part_of(stack: Stack, part: slice) -> Stack:
    """Return a stack on these frames of one whose star field has been measured. They share the frames' memory."""
    assert stack.field
    whole = stack.field
    pointing = whole.pointing.take(np.arange(part.start, part.stop))
    movers = [
        one._replace(path=pointing.on_sky(whole.pointing.on_detector(one.path)[part]), is_seen=one.is_seen[part])
        for one in whole.movers
    ]
    by_frame = {name: getattr(whole, name)[part] for name in ("noises", "sensitivities", "widths")}
    return replace(
        stack,
        frames=stack.frames[part],
        field=replace(whole, pointing=pointing, movers=movers, **by_frame),
        calibration=stack.calibration.of_frames(part),
        intervals=None if stack.intervals is None else stack.intervals[part],
        notes=[],
    )


def rejoin(stack: Stack, parts: list[Stack]) -> Pointing:
    """Record in `stack` what the steps did to its parts, and return the pointing from their skies to the detector."""
    stack.calibration = Calibration.joined([one.calibration.of_frames(slice(0, len(one.frames))) for one in parts])
    stack.is_scaled, stack.is_registered = parts[0].is_scaled, parts[0].is_registered
    stack.notes += list({note: None for one in parts for note in one.notes})
    pointings = [one.field.pointing for one in parts if one.field]
    factors, shifts = np.hstack([(one.factors, one.shifts) for one in pointings])
    return replace(pointings[0], factors=factors, shifts=shifts)
