"""The cleaning pipeline, which runs the steps of `recording.clean` in order.

Recorded values are first converted to amplitudes. After the last step they are converted to the kind and the units that
the scenario's noise distribution describes. `STEPS` maps each step's name in a scenario to its function.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from tbdrun.arrays import Array, X, Y
from tbdrun.errors import InputError
from tbdrun.models.noise import build_noise
from tbdrun.models.sensors import build_sensor
from tbdrun.numerics.threads import all_cores
from tbdrun.recordings.cleaning import drift
from tbdrun.recordings.cleaning.calibration import Calibration
from tbdrun.recordings.cleaning.distributions import median_power_ratio
from tbdrun.recordings.cleaning.sky.field import StarField
from tbdrun.recordings.cleaning.sky.pointing import Pointing
from tbdrun.recordings.cleaning.stack import MIN_PSF_SIGMA, Stack
from tbdrun.recordings.cleaning.steps import background, difference_imaging, low_rank, moving_camera, outliers, scaling
from tbdrun.scenario.recording import RecordingSpec, Step
from tbdrun.scenario.scenario import Scenario

FrameKind = Literal["real", "complex", "envelope", "power"]
StepObserver = Callable[[str, Array], None]  # called with a step's name and the frames after it

_NEED_POINTING = ("stars", "align")
_FEW_TRAINING_FRAMES = 20
_OWN_WIDTH = 6  # PSF sigmas: a target that travels less covers a cell in half of the frames


@dataclass(frozen=True)
class _CleaningStep:
    """A cleaning step's function, with the kinds of frame that it accepts and the other frames that it depends on."""

    run: Callable[[Stack], None]
    kinds: tuple[FrameKind, ...] = ("real",)
    is_trained: bool = False  # on `learn_frames`, so it is causal only if those lie in the past
    fewest_frames: int = 3  # to train on
    is_refinement: bool = False  # with fewer it is left out, if the frames are scaled without it
    needs_images: bool = False
    needs_all: bool = False  # it needs all frames at once, whatever `learn_frames` says
    needs_noise: bool = False  # it measures the noise of all frames, unless they are normalised already
    leaves_scaled: bool | None = None  # the value of `Stack.is_scaled` afterwards; None if it is unchanged
    keeps_flux: bool = True  # whether a target's flux can still be measured after it
    radius: int = 0  # the number of frames that it reads on each side of a frame


_ANY_KIND: tuple[FrameKind, ...] = ("real", "complex", "envelope")
_REFINEMENT: dict[str, Any] = {"is_trained": True, "is_refinement": True, "fewest_frames": 8}
STEPS: dict[Step, _CleaningStep] = {
    "analytic": _CleaningStep(background.analytic_signal, leaves_scaled=False),
    "level": _CleaningStep(background.subtract_frame_median, ("real", "complex")),
    "background": _CleaningStep(background.subtract_mesh_background),
    "haze": _CleaningStep(background.high_pass),
    "defects": _CleaningStep(outliers.mask_bad_pixels, is_trained=True),
    "detail": _CleaningStep(moving_camera.band_pass, leaves_scaled=False, keeps_flux=False),
    "moving_scene": _CleaningStep(
        moving_camera.subtract_registered_scene,
        needs_images=True,
        leaves_scaled=True,
        radius=moving_camera.MAX_LAG,
        keeps_flux=False,
    ),
    "stars": _CleaningStep(difference_imaging.subtract_stars, is_trained=True, needs_images=True, needs_all=True),
    "static": _CleaningStep(background.subtract_temporal_median, ("real", "complex"), is_trained=True),
    "flat": _CleaningStep(background.subtract_fixed_pattern, is_trained=True),
    "glows": _CleaningStep(low_rank.subtract_low_rank_background, **_REFINEMENT, needs_all=True),
    "mask_sources": _CleaningStep(background.mask_static_sources, _ANY_KIND, is_trained=True, needs_noise=True),
    "scale_frames": _CleaningStep(scaling.normalise_frames, _ANY_KIND, leaves_scaled=True),
    "scale_cells": _CleaningStep(
        scaling.normalise_cells, _ANY_KIND, is_trained=True, is_refinement=True, fewest_frames=5, leaves_scaled=True
    ),
    "mask_unsteady": _CleaningStep(scaling.mask_variable_sources, **_REFINEMENT, needs_noise=True),
    "spikes": _CleaningStep(outliers.mask_spikes, _ANY_KIND, radius=1),
    "align": _CleaningStep(difference_imaging.register_frames, needs_images=True, needs_all=True),
    "rims": _CleaningStep(difference_imaging.mask_psf_wings, needs_images=True, needs_all=True),
    "transients": _CleaningStep(outliers.mask_transients, radius=1),
    "scale_patches": _CleaningStep(scaling.normalise_matched_filter, leaves_scaled=True),
    "dim": _CleaningStep(outliers.attenuate_bright_sources, needs_noise=True),
    "clip": _CleaningStep(outliers.sigma_clip, _ANY_KIND, needs_noise=True),
}


