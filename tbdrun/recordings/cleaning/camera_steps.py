"""Cleaning steps for a point target in front of any textured scene, seen by a camera that moves.

No one picture of the scene lasts, so each frame is compared with a few before and after it, shifted to match.
"""

from functools import lru_cache

import numpy as np

from tbdrun.arrays import Array
from tbdrun.recordings.cleaning.robust import deviation, known_patch_sums, local_mean, median, over_time
from tbdrun.recordings.cleaning.shifts import Correlator, shifted
from tbdrun.recordings.cleaning.stack import Stack
from tbdrun.recordings.cleaning.threads import each

_FINE_BLURS = 0.7
_COARSE_BLURS = 2.5
_EDGE_BLURS = 4
_LAGS = (7, 12, 18)  # far enough for a slow target to have left its place in the scene
SCENE_REACH = max(_LAGS)
_SHORT_LAGS = (4, 2)  # where the camera turns too fast for those
_FEWEST_VIEWS = 3
_LEAST_MATCH = 0.25  # correlation where two frames overlap
_VOTE_LIMIT = 2.0  # times the median magnitude, so that no one source rules a match
_SCENE_ERROR = 0.3  # share of the scene's contrast that parallax and changes of view leave behind
_CONTRAST_BLURS = 2.0
_NOISE_BLURS = 8.0


def detail(stack: Stack) -> None:
    """Keep what is about as large as a target."""

    def keep(frame: Array) -> None:
        fine = local_mean(frame, _FINE_BLURS * stack.blur) - local_mean(frame, _COARSE_BLURS * stack.blur)
        frame[:] = np.where(np.isnan(frame), np.nan, fine)

    each(keep, stack.frames)
    stack.is_scaled = False


def moving_scene(stack: Stack) -> None:
    """Subtract the scene as other frames show it, and scale each cell by the error that this leaves there.

    The edges, and what has just come into view, cannot be compared. They are set to 0 and not masked, since a false
    track would live on in a mask.
    """
    was_masked = np.isnan(stack.frames)
    margin = round(_EDGE_BLURS * stack.blur)
    stack.frames[:, :margin] = stack.frames[:, -margin:] = np.nan
    stack.frames[:, :, :margin] = stack.frames[:, :, -margin:] = np.nan
    views = _Views(stack.frames.copy())
    own = range(len(stack.frames))[stack.own or slice(None)]
    for number, frame in enumerate(stack.frames):
        if others := views.around(number):
            _subtract(frame, np.stack(others), stack.blur)
        elif any(views.offset(number, number + step) is not None for step in (-1, 1)):
            frame[:] = np.nan  # there is a scene, and no second view of it
        elif number in own:
            stack.counts["{} frames show no scene that the next ones share, so none is subtracted from them."] += 1
        noise = deviation(known_patch_sums(frame, stack.blur))
        frame[:] = np.where(was_masked[number], np.nan, np.nan_to_num(frame) / noise)
    stack.is_scaled = True


def _subtract(frame: Array, views: Array, blur: float) -> None:
    for view in views:  # a camera sets its own gain
        both = np.abs(frame * view) > 0
        if both.any():
            view *= np.abs(frame[both]).mean() / np.abs(view[both]).mean()
    scene = over_time(views)
    scene[np.sum(~np.isnan(views), axis=0) < min(len(views), 2)] = np.nan
    frame -= scene
    noise = deviation(frame)
    # Ground is busier than sky. The limit keeps a target from raising its own noise.
    busy = local_mean(np.square(frame.clip(-3 * noise, 3 * noise)), _NOISE_BLURS * blur)
    contrast = local_mean(np.square(scene), _CONTRAST_BLURS * blur)
    frame /= np.sqrt(np.maximum(busy, noise**2) + _SCENE_ERROR**2 * contrast)


class _Views:
    """The frames as they would lie over each other."""

    def __init__(self, frames: Array) -> None:
        self.frames = frames
        self._votes = lru_cache(2 * max(_LAGS) + 2)(self._find_votes)
        self._offsets: dict[tuple[int, int], Array | None] = {}

    def around(self, number: int) -> list[Array]:
        views: list[Array] = []
        for lag in (*_LAGS, *_SHORT_LAGS):
            if lag in _SHORT_LAGS and len(views) >= _FEWEST_VIEWS:
                break
            for other in (number - lag, number + lag):
                if (offset := self.offset(number, other)) is not None:
                    views.append(shifted(self.frames[other], -offset))
        return views

    def offset(self, first: int, second: int) -> Array | None:
        """From a place in the scene in one frame to the same in another; None if they do not match."""
        if not 0 <= second < len(self.frames):
            return None
        earlier, later = sorted((first, second))
        if (earlier, later) not in self._offsets:
            self._offsets[earlier, later] = self._match(earlier, later)
        offset = self._offsets[earlier, later]
        return offset if offset is None or first < second else -offset

    def _match(self, first: int, second: int) -> Array | None:
        reference = self._votes(first)
        image = self._votes(second)
        offset = Correlator(reference).offset(image)
        if offset is None:
            return None
        moved = shifted(image, -np.rint(offset))
        overlap = ~np.isnan(moved)
        reference = reference[overlap]
        moved = moved[overlap]
        is_match = reference @ moved > _LEAST_MATCH * np.linalg.norm(reference) * np.linalg.norm(moved)
        return offset if is_match else None

    def _find_votes(self, number: int) -> Array:
        frame = self.frames[number]
        limit = _VOTE_LIMIT * median(np.abs(frame[frame != 0]))
        return np.asarray(np.nan_to_num(frame.clip(-limit, limit)))
