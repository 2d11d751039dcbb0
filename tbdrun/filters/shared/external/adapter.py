"""The filter that stands for a program."""

import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from tbdrun.arrays import Array
from tbdrun.errors import ProgramError
from tbdrun.filters.base import Estimate
from tbdrun.filters.shared.batch import BatchFilter
from tbdrun.filters.shared.external import protocol
from tbdrun.filters.shared.external.process import Child, shared_child
from tbdrun.filters.shared.external.section import ExternalSpec
from tbdrun.filters.shared.several import Track
from tbdrun.models.model import Model

_FRAME, _LABEL = map(protocol.FIELDS.index, ("frame", "label"))
_ESTIMATE = slice(protocol.FIELDS.index("score"), None)
_TRACK = list(map(protocol.FIELDS.index, Track._fields[1:]))


class ExternalFilter(BatchFilter):
    """A filter in another process. Its keys say whether it has one track or several, and whether it takes batches."""

    _section: Any = ExternalSpec
    takes_uneven_times = False  # unless in batches

    def __init__(self, parameters: Any, model: Model) -> None:
        super().__init__(parameters, model)
        self._model_text = protocol.model_text(model, parameters.parameters, bool(parameters.batch))
        self._own_child: Child | None = None
        self._is_live = False

    def keep_own_child(self) -> None:
        """Share no process with other filters, whose trials could otherwise come between this one's frames."""
        self._is_live = True

    def start(self) -> None:
        spec = self.parameters
        if self._is_live and (self._own_child is None or self._own_child.is_closed):
            self._own_child = Child(spec.launch)
            weakref.finalize(self, self._own_child.close)
        self._child = self._own_child or shared_child(spec.launch)
        self._done = 0
        with self._watching("before its first frame"):
            self._child.forget_printed()
            if self._child.model_text != self._model_text:
                protocol.send_model(self._child, self._model_text, spec.timeout)
                self._child.model_text = self._model_text
            protocol.start_trial(self._child, int(self.random.generator.integers(2**32)), spec.timeout)

    def run(self, frames: Array) -> tuple[Array, Array]:
        estimates, seconds = [], []
        times = self.model.period * (self._done + np.arange(len(frames), dtype=float))
        for number in range(len(frames)):
            with self._watching(f"in frame {self._done}"):
                own = slice(number, number + 1)
                rows, spent = protocol.exchange(self._child, frames[own], times[own], self.parameters.timeout)
                is_multi_track = self.parameters.is_multi_track
                estimates.append(self._strongest(_tracks(rows, 1)[0], "") if is_multi_track else _estimate(rows))
            seconds.append(spent)
            self._done += 1
        return self._finish(np.array(estimates).reshape(-1, len(Estimate._fields)).T.copy()), np.array(seconds)

    def search(self, frames: Array, times: Array) -> list[list[Track]]:
        with self._watching(f"in frames {self._done} to {self._done + len(frames) - 1}"):
            rows, self._seconds = protocol.exchange(self._child, frames, times, self.parameters.timeout)
            self._done += len(frames)
            return _tracks(rows, len(frames))

    def run_batch(self, frames: Array, times: Array, gains: Array) -> tuple[Array, Array]:
        estimates, _ = super().run_batch(frames, times, gains)
        return estimates, np.full(len(frames), self._seconds / len(frames))

    @contextmanager
    def _watching(self, where: str) -> Iterator[None]:
        """End the program if the block fails or is interrupted, as the exchange is then out of step."""
        if self._child.is_closed:
            raise ProgramError(f"{where}: the program has ended")
        try:
            yield
        except ProgramError as error:
            words = self._child.last_words()
            self._child.close(0)
            raise ProgramError(f"{where}: {error}." + f" It last printed:\n{words}" * bool(words)) from None
        except BaseException:
            self._child.close(0)
            raise


def _estimate(rows: Array) -> Array:
    if len(rows) != 1:
        raise ProgramError(f"it answered with {len(rows)} estimates. Give one, or set `tracks: several`")
    return np.asarray(rows[0, _ESTIMATE])


def _tracks(rows: Array, count: int) -> list[list[Track]]:
    """Return the tracks in each of `count` frames."""
    found: list[dict[float, Track]] = [{} for _ in range(count)]
    for frame, label, values in zip(
        rows[:, _FRAME].tolist(), rows[:, _LABEL].tolist(), rows[:, _TRACK].tolist(), strict=True
    ):
        if not (frame.is_integer() and 0 <= frame < count):
            raise ProgramError(f"a track's `frame` should count from 0 to {count - 1} in its batch, and is {frame:g}")
        if not (label.is_integer() and abs(label) < 2**53) or label in found[int(frame)]:
            raise ProgramError(
                f"each track of a frame should have a whole number of its own as its label, not {label:g}"
            )
        found[int(frame)][label] = Track(int(label), *values)
    return [list(tracks.values()) for tracks in found]
