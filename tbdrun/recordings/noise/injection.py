"""Injection of synthetic targets into random chunks of a recording, before the chunks are cleaned."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from tbdrun.arrays import Array
from tbdrun.errors import InputError
from tbdrun.numerics.random import Random
from tbdrun.recordings.cleaning.calibration import Calibration
from tbdrun.recordings.cleaning.pipeline import ExpectedFrames, make_stack, run_steps
from tbdrun.recordings.cleaning.robust import median
from tbdrun.recordings.cleaning.sky.field import StarFieldSurvey
from tbdrun.recordings.cleaning.stack import Stack
from tbdrun.recordings.cleaning.steps.background import analytic_signal
from tbdrun.recordings.formats.reading import Recording
from tbdrun.scenario.recording import RecordingSpec

_MAX_MEASURED_FRAMES = 200


class RecordedBackground:
    """A recording that serves as the noise of simulated trials, each `length` frames long.

    A target's SNR is relative to a single noise RMS for the whole recording, that of its median frame.
    """

    def __init__(self, recording: Recording, spec: RecordingSpec, expected: ExpectedFrames, length: int) -> None:
        if length > len(recording.frames):
            raise InputError(
                f"{recording.source}: has {len(recording.frames)} frames in use, and a trial needs {length}. "
                "Lower `frames`, or use more of the recording."
            )
        self.cells = recording.frames.shape[1:]
        self.digest = recording.digest
        self.expected = expected
        self.length = length
        spec = spec.model_copy(update={"psf": "given"})  # which is that of the injected target
        self.whole = make_stack(recording.frames, spec, expected, recording.origin[0])
        if "analytic" in spec.clean[1:]:
            raise InputError("recording.clean: put `analytic` first, since a target is injected as an envelope.")
        if "analytic" in spec.clean and self.whole.is_signed:
            analytic_signal(self.whole)
            self.whole.spec = spec.model_copy(update={"clean": spec.clean[1:]})
        if {"stars", "align"} & set(spec.clean) and len(self.cells) == 2 and self.whole.is_signed:
            whole = self.whole
            whole.pointing = StarFieldSurvey(whole.frames, whole.times, whole.psf_sigma, whole.speeds[0], []).pointing()
        self.noise_rms = self._measure_noise()
        if not self.noise_rms > 0:
            raise InputError(f"{recording.source}: its frames do not differ, so an SNR has no meaning in it.")
        # This also reports a step that cannot run before any worker starts.
        self.is_scaled = run_steps(self._chunk(0), expected).is_scaled

    def frames(self, signal: Array, random: Random) -> Array:
        """Return a random chunk, cleaned after injecting `signal`. Both are (frames, *the sensor's shape)."""
        generator = random.generator
        stack = self._chunk(int(generator.integers(len(self.whole.frames) - self.length + 1)))
        frames = stack.frames[-self.length :]
        shape = signal.shape
        signal = signal.reshape(frames.shape) * np.float32(self.noise_rms / self.expected.noise_rms)
        if stack.pointing is not None and "align" in stack.spec.clean:
            # The target moves with the stars, so that `align` puts it back where the truth says.
            moved = map(stack.pointing.image_on_detector, signal, range(-self.length, 0))
            signal = np.nan_to_num(np.stack(list(moved)))
        if stack.is_envelope and np.iscomplexobj(signal):
            signal = np.abs(signal)
        if stack.is_envelope and self.expected.looks > 1:
            # In the 2 x looks real dimensions of all the looks, the noise is at a random angle to the signal.
            half = self.expected.looks - 0.5
            cosine = 2 * generator.beta(half, half, frames.shape) - 1
            frames[:] = np.hypot(frames * cosine + signal, frames * np.sqrt(1 - cosine**2))
        elif stack.is_envelope:
            # The phase of the noise was lost in recording; a uniform one gives the right distribution.
            frames[:] = np.abs(frames * np.exp(2j * np.pi * generator.random(frames.shape)) + signal)
        elif stack.is_signed or self.expected.kind == "complex":
            frames += signal
        else:
            frames += (signal.T * np.exp(2j * np.pi * generator.random(self.length))).T
        return run_steps(stack, self.expected).frames[-self.length :].reshape(shape)

    def note(self, trials: int) -> str:
        """Return a caveat that the trials reuse the recorded frames, and are not independent."""
        separate = len(self.whole.frames) // self.length
        text = (
            f"The {trials:,} trials reuse {len(self.whole.frames):,} recorded frames, which hold {separate:,} "
            f"separate chunk{'s' * (separate > 1)} of {self.length}, so they are not independent. The intervals "
            "hold for this recording, and are too narrow for the sensor at large; pfa most of all. "
            f"SNR is against a noise of {self.noise_rms:.4g} in the recording's units."
        )
        if not self.is_scaled and abs(math.log(self.noise_rms / self.expected.noise_rms)) > 0.2:
            text += (
                f" The filters expect {self.expected.noise_rms:.4g}: set noise.law from `tbdrun fit`, or add "
                "scale_frames to recording.clean."
            )
        return text

    def _chunk(self, start: int) -> Stack:
        """Return a copy of one trial's frames, preceded by the training frames if `learn_frames` names any."""
        whole = self.whole
        chosen = np.arange(start, start + self.length)
        training = slice(None)
        if whole.spec.learn_frames:
            chosen = np.r_[whole.training, chosen]
            training = slice(0, whole.training.stop - whole.training.start)
        pointing = whole.pointing and whole.pointing.take(chosen)
        fresh: dict[str, Any] = {"notes": [], "calibration": Calibration()}
        return replace(whole, frames=whole.frames[chosen], training=training, pointing=pointing, **fresh)

    def _measure_noise(self) -> float:
        """Return the noise RMS, if possible from differences of successive frames, in which static clutter cancels."""
        whole = self.whole
        if whole.is_envelope or len(whole.frames) == 1:
            return whole.median_noise()
        firsts = range(0, len(whole.frames) - 1, 1 + len(whole.frames) // _MAX_MEASURED_FRAMES)
        differences = np.stack([whole.frames[first + 1] - whole.frames[first] for first in firsts])
        if not whole.is_signed:
            return whole.noise(differences) / math.sqrt(2)
        return median(np.array([whole.noise(difference) for difference in differences])) / math.sqrt(2)
