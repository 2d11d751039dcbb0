"""Synthetic targets in random stretches of a recording, added before it is cleaned."""

import math
from dataclasses import replace

import numpy as np

from tbdrun.arrays import Array
from tbdrun.errors import InputError
from tbdrun.numerics.random import Random
from tbdrun.recordings.cleaning import scene_steps
from tbdrun.recordings.cleaning.pipeline import Wanted, make_stack, run_steps
from tbdrun.recordings.cleaning.pointing import measure_pointing
from tbdrun.recordings.cleaning.robust import median
from tbdrun.recordings.cleaning.shifts import shifted
from tbdrun.recordings.cleaning.stack import Stack
from tbdrun.recordings.formats.reading import Recording
from tbdrun.scenario.recording import RecordingSpec

_MOST_MEASURED_FRAMES = 200


class RecordedBackground:
    """A target's SNR is against one figure for the whole recording: the noise of its typical frame."""

    def __init__(self, recording: Recording, spec: RecordingSpec, wanted: Wanted, length: int) -> None:
        """`length` is the number of frames in a trial."""
        if length > len(recording.frames):
            raise InputError(
                f"{recording.source}: has {len(recording.frames)} frames in use, and a trial needs {length}. "
                "Lower `frames`, or use more of the recording."
            )
        self.cells = recording.frames.shape[1:]
        self.digest = recording.digest
        self.wanted = wanted
        self.length = length
        self.whole = make_stack(recording.frames, spec, wanted, recording.origin[0])
        if "analytic" in spec.clean[1:]:
            raise InputError("recording.clean: put `analytic` first, since a target is injected as an envelope.")
        if "analytic" in spec.clean and self.whole.is_signed:
            scene_steps.analytic(self.whole)
            self.whole.spec = spec.model_copy(update={"clean": spec.clean[1:]})
        if {"stars", "align"} & set(spec.clean) and len(self.cells) == 2 and self.whole.is_signed:
            self.whole.pointing = measure_pointing(self.whole)
        self.noise_rms = self._measure_noise()
        if not self.noise_rms > 0:
            raise InputError(f"{recording.source}: its frames do not differ, so an SNR has no meaning in it.")
        # Steps that cannot run are the user's to mend, and better said now than in a worker.
        self.is_scaled = run_steps(self._stretch(0), wanted).is_scaled

    def frames(self, signal: Array, random: Random) -> Array:
        """A random stretch with `signal` (frames, *the sensor's shape) injected, and then cleaned."""
        generator = random.generator
        stack = self._stretch(int(generator.integers(len(self.whole.frames) - self.length + 1)))
        frames = stack.frames[-self.length :]
        shape = signal.shape
        signal = signal.reshape(frames.shape) * np.float32(self.noise_rms / self.wanted.noise_rms)
        if stack.pointing is not None and "align" in stack.spec.clean:
            # The target moves with the stars, so that `align` puts it back where the truth says.
            moved = map(shifted, signal, stack.pointing[-self.length :])
            signal = np.nan_to_num(np.stack(list(moved)))
        if stack.is_envelope and self.wanted.looks > 1:
            # The same in the 2 x looks dimensions of all the looks: the noise is at a random angle to the signal.
            half = self.wanted.looks - 0.5
            along = 2 * generator.beta(half, half, frames.shape) - 1
            frames[:] = np.hypot(frames * along + signal, frames * np.sqrt(1 - along**2))
        elif stack.is_envelope:
            # The phase of the noise was lost in recording; any uniform one gives the right law.
            frames[:] = np.abs(frames * np.exp(2j * np.pi * generator.random(frames.shape)) + signal)
        elif stack.is_signed or self.wanted.holds == "complex":
            frames += signal
        else:
            frames += (signal.T * np.exp(2j * np.pi * generator.random(self.length))).T
        return run_steps(stack, self.wanted).frames[-self.length :].reshape(shape)

    def note(self, trials: int) -> str:
        separate = len(self.whole.frames) // self.length
        text = (
            f"The {trials:,} trials reuse {len(self.whole.frames):,} recorded frames, which hold {separate:,} "
            f"separate stretch{'es' * (separate > 1)} of {self.length}, so they are not independent. The intervals "
            "hold for this recording, and are too narrow for the sensor at large; pfa most of all. "
            f"SNR is against a noise of {self.noise_rms:.4g} in the recording's units."
        )
        if not self.is_scaled and abs(math.log(self.noise_rms / self.wanted.noise_rms)) > 0.2:
            text += (
                f" The filters expect {self.wanted.noise_rms:.4g}: set noise.law from `tbdrun fit`, or add "
                "scale_frames to recording.clean."
            )
        return text

    def _stretch(self, start: int) -> Stack:
        """A copy of one trial's frames, after the frames to learn from if those are named."""
        whole = self.whole
        chosen = np.arange(start, start + self.length)
        learn = slice(None)
        if whole.spec.learn_frames:
            chosen = np.r_[whole.learn, chosen]
            learn = slice(0, whole.learn.stop - whole.learn.start)
        pointing = None
        if whole.pointing is not None:
            pointing = whole.pointing[chosen] - np.median(whole.pointing[chosen], axis=0)
        return replace(whole, frames=whole.frames[chosen], learn=learn, pointing=pointing, notes=[])

    def _measure_noise(self) -> float:
        """From the differences of successive frames, in which the static scene cancels."""
        whole = self.whole
        if whole.is_envelope or len(whole.frames) == 1:
            return whole.typical_noise()
        firsts = range(0, len(whole.frames) - 1, 1 + len(whole.frames) // _MOST_MEASURED_FRAMES)
        steps = np.stack([whole.frames[first + 1] - whole.frames[first] for first in firsts])
        if not whole.is_signed:
            return whole.noise(steps) / math.sqrt(2)
        return median(np.array([whole.noise(step) for step in steps])) / math.sqrt(2)
