"""Motion-compensated background subtraction, for a point target in a textured scene seen by a moving camera.

No single background image stays valid, so each frame I is compared with a few earlier and later frames, which are
registered to it by translation and matched in gain. With S their median,

    D = (I - S) / sqrt(max(local mean of (I - S)^2, sigma^2) + 0.3^2 local mean of S^2)

where sigma is the robust sigma of I - S. The second term allows for parallax and changes of view.
"""

from functools import cache, lru_cache

import numpy as np

from tbdrun.arrays import Array
from tbdrun.numerics.threads import thread_map
from tbdrun.recordings.cleaning.registration import Correlator, shifted
from tbdrun.recordings.cleaning.robust import local_mean, masked_matched_filter, median, robust_sigma, temporal_quantile
from tbdrun.recordings.cleaning.stack import Stack

_FINE_PSF_SIGMAS = 0.7
_COARSE_PSF_SIGMAS = 2.5
_EDGE_PSF_SIGMAS = 4
_LAGS = (7, 12, 18)  # far enough for a slow target to have left its position in the scene
MAX_LAG = max(_LAGS)
_SHORT_LAGS = (4, 2)  # where the camera turns too fast for those
_MIN_VIEWS = 3
_MIN_CORRELATION = 0.25  # normalised, over the overlap of two frames
_CLIP_MEDIANS = 2.0  # times the median magnitude, so that no single source dominates the correlation
_SCENE_ERROR = 0.3  # the fraction of the scene's contrast that parallax and changes of view leave behind
_CONTRAST_PSF_SIGMAS = 2.0
_NOISE_PSF_SIGMAS = 8.0


def band_pass(stack: Stack) -> None:
    """Step `detail`, a difference-of-Gaussians band-pass filter: keep what is about as wide as the PSF."""

    def apply(frame: Array) -> None:
        fine = local_mean(frame, _FINE_PSF_SIGMAS * stack.psf_sigma)
        coarse = local_mean(frame, _COARSE_PSF_SIGMAS * stack.psf_sigma)
        frame[:] = np.where(np.isnan(frame), np.nan, fine - coarse)

    thread_map(apply, stack.frames)


def subtract_registered_scene(stack: Stack) -> None:
    """Step `moving_scene`: subtract the median of registered nearby frames, and normalise by the local residual.

    The edges, and what has just come into view, cannot be compared. They are set to 0 and not masked, since a false
    track would survive in a mask.
    """
    was_masked = np.isnan(stack.frames)
    margin = round(_EDGE_PSF_SIGMAS * stack.psf_sigma)
    stack.frames[:, :margin] = stack.frames[:, -margin:] = np.nan
    stack.frames[:, :, :margin] = stack.frames[:, :, -margin:] = np.nan
    views = _RegisteredViews(stack.frames.copy())
    core = range(len(stack.frames))[stack.core or slice(None)]
    for number, frame in enumerate(stack.frames):
        if others := views.around(number):
            _subtract(frame, np.stack(others), stack.psf_sigma)
        elif any(views.offset(number, number + step) is not None for step in (-1, 1)):
            frame[:] = np.nan  # there is a scene, and no second view of it
        elif number in core:
            stack.counts["{} frames show no scene that the next ones share, so none is subtracted from them."] += 1
        noise = robust_sigma(masked_matched_filter(frame, stack.psf_sigma))
        frame[:] = np.where(was_masked[number], np.nan, np.nan_to_num(frame) / noise)


def _subtract(frame: Array, views: Array, psf_sigma: float) -> None:
    """Replace `frame` by the normalised difference D, given the registered `views` (views, rows, columns)."""
    for view in views:  # undo the camera's automatic gain control
        both = np.abs(frame * view) > 0
        if both.any():
            view *= np.abs(frame[both]).mean() / np.abs(view[both]).mean()
    scene = temporal_quantile(views)
    scene[np.sum(~np.isnan(views), axis=0) < min(len(views), 2)] = np.nan
    frame -= scene
    noise = robust_sigma(frame)
    # Ground leaves more clutter than sky. Clipping keeps a target from raising its own noise estimate.
    variance = local_mean(np.square(frame.clip(-3 * noise, 3 * noise)), _NOISE_PSF_SIGMAS * psf_sigma)
    contrast = local_mean(np.square(scene), _CONTRAST_PSF_SIGMAS * psf_sigma)
    frame /= np.sqrt(np.maximum(variance, noise**2) + _SCENE_ERROR**2 * contrast)


class _RegisteredViews:
    """A source of frames registered to one another, which measures the offset of each pair only once."""

    def __init__(self, frames: Array) -> None:
        self.frames = frames
        self._clipped = lru_cache(2 * max(_LAGS) + 2)(self._clip)
        self._matched = cache(self._match)

    def around(self, number: int) -> list[Array]:
        """Return the earlier and later frames that match this one, each registered to it."""
        views: list[Array] = []
        for lag in (*_LAGS, *_SHORT_LAGS):
            if lag in _SHORT_LAGS and len(views) >= _MIN_VIEWS:
                break
            for other in (number - lag, number + lag):
                if (offset := self.offset(number, other)) is not None:
                    views.append(shifted(self.frames[other], -offset))
        return views

    def offset(self, first: int, second: int) -> Array | None:
        """Return the scene's displacement (2,) from frame `first` to frame `second`, or None if they do not match."""
        if not 0 <= second < len(self.frames):
            return None
        offset = self._matched(*sorted((first, second)))
        return offset if offset is None or first < second else -offset

    def _match(self, first: int, second: int) -> Array | None:
        """Return the offset (2,) of the cross-correlation peak, or None if the normalised correlation there is low."""
        reference = self._clipped(first)
        image = self._clipped(second)
        offset = Correlator(reference).offset(image)
        if offset is None:
            return None
        moved = shifted(image, -np.rint(offset))
        overlap = ~np.isnan(moved)
        reference = reference[overlap]
        moved = moved[overlap]
        is_match = reference @ moved > _MIN_CORRELATION * np.linalg.norm(reference) * np.linalg.norm(moved)
        return offset if is_match else None

    def _clip(self, number: int) -> Array:
        frame = self.frames[number]
        limit = _CLIP_MEDIANS * median(np.abs(frame[frame != 0]))
        return np.asarray(np.nan_to_num(frame.clip(-limit, limit)))