@dataclass(frozen=True)
class ExpectedFrames:
    """The kind of frame, noise level and PSF width that the filters expect."""

    kind: FrameKind
    noise_rms: float = 1.0  # of the amplitude; applied only after a step that scales
    psf_sigma: float = 1.0  # in cells
    looks: int = 1
    speeds: tuple[float, float] = (0.0, 1.5)  # the least and the most that any assumes, in cells a frame on an axis

    @classmethod
    def of(cls, scenario: Scenario) -> "ExpectedFrames":
        """Return what a scenario's filters expect."""
        belief = scenario.truth()
        noise: Any = belief.noise
        distribution = build_noise(noise, (1, 1))
        # Steps estimate noise from its median, which is lower in heavy-tailed clutter and higher with several looks.
        power = distribution.power * median_power_ratio(noise)
        sensor: Any = belief.sensor
        psf_sigma = sensor.mean_sigma if sensor.is_tapered else float(np.mean(getattr(sensor, "blur", 1.0)))
        assumed = [scenario.belief(label) for label in scenario.filters]
        cells_per_speed = scenario.period * float(np.abs(build_sensor(sensor).jacobian[:, [X, Y]]).max())
        least, most = min(one.least_speed for one in assumed), max(one.max_speed for one in assumed)
        speeds = (cells_per_speed * least, cells_per_speed * most)
        return cls(noise.frame_kind, math.sqrt(power), psf_sigma, distribution.look_count, speeds)


@dataclass(frozen=True)
class Cleaned:
    """The cleaned frames (frames, *cells), with a record of what the steps did to them."""

    frames: Array
    is_scaled: bool  # the noise has been normalised to `ExpectedFrames.noise_rms`
    notes: tuple[str, ...]
    sources: Array  # (*cells): whether a cell holds a static source that was subtracted
    calibration: Calibration
    field: StarField | None = None
    pointing: Pointing | None = None  # from `frames` to the recording, if they were registered, whole or in parts
    psf_sigma: float | None = None  # of the stars, where it has replaced the scenario's

    @property
    def gains(self) -> Array | None:
        """A steady target's SNR in each frame (frames,) over the usual one, as an amplitude, if frames differ in it."""
        scales = self.calibration.frame_scales
        if self.field and np.ptp(self.field.sensitivities) and self.is_scaled:
            return np.asarray(np.clip(self.field.sensitivities, 0.01, 100))
        if not isinstance(scales, np.ndarray) or not (scales > 0).any():
            return None
        return np.asarray(np.clip(np.nan_to_num(np.nanmedian(scales) / scales, nan=0), 0.01, 100))


