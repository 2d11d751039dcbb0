"""The recording that `track` follows, read and cleaned: in memory if it fits, and otherwise in chunks."""

import math
from pathlib import Path

from tbdrun.arrays import Array
from tbdrun.errors import InputError
from tbdrun.machine import process_limit, shared_limit
from tbdrun.planning.progress import Progress
from tbdrun.recordings.cleaning.chunks import ChunkPlan, clean_in_chunks, plan_chunks
from tbdrun.recordings.cleaning.pipeline import Cleaned, ExpectedFrames, StepObserver, clean
from tbdrun.recordings.cleaning.spool import Frames
from tbdrun.recordings.cleaning.windows import is_large
from tbdrun.recordings.formats.reading import Reader
from tbdrun.recordings.formats.stored import IN_PARTS, shape_text
from tbdrun.scenario.recording import RecordingSpec
from tbdrun.scenario.scenario import Scenario
from tbdrun.simulation.footprint import worker_bytes
from tbdrun.simulation.recorded import fit_sensor, open_for
from tbdrun.tracking.batches import with_whole_batches
from tbdrun.tracking.coordinates import stated_pointing
from tbdrun.workers.memory import workers_that_fit

_WORKING_COPIES = 4  # of the frames, in the cleaning steps that need most memory
_LEAN_COPIES = 2  # of large real images, in all but these steps
_COPYING_STEPS = {"analytic", "defects", "moving_scene"}
_LEAST_SPARE = 30e6  # within the error of the other figures
_LIBRARIES = 150e6  # those that draw pictures and write tables


class TrackInput:
    """A recording for `track`. The constructor reads all of it, so that faults show before the slow cleaning."""

    def __init__(self, scenario: Scenario, source: Path | Array) -> None:
        self._given = scenario
        self._source = source
        self._spec = scenario.recording or RecordingSpec()
        self._frames: list[Array] = []  # handed over to the cleaning, which may then let go of them
        with open_for(scenario, source) as reader:
            fitted = fit_sensor(scenario, reader)
            fitted = fitted.model_copy(update={"noise": fitted.truth().noise})
            self.scenario = with_whole_batches(fitted, reader.shape[0])
            self._chunks = self._plan(reader)
            if self._chunks:
                self.info = reader.read_info(self._chunks.length)
            else:
                self.info, *self._frames = reader.read_all()
        self.notes = list(self.info.notes)
        if self._chunks:
            self.notes.append(
                f"The frames are too many for memory. They are cleaned {self._chunks.length:,} at a time, "
                "and wait in a temporary file."
            )

    def clean(
        self, expected: ExpectedFrames, watch: StepObserver | None, intervals: Array | None, progress: Progress
    ) -> tuple[Frames, Cleaned]:
        """Return the cleaned frames and the cleaning's record. Call this once, as it overwrites the raw frames."""
        if self._chunks:
            with progress.stage("Cleaning", self._chunks.count) as tick:
                return clean_in_chunks(self._read, self._chunks, self._spec, expected, watch, intervals, tick)
        first_frame = self.info.origin[0]
        with progress.stage("Cleaning", 1 + len(self._spec.clean)) as tick:

            def show(step: str, frames: Array) -> None:
                if watch:
                    watch(step, frames)
                tick(1)

            stated = stated_pointing(self.info)
            cleaned = clean(self._frames.pop(), self._spec, expected, first_frame, show, intervals, True, stated)
        return cleaned.frames, cleaned

    def _read(self, numbers: Array) -> Array:
        with open_for(self._given, self._source) as reader:
            return reader.frames(numbers)

    def _plan(self, reader: Reader) -> ChunkPlan | None:
        """Return how to clean the recording in chunks, or None if it fits in memory."""
        count, *cells = reader.shape
        whole = self.scenario.model_copy(update={"frames": count})
        frame_kind = self.scenario.truth().noise.frame_kind
        stored_bytes = math.prod(reader.shape) * (8 if frame_kind == "complex" else 4)
        workers_that_fit([whole], 1, 1, on_disk=stored_bytes)

        limit = min(shared_limit(), process_limit())
        is_complex = frame_kind == "complex" or "analytic" in self._spec.clean or reader.is_known_complex()
        frame_bytes = math.prod(cells) * (8 if is_complex else 4)
        spare_frames = _spare_bytes(limit, worker_bytes(whole) - stored_bytes) / frame_bytes
        is_lean = frame_kind == "real" and is_large(cells) and _COPYING_STEPS.isdisjoint(self._spec.clean)
        at_once = int(spare_frames / (_LEAN_COPIES if is_lean else _WORKING_COPIES))
        if at_once >= count:
            workers_that_fit([whole], 1, 1)
            return None
        why = (
            f"{reader.source}: has {count:,} frames of {shape_text(cells)} cells in use, and the {limit / 1e9:,.1f} GB "
            f"of memory here is enough for {at_once:,} at once."
        )
        if not reader.reads_in_parts:
            raise InputError(f"{why} This kind of file can only be read whole. {IN_PARTS}")
        room = int(spare_frames / _WORKING_COPIES)  # beside a short chunk, the scratch frames count too
        return plan_chunks(self._spec, reader.shape, reader.origin[0], room, why)


def _spare_bytes(limit: float, filter_bytes: float) -> float:
    """Return the memory that is left for frames."""
    return max(limit - filter_bytes - _LIBRARIES, _LEAST_SPARE)
