"""From a filter's tracks to what an observer reports: stitched, measured and vetted."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tbdrun.arrays import Array, LabelledStates, X, zero_filled
from tbdrun.metrics.lives import decided_frames
from tbdrun.models.sensors import Sensor
from tbdrun.recordings.cleaning.masks import dilate
from tbdrun.recordings.cleaning.pipeline import Cleaned, ExpectedFrames
from tbdrun.recordings.cleaning.spool import Frames
from tbdrun.recordings.formats.reading import RecordingInfo
from tbdrun.scenario.scenario import Scenario
from tbdrun.simulation.stepping import FilterOutput
from tbdrun.tracking import stitching, vetting
from tbdrun.tracking.coordinates import Coordinates
from tbdrun.tracking.intervals import intervals_of
from tbdrun.tracking.measurement import Measurer, stacked_snr
from tbdrun.tracking.tables import Declared, Verdict, track_rows

_LONGEST_GAP = 5  # frames
_JUMP_PSF_SIGMAS = 4


class Report(NamedTuple):
    """One filter's results after vetting."""

    output: FilterOutput
    recorded: LabelledStates  # in the coordinates of the whole recording
    declared: Declared
    rows: pd.DataFrame
    set_apart: pd.DataFrame  # the rows that were taken out
    verdicts: dict[int, Verdict]


class Reporter:
    """The cleaned frames of a recording, and what the cleaning found in them."""

    def __init__(
        self,
        scenario: Scenario,
        frames: Frames,
        cleaned: Cleaned,
        coordinates: Coordinates,
        info: RecordingInfo,
        whole_sensor: Sensor,
    ) -> None:
        self.scenario = scenario
        self.whole_sensor = whole_sensor
        self.expected = ExpectedFrames.of(scenario)
        self.measurer = Measurer(frames, cleaned, self.expected, coordinates)
        lengths = [spec.batch_frames(len(frames)) for spec in scenario.filters.values()]
        # The last frame that each decision saw, as (filters, frames), if any filter looks ahead.
        self.decided = np.array([decided_frames(len(frames), batch) for batch in lengths]) if any(lengths) else None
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

    def report(self, label: str, output: FilterOutput, threshold: float, sensor: Sensor) -> Report:
        """Stitch, vet and measure a filter's tracks. Those of a user's filter are neither joined nor set apart."""
        spec = self.scenario.filters[label]
        found = output.labelled_states
        is_image = sensor.cells_are_position and not sensor.frame_geometry.wraps
        if spec.is_multi_track and is_image and not spec.is_users:
            found = self._stitched(found, threshold)
        is_declared = (found.scores > threshold) & ~np.isnan(found.states[X])
        cells = sensor.frame_geometry.wrapped(sensor.to_cells(zero_filled(found.states[:, is_declared])))
        declared = Declared(found.frames[is_declared], found.labels[is_declared], cells)
        recorded = found._replace(states=self.as_recorded(found.states, sensor, found.frames))
        rows = track_rows(label, recorded, self.info.origin[0], threshold, spec.bayesian)
        rows = rows.assign(**self._measured(declared, is_declared, found.frames))
        if self.info.times is not None:
            rows["time"] = self.info.times[found.frames]
        if self.decided is not None:
            own = self.decided[list(self.scenario.filters).index(label)]
            rows["decided_frame"] = self.info.origin[0] + own[found.frames]

        labels = found.labels.copy()
        if not spec.is_multi_track:
            labels[is_declared] = self._runs(declared)
        verdicts = self._vetted(declared._replace(labels=labels[is_declared]), spec.is_multi_track)
        is_kept = ~np.isin(labels, [] if spec.is_users else self._set_apart(verdicts))
        output = output.with_only(found.take(is_kept), found.frames[~is_kept])
        declared = declared.take(is_kept[is_declared])
        set_apart = rows.assign(label=labels)[~is_kept]
        return Report(output, recorded.take(is_kept), declared, rows[is_kept], set_apart, verdicts)

    def as_recorded(self, states: Array, sensor: Sensor, frames: Array | slice = slice(None)) -> Array:
        """Return the states (5, n), moved from the cleaned frames' coordinates to those of the whole recording."""
        if self.coordinates.is_identity:
            return states
        moved = zero_filled(states)
        self.whole_sensor.place(moved, self.coordinates.as_recorded(sensor.to_cells(moved), frames))
        return np.where(np.isnan(states), np.nan, moved)

    def _stitched(self, tracks: LabelledStates, threshold: float) -> LabelledStates:
        """Return the tracks with one label for each object."""
        steps = intervals_of(self.info.times)
        declared = tracks.take((tracks.scores > threshold) & ~np.isnan(tracks.states[X]))
        times = np.arange(self.info.shape[0], dtype=float) if steps is None else steps.cumsum()
        pieces = stitching.pieces_of(declared, self.scenario.period)
        return stitching.stitched(tracks, pieces, times, self.expected.psf_sigma, self.movers)

    def _measured(self, declared: Declared, is_declared: Array, frames: Array) -> dict[str, Any]:
        """Return further columns for a filter's entries in these `frames`. Only the declared ones are measured."""
        cells, fluxes = self.measurer.photometry(declared)
        values = np.full((5, frames.size), np.nan)
        if self.measurer.is_image:
            rows, columns = self.coordinates.as_recorded(cells, declared.frames)
            values[:, is_declared] = columns, rows, fluxes, *self.coordinates.celestial(cells, declared.frames)
        seconds = np.full(frames.size, np.nan) if self.info.utc is None else self.info.utc[frames]
        utc = pd.to_datetime(np.round(1e3 * seconds), unit="ms", utc=True).as_unit("us")
        return dict(zip(("measured_x", "measured_y", "flux", "ra", "dec"), values, strict=True)) | {"utc": utc}

    def _runs(self, declared: Declared) -> Array:
        """Return labels (n,) from 1 for the entries of a single-target filter: a new one after each gap or jump."""
        gaps = np.diff(declared.frames, prepend=-np.inf)
        jumps = np.abs(np.diff(declared.cells, prepend=declared.cells[:, :1])).max(axis=0)
        reach = _JUMP_PSF_SIGMAS * self.expected.psf_sigma + self.expected.speeds[1] * gaps.clip(max=_LONGEST_GAP)
        return np.cumsum((gaps > _LONGEST_GAP) | (jumps > reach))

    def _vetted(self, declared: Declared, is_multi_track: bool) -> dict[int, Verdict]:
        """Return the verdict on each of a filter's tracks, by its label, if they are to be listed or set apart."""
        verdicts = {}
        for label in np.unique(declared.labels).tolist() if is_multi_track or self.is_star_field else ():
            track = declared.of(label)
            snrs = self.measurer.snrs(track)
            context = (self.coordinates, self.is_near_source, self.movers, self.expected.psf_sigma)
            verdicts[label] = Verdict(stacked_snr(snrs[0]), vetting.doubt(track, snrs, *context))
        return verdicts

    def _set_apart(self, verdicts: dict[int, Verdict]) -> list[int]:
        """Return the labels of the tracks that are taken out of the results: the residues of a star field."""
        kept = (None, vetting.STILL_ON_DETECTOR)
        return [label for label, one in verdicts.items() if self.is_star_field and one.doubt not in kept]

    def lost_movers(self, declared: list[Declared]) -> Iterator[str]:
        """Yield a warning for each bright mover that is faster than assumed, or that no filter holds."""
        expected, first_frame = self.expected, self.info.origin[0]
        return vetting.lost_movers(
            self.movers, declared, self.coordinates, expected.speeds, expected.psf_sigma, first_frame
        )
