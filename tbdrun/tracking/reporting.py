"""From a filter's tracks to what an observer reports: stitched, measured and vetted."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from tbdrun.arrays import Array, LabelledStates, X
from tbdrun.recordings.cleaning.masks import dilate
from tbdrun.recordings.cleaning.pipeline import Cleaned, ExpectedFrames
from tbdrun.recordings.cleaning.spool import Frames
from tbdrun.recordings.formats.reading import RecordingInfo
from tbdrun.tracking import stitching, vetting
from tbdrun.tracking.coordinates import Coordinates
from tbdrun.tracking.measurement import Measurer, stacked_snr
from tbdrun.tracking.tables import Declared, Verdict

_LONGEST_GAP = 5  # frames
_JUMP_PSF_SIGMAS = 4


class Reporter:
    """The cleaned frames of a recording, and what the cleaning found in them."""

    def __init__(
        self, frames: Frames, cleaned: Cleaned, expected: ExpectedFrames, coordinates: Coordinates, info: RecordingInfo
    ) -> None:
        self.measurer = Measurer(frames, cleaned, expected, coordinates)
        self.expected = expected
        self.coordinates = coordinates
        self.info = info
        self.is_near_source = dilate(cleaned.sources, 2)
        field = cleaned.field
        self.is_star_field = field is not None
        self.movers = []  # with their paths in the cleaned frames
        if field:
            paths = [field.pointing.on_detector(mover.path) for mover in field.movers]
            paths = list(map(cleaned.pointing.on_sky, paths)) if cleaned.pointing else paths
            self.movers = [mover._replace(path=path) for mover, path in zip(field.movers, paths, strict=True)]

    def stitched(self, tracks: LabelledStates, threshold: float, period: float, steps: Array | None) -> LabelledStates:
        """Return the tracks with one label for each object. `steps` are the frames' intervals, if they are uneven."""
        declared = tracks.take((tracks.scores > threshold) & ~np.isnan(tracks.states[X]))
        times = np.arange(self.info.shape[0], dtype=float) if steps is None else steps.cumsum()
        pieces = stitching.pieces_of(declared, period)
        return stitching.stitched(tracks, pieces, times, self.expected.psf_sigma, self.movers)

    def measured(self, declared: Declared, is_declared: Array, frames: Array) -> dict[str, Any]:
        """Return further columns for a filter's entries in these `frames`. Only the declared ones are measured."""
        cells, fluxes = self.measurer.photometry(declared)
        values = np.full((5, frames.size), np.nan)
        if self.measurer.is_image:
            rows, columns = self.coordinates.as_recorded(cells, declared.frames)
            values[:, is_declared] = columns, rows, fluxes, *self.coordinates.celestial(cells, declared.frames)
        seconds = np.full(frames.size, np.nan) if self.info.utc is None else self.info.utc[frames]
        utc = pd.to_datetime(np.round(1e3 * seconds), unit="ms", utc=True).as_unit("us")
        return dict(zip(("measured_x", "measured_y", "flux", "ra", "dec"), values, strict=True)) | {"utc": utc}

    def runs(self, declared: Declared) -> Array:
        """Return labels (n,) from 1 for the entries of a single-target filter: a new one after each gap or jump."""
        gaps = np.diff(declared.frames, prepend=-np.inf)
        jumps = np.abs(np.diff(declared.cells, prepend=declared.cells[:, :1])).max(axis=0)
        reach = _JUMP_PSF_SIGMAS * self.expected.psf_sigma + self.expected.speeds[1] * gaps.clip(max=_LONGEST_GAP)
        return np.cumsum((gaps > _LONGEST_GAP) | (jumps > reach))

    def vetted(self, declared: Declared, is_multi_track: bool) -> dict[int, Verdict]:
        """Return the verdict on each of a filter's tracks, by its label, if they are to be listed or set apart."""
        verdicts = {}
        for label in np.unique(declared.labels).tolist() if is_multi_track or self.is_star_field else ():
            track = declared.of(label)
            snrs = self.measurer.snrs(track)
            context = (self.coordinates, self.is_near_source, self.movers, self.expected.psf_sigma)
            verdicts[label] = Verdict(stacked_snr(snrs[0]), vetting.doubt(track, snrs, *context, is_multi_track))
        return verdicts

    def set_apart(self, verdicts: dict[int, Verdict]) -> list[int]:
        """Return the labels of the tracks that are taken out of the results: the residues of a star field."""
        kept = (None, vetting.STILL_ON_DETECTOR)
        return [label for label, one in verdicts.items() if self.is_star_field and one.doubt not in kept]

    def lost_movers(self, declared: list[Declared]) -> Iterator[str]:
        """Yield a warning for each bright mover that is faster than assumed, or that no filter holds."""
        expected, first_frame = self.expected, self.info.origin[0]
        return vetting.lost_movers(
            self.movers, declared, self.coordinates, expected.speeds, expected.psf_sigma, first_frame
        )