def _make_amplitudes(frames: Array, spec: RecordingSpec, kind: FrameKind) -> FrameKind:
    """Convert recorded values to signed, complex or envelope amplitudes in place, and return which kind they are."""
    if np.iscomplexobj(frames):
        if kind == "real":
            raise InputError(
                "The recording is complex, but the scenario's noise is real. Set noise.type (noise.law, for "
                "recorded noise) to rayleigh or exponential, which use the magnitude, or to complex_gaussian."
            )
        return "complex"
    if spec.decibels:
        frames /= 20
        np.power(10, frames, out=frames)
    if kind == "real" or "analytic" in spec.clean:
        if spec.dark:
            frames *= -1
        return "real"
    if kind == "complex":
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
            f"The recording has negative values, but the scenario's noise describes a frame's {kind}. For "
            "radio-frequency samples add `analytic` to recording.clean; for dB set recording.decibels; "
            "otherwise set noise.type to gaussian."
        )
    if kind == "power":
        np.sqrt(frames, out=frames)
    return "envelope"


def clean(
    frames: Array,
    spec: RecordingSpec,
    expected: ExpectedFrames,
    first_frame: int = 0,
    observer: StepObserver | None = None,
    intervals: Array | None = None,
    overwrite: bool = False,
    stated_pointing: Pointing | None = None,
) -> Cleaned:
    """Run the cleaning steps on `frames` (frames, *cells), or on a copy unless `overwrite` is set.

    `first_frame` is the number of `frames[0]` in the whole recording. `observer` is called with the amplitudes as
    recorded, and again after each step.
    """
    stack = make_stack(frames, spec, expected, first_frame, overwrite)
    stack.intervals = intervals
    stack.stated_pointing = stated_pointing
    with all_cores(frames[0].size):
        return run_steps(stack, expected, observer)


def make_stack(
    frames: Array, spec: RecordingSpec, expected: ExpectedFrames, first: int, overwrite: bool = False
) -> Stack:
    """Return the frames, whose numbers start at `first`, as amplitudes that are ready for the steps."""
    values = frames if overwrite else frames.copy()
    kind = _make_amplitudes(values, spec, expected.kind)
    training = training_slice(spec, first, len(frames))
    return Stack(
        values, spec, max(expected.psf_sigma, MIN_PSF_SIGMA), kind == "envelope", training, speeds=expected.speeds
    )


def run_steps(stack: Stack, expected: ExpectedFrames, observer: StepObserver | None = None) -> Cleaned:
    """Run the stack's steps in place, and return the frames in the expected kind and units.

    Of a chunk, `observer` sees only the core.
    """
    if observer:
        observer("as recorded", stack.frames[stack.core or ...])
    names = stack.spec.clean
    before = next((number for number, name in enumerate(names) if name in _NEED_POINTING), len(names))
    _run(names[:before], stack, observer)
    pointing = None
    if names[before:]:
        pointing = _run_on_star_field(names[before:], stack, observer)
    else:
        _note_few_frames(stack)

    frames = stack.frames
    if stack.is_scaled:
        frames *= expected.noise_rms
        stack.calibration.frame_scales = stack.calibration.frame_scales / expected.noise_rms
    if expected.kind == "real" and np.iscomplexobj(frames):
        raise InputError("recording.clean: `analytic` makes complex frames. Set noise.type to rayleigh.")
    if expected.kind in ("envelope", "power"):
        frames = np.abs(frames, out=None if np.iscomplexobj(frames) else frames)
    if expected.kind == "power":
        frames *= frames
    notes = (*stack.notes, *(text.format(count) for text, count in stack.counts.items()))
    return Cleaned(
        frames,
        stack.is_scaled,
        notes,
        stack.source_mask(),
        stack.calibration,
        stack.field,
        pointing if stack.is_registered else None,
        stack.measured_psf_sigma,
    )


