"""The choice and the checking of frame times: from headers, from a variable beside the frames, or from a table."""

import posixpath
from pathlib import Path

import numpy as np

from tbdrun.arrays import Array
from tbdrun.errors import InputError
from tbdrun.parameters.spelling import suggestion
from tbdrun.recordings.formats.axes import is_time_name
from tbdrun.recordings.formats.dates import is_date, seconds_of_dates
from tbdrun.recordings.formats.header_times import HeaderTimes
from tbdrun.recordings.formats.stored import Stored, find_by_name, shape_text
from tbdrun.recordings.formats.time_tables import table_times
from tbdrun.scenario.recording import TABLE_ENDINGS, RecordingSpec

_GAP = 0.45  # of the median step: a step that differs by more is no jitter


class FrameTimes:
    """The times of a recording's frames. Frames are given by their `numbers` (frames,) in the order stored."""

    def __init__(self, source: Path, stored: Stored, spec: RecordingSpec, frame_count: int) -> None:
        self._source = source
        self._stored = stored
        self._spec = spec
        self._frame_count = frame_count

    def read(self, numbers: Array, first_frame: int, notes: list[str]) -> Array | None:
        """Return the times (frames,), or None if there are none. Messages number the frames from `first_frame`.

        Times that are missing or do not increase are an error if the user named them, and are otherwise dropped with
        a warning.
        """
        if self._spec.times == "none":
            return None
        found = self._find(numbers, notes)
        if found is None:
            notes += self._unused_label_notes(numbers, first_frame)
            return None
        origin, times = found
        fault = _find_fault(times, first_frame)
        if not fault:
            notes.append(f"Times come from {origin}.")
            return times
        can_sort = not _find_fault(np.sort(times), 0)
        if self._spec.times:
            remedy = " --order time sorts the frames by them." * can_sort
            raise InputError(f"{self._source}: the times from {origin} cannot be used: {fault}.{remedy}")
        remedy = "--order time sorts them" if can_sort else "check their order, or give --times"
        notes.append(
            f"Warning: the times from {origin} are not used: {fault}. Frames are taken as evenly timed; {remedy}."
        )
        return None

    def utc(self, numbers: Array) -> Array | None:
        """Return the middles (frames,) of the exposures in seconds since 1970, or None unless headers date them."""
        if not self._stored.frame_header or len(numbers) < 2:
            return None
        try:
            return self._header_times(numbers, []).utc()
        except InputError:  # the dates are ambiguous, and other times were named
            return None

    def sorted_numbers(self) -> Array:
        """Return the numbers (frames,) of all frames in order of time."""
        found = None if self._spec.times == "none" else self._find(np.arange(self._frame_count), [])
        if found is None or not np.isfinite(found[1]).all():
            raise InputError(f"{self._source}: --order time needs a time for every frame. Name them with --times.")
        return np.argsort(found[1], kind="stable")

    def _find(self, numbers: Array, notes: list[str]) -> tuple[str, Array] | None:
        """Return the origin and values (frames,) of the times that the user names, or else the file."""
        stored = self._stored
        if self._spec.times:
            return self._named(self._spec.times, numbers, notes)
        for variable in find_by_name(stored.siblings, stored.times_name) if stored.times_name else ():
            if not self._has_one_for_each_frame(variable):
                continue
            try:
                return _origin(variable), self._values(variable, notes)[numbers].astype(float)
            except InputError as error:  # the frames may be sound
                notes.append(f"Warning: frames are taken as evenly timed, since the times cannot be read. {error}")
        if stored.frame_header and len(numbers) > 1:
            return self._header_times(numbers, notes).best()
        return None

    def _named(self, name: str, numbers: Array, notes: list[str]) -> tuple[str, Array]:
        """Return the origin and values (frames,) of the times in the named CSV file, variable or header key."""
        source, stored = self._source, self._stored
        header = stored.frame_header(numbers[0]) if stored.frame_header else {}
        origin = name
        if name.lower().endswith(TABLE_ENDINGS):
            times = table_times(Path(name), stored.frame_names, self._spec.date_order, notes)
        elif variables := find_by_name(stored.siblings, name):
            if len(variables) > 1:
                raise InputError(
                    f"{source}: '{name}' could be {' or '.join(one.name for one in variables)}. Say which."
                )
            if variables[0].long_axes > 1:
                raise InputError(
                    f"{source}: '{name}' is {shape_text(variables[0].shape)}, not one time for each frame."
                )
            origin = _origin(variables[0])
            times = self._values(variables[0], notes)
        elif name.upper() in header:
            return self._header_times(numbers, notes).of_key(name.upper())
        else:
            known = [*(one.name for one in stored.siblings if one.long_axes == 1), *header]
            remedy = suggestion(name, known) if known else "give a CSV file with a time for each frame"
            raise InputError(
                f"{source}: has no variable, nor a header key for each frame, named '{name}'; {remedy:.300}"
            )
        if len(times) != self._frame_count or times.dtype.kind not in "iuf":
            raise InputError(
                f"{name}: should hold a time for each of the {self._frame_count} frames, and holds {len(times)}."
            )
        return origin, times[numbers].astype(float)

    def _header_times(self, numbers: Array, notes: list[str]) -> HeaderTimes:
        assert self._stored.frame_header
        headers = [self._stored.frame_header(number) for number in numbers]
        return HeaderTimes(self._source, headers, self._spec.date_order, notes)

    def _has_one_for_each_frame(self, variable: Stored) -> bool:
        return variable.long_axes == 1 and self._frame_count in variable.shape

    def _values(self, variable: Stored, notes: list[str]) -> Array:
        """Return a vector's numbers, or its dates in seconds."""
        texts = variable.read_texts() if variable.read_texts else []
        if any(map(is_date, texts)):
            return seconds_of_dates(self._source, texts, self._spec.date_order, notes)
        return variable.read_all().ravel()

    def _unused_label_notes(self, numbers: Array, first_frame: int) -> list[str]:
        """Return a warning if what seem to be the frames' times or numbers show a gap, a repeat or a step back."""
        for variable in self._stored.siblings:
            is_label = variable.labels_frames or is_time_name(posixpath.basename(variable.name).rpartition(".")[-1])
            if not is_label or not self._has_one_for_each_frame(variable) or len(numbers) < 3:
                continue
            try:
                values = self._values(variable, [])[numbers]
            except InputError:  # the labels are words
                continue
            if values.dtype.kind not in "iuf":
                continue
            known = np.flatnonzero(np.isfinite(values))
            steps = np.diff(values[known].astype(float)) / np.diff(known)
            if not steps.any():
                continue
            usual = np.median(steps)
            is_odd = (np.abs(steps - usual) > _GAP * usual) | (steps <= 0)
            if is_odd.any():
                sorting = " --order time" * bool((steps < 0).any())
                return [
                    f"Warning: '{variable.name}' does not rise evenly at frame {first_frame + known[1:][is_odd][0]}, "
                    f"but the frames are taken as evenly timed. To follow it, give --times '{variable.name}'{sorting}."
                ]
        return []


def _origin(variable: Stored) -> str:
    return f"{variable.name}, in {variable.unit}" if variable.unit else variable.name


def _find_fault(times: Array, first_frame: int) -> str | None:
    """Return why the times cannot be used, or None if they can."""
    if not np.isfinite(times).all():
        return f"frame {first_frame + np.isfinite(times).argmin()} has none"
    if (np.diff(times) <= 0).any():
        return f"frame {first_frame + 1 + (np.diff(times) <= 0).argmax()} is no later than the one before"
    return None
