"""Run the named cleaning steps, and hand over frames in the form and units of the scenario's noise."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from tbdrun.arrays import Array
from tbdrun.errors import InputError
from tbdrun.models.belief import Belief
from tbdrun.models.noise import build_noise
from tbdrun.recordings.cleaning import camera_steps, glow_steps, outlier_steps, scale_steps, scene_steps, star_steps
from tbdrun.recordings.cleaning.laws import median_power
from tbdrun.recordings.cleaning.stack import Stack
from tbdrun.recordings.cleaning.threads import all_cores
from tbdrun.scenario.recording import RecordingSpec, Step

Holds = Literal["real", "complex", "envelope", "power"]
Watch = Callable[[str, Array], None]

_FEWEST_FRAMES = 5
_FEW_FRAMES = 20
_LEAST_BLUR = 0.6  # a sampled Gaussian that is narrower has the wrong area


@dataclass(frozen=True)
class _Step:
    run: Callable[[Stack], None]
    takes: tuple[Holds, ...] = ("real",)
    learns: bool = False  # from many frames, and so looks ahead unless `learn_frames` lie in the past
    needs_images: bool = False
    needs_all: bool = False  # frames at once, whatever `learn_frames` says
    needs_noise: bool = False  # that of the typical frame, unless the frames are scaled
    leaves_scaled: bool | None = None  # None if it leaves that as it was
    reach: int = 0  # the frames that it looks at to each side


_ANY: tuple[Holds, ...] = ("real", "complex", "envelope")
STEPS: dict[Step, _Step] = {
    "analytic": _Step(scene_steps.analytic, leaves_scaled=False),
    "level": _Step(scene_steps.level, ("real", "complex")),
    "background": _Step(scene_steps.background),
    "haze": _Step(scene_steps.haze),
    "defects": _Step(outlier_steps.defects, learns=True),
    "detail": _Step(camera_steps.detail, leaves_scaled=False),
    "moving_scene": _Step(
        camera_steps.moving_scene, needs_images=True, leaves_scaled=True, reach=camera_steps.SCENE_REACH
    ),
    "stars": _Step(star_steps.stars, learns=True, needs_images=True, needs_all=True),
    "static": _Step(scene_steps.static, ("real", "complex"), learns=True),
    "flat": _Step(scene_steps.flat, learns=True),
    "glows": _Step(glow_steps.glows, learns=True, needs_all=True),
    "mask_sources": _Step(scene_steps.mask_sources, _ANY, learns=True, needs_noise=True),
    "scale_frames": _Step(scale_steps.scale_frames, _ANY, leaves_scaled=True),
    "scale_cells": _Step(scale_steps.scale_cells, _ANY, learns=True, leaves_scaled=True),
    "mask_unsteady": _Step(scale_steps.mask_unsteady, learns=True, needs_noise=True),
    "spikes": _Step(outlier_steps.spikes),
    "align": _Step(star_steps.align, needs_images=True, needs_all=True),
    "rims": _Step(star_steps.rims, needs_images=True, needs_all=True),
    "transients": _Step(outlier_steps.transients, reach=1),
    "scale_patches": _Step(scale_steps.scale_patches, leaves_scaled=True),
    "dim": _Step(outlier_steps.dim, needs_noise=True),
    "clip": _Step(outlier_steps.clip, _ANY, needs_noise=True),
}


@dataclass(frozen=True)
class Wanted:
    """What the filters expect of a frame."""

    holds: Holds
    noise_rms: float = 1.0  # of the amplitude; applied only after a step that scales
    blur: float = 1.0  # of a target, in cells
    looks: int = 1

    @classmethod
    def of(cls, belief: Belief) -> "Wanted":
        noise: Any = belief.noise
        law = build_noise(noise, (1, 1))
        # Steps measure noise by its median, which is lower in spiky clutter and higher with several looks.
        power = law.power * median_power(noise)
        blur = float(np.mean(getattr(belief.sensor, "blur", 1.0)))
        return cls(noise.frame_kind, math.sqrt(power), blur, law.look_count)


@dataclass(frozen=True)
class Cleaned:
    frames: Array
    shifts: Array  # (frame, axis): add to a place in `frames` for the place as recorded
    is_scaled: bool  # to the wanted noise
    notes: tuple[str, ...]
    sources: Array  # whether a cell holds a static source that was subtracted


def _make_amplitudes(frames: Array, spec: RecordingSpec, holds: Holds) -> Holds:
    """Turn recorded frames into signed, complex or envelope amplitudes, in place, and say which of these they are."""
    if np.iscomplexobj(frames):
        if holds == "real":
            raise InputError(
                "The recording is complex, but the scenario's noise is real. Set noise.type (noise.law, for "
                "recorded noise) to rayleigh or exponential, which use the magnitude, or to complex_gaussian."
            )
        return "complex"
    if spec.decibels:
        frames /= 20
        np.power(10, frames, out=frames)
    if holds == "real" or "analytic" in spec.clean:
        if spec.dark:
            frames *= -1
        return "real"
    if holds == "complex":
        raise InputError(
            "The recording is real, but the scenario's noise is complex. Set noise.type to gaussian, "
            "rayleigh (envelopes) or exponential (powers)."
        )
    if spec.dark:
        raise InputError("recording.dark needs noise of type gaussian: an envelope or a power has no sign.")
    if spec.decibels:
        return "envelope"
    if (frames < 0).any():
        raise InputError(
            f"The recording has negative values, but the scenario's noise describes a frame's {holds}. For "
            "radio-frequency samples add `analytic` to recording.clean; for dB set recording.decibels; "
            "otherwise set noise.type to gaussian."
        )
    if holds == "power":
        np.sqrt(frames, out=frames)
    return "envelope"


def clean(
    frames: Array,
    spec: RecordingSpec,
    wanted: Wanted,
    first_frame: int = 0,
    watch: Watch | None = None,
    intervals: Array | None = None,
    overwrite: bool = False,
) -> Cleaned:
    """Clean a copy of `frames`, unless it may `overwrite` them.

    `watch` is shown the amplitudes as recorded, and after each step.
    """
    stack = make_stack(frames, spec, wanted, first_frame, overwrite)
    stack.intervals = intervals
    with all_cores(frames[0].size):
        return run_steps(stack, wanted, watch)


def make_stack(frames: Array, spec: RecordingSpec, wanted: Wanted, first_frame: int, overwrite: bool = False) -> Stack:
    values = frames if overwrite else frames.copy()
    form = _make_amplitudes(values, spec, wanted.holds)
    learn = learn_slice(spec, first_frame, len(frames))
    return Stack(values, spec, max(wanted.blur, _LEAST_BLUR), form == "envelope", learn)


def run_steps(stack: Stack, wanted: Wanted, watch: Watch | None = None) -> Cleaned:
    if watch:
        watch("as recorded", stack.frames)
    for name in stack.spec.clean:
        if name == "static" and stack.is_envelope:
            stack.notes.append("`static` is left out: a scene cannot be subtracted from frames with no phase.")
            continue
        _check(name, stack)
        STEPS[name].run(stack)
        if stack.own is None and all(np.isnan(frame).all() for frame in stack.frames):  # a stretch may be blank
            raise nothing_left(name)
        if watch:
            watch(name, stack.frames)

    learnt = len(stack.frames[stack.learn])
    if learnt < _FEW_FRAMES and any(STEPS[name].learns for name in stack.spec.clean):
        stack.notes.append(f"Warning: the scene is learnt from {learnt} frames; a slow target may go with it.")

    frames = stack.frames
    if stack.is_scaled:
        frames *= wanted.noise_rms
    if wanted.holds == "real" and np.iscomplexobj(frames):
        raise InputError("recording.clean: `analytic` makes complex frames. Set noise.type to rayleigh.")
    if wanted.holds in ("envelope", "power"):
        frames = np.abs(frames, out=None if np.iscomplexobj(frames) else frames)
    if wanted.holds == "power":
        frames *= frames
    shifts = np.zeros((len(frames), frames.ndim - 1)) if stack.shifts is None else stack.shifts
    notes = (*stack.notes, *(text.format(count) for text, count in stack.counts.items()))
    return Cleaned(frames, shifts, stack.is_scaled, notes, stack.source_cells())


def nothing_left(name: Step) -> InputError:
    return InputError(
        f"recording.clean: no usable cell is left after `{name}`. Do the frames hold any noise, and "
        "differ from each other? If so, leave that step out."
    )


def learn_slice(spec: RecordingSpec, first_frame: int, count: int) -> slice:
    if spec.learn_frames is None:
        return slice(None)
    first, last = spec.learn_frames
    if first < first_frame or last >= first_frame + count:
        raise InputError(
            f"recording.learn_frames is {first}:{last}, which lies outside the frames in use, "
            f"{first_frame}:{first_frame + count - 1}."
        )
    return slice(first - first_frame, last - first_frame + 1)


def _check(name: Step, stack: Stack) -> None:
    step = STEPS[name]
    form = "real" if stack.is_signed else "envelope" if stack.is_envelope else "complex"
    if form not in step.takes:
        held = "envelopes or powers" if stack.is_envelope else form
        usable = ", ".join(other for other, candidate in STEPS.items() if form in candidate.takes)
        raise InputError(f"recording.clean: `{name}` has no meaning for frames that are {held}. Use {usable}.")
    if step.needs_images and stack.frames.ndim != 3:
        raise InputError(f"recording.clean: `{name}` needs frames with just rows and columns. Leave it out.")
    if step.learns and (count := len(stack.frames[stack.learn])) < _FEWEST_FRAMES:
        raise InputError(
            f"recording.clean: `{name}` learns from at least {_FEWEST_FRAMES} frames, and has {count}. "
            "Give more frames, or leave that step out."
        )