def _run_on_star_field(names: Sequence[Step], stack: Stack, observer: StepObserver | None) -> Pointing:
    """Run the steps, in parts if the stars drift far. Return the pointing of the registered frames."""
    _check(names[0], stack)
    pointing = difference_imaging.star_field(stack).pointing
    parts = drift.parts_of(pointing)
    if len(parts) > 1 and stack.spec.learn_frames is None:
        stacks = [drift.part_of(stack, part) for part in parts]
        for number, part in enumerate(stacks):
            _run(names, part, None if number else observer)
        stack.notes.append(
            f"Warning: the stars drift across the frame, so it is cleaned in {len(parts)} parts. A track must be "
            "found anew in each, and a faint object may get a label in each or be lost."
        )
        _note_few_frames(stacks[0])
        return drift.rejoin(stack, stacks)
    if len(parts) > 1:
        stack.notes.append(
            "Warning: the stars drift across the frame, and only the sky of the median pointing is searched. "
            "Leave out recording.learn_frames."
        )
    _run(names, stack, observer)
    _note_few_frames(stack)
    return pointing


def _run(names: Sequence[Step], stack: Stack, observer: StepObserver | None) -> None:
    for name in names:
        if name == "static" and stack.is_envelope:
            stack.notes.append("`static` is left out: a scene cannot be subtracted from frames with no phase.")
            continue
        if STEPS[name].is_refinement and stack.training_count < STEPS[name].fewest_frames and stack.is_scaled:
            stack.left_out = (*stack.left_out, name)
            continue
        _check(name, stack)
        STEPS[name].run(stack)
        if not STEPS[name].keeps_flux:
            stack.calibration.frame_scales = math.nan
        if (leaves_scaled := STEPS[name].leaves_scaled) is not None:
            stack.is_scaled = leaves_scaled
        if stack.core is None and all(np.isnan(frame).all() for frame in stack.frames):  # a chunk may be all NaN
            raise no_cells_error(name)
        if observer:
            observer(name, stack.frames[stack.core or ...])


def _note_few_frames(stack: Stack) -> None:
    count = stack.training_count
    if stack.left_out:
        left_out = ", ".join(f"`{name}`" for name in stack.left_out)
        stack.notes.append(f"With only {count} frames to learn from, the cleaning leaves out {left_out}.")
    if count < _FEW_TRAINING_FRAMES and any(STEPS[name].is_trained for name in stack.spec.clean):
        slow = _OWN_WIDTH * stack.psf_sigma / (count - 1)
        stack.notes.append(
            f"Warning: the scene is learnt from {count} frames, so a {'faint ' * bool(stack.field)}target that is "
            f"slower than {slow:.2g} cells a frame may be removed with it."
        )


def no_cells_error(name: Step) -> InputError:
    """Return the error for a step that has masked every cell."""
    return InputError(
        f"recording.clean: no usable cell is left after `{name}`. Do the frames hold any noise, and "
        "differ from each other? If so, leave that step out."
    )


def training_slice(spec: RecordingSpec, first_frame: int, count: int) -> slice:
    """Return `recording.learn_frames` as a slice of the `count` frames in use, which start at `first_frame`."""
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
    """Raise an `InputError` if the step cannot run on these frames."""
    step = STEPS[name]
    kind = "real" if stack.is_signed else "envelope" if stack.is_envelope else "complex"
    if kind not in step.kinds:
        described = "envelopes or powers" if stack.is_envelope else kind
        usable = ", ".join(other for other, candidate in STEPS.items() if kind in candidate.kinds)
        raise InputError(f"recording.clean: `{name}` has no meaning for frames that are {described}. Use {usable}.")
    if step.needs_images and stack.frames.ndim != 3:
        raise InputError(f"recording.clean: `{name}` needs frames with just rows and columns. Leave it out.")
    if step.is_trained and (count := stack.training_count) < step.fewest_frames:
        raise InputError(
            f"recording.clean: `{name}` learns from at least {step.fewest_frames} frames, and has {count}. "
            "Give more frames, or leave that step out."
        )
