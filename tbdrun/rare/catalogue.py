"""The decoys on offer: each way of fooling a filter, at a ladder of strengths."""

import math
from typing import Any, NamedTuple

import numpy as np

from tbdrun.errors import InputError
from tbdrun.filters.base import ScanFilter
from tbdrun.models.model import Model
from tbdrun.models.noise import Noise
from tbdrun.models.sensors import build_sensor
from tbdrun.models.window import Window
from tbdrun.rare.decoys import Appearance, Chase, Decoy, Gait, Shape
from tbdrun.rare.evidence import Gauge, Scale
from tbdrun.rare.trials import decoy_model, decoy_noise
from tbdrun.scenario.scenario import Scenario
from tbdrun.simulation.trial import blame

BRIGHT = 1
DARK = -1
_MOST_NATS = 70  # of evidence in one frame
_MOST_PLACES = 30_000  # a finer grid than whole cells is used only up to this
_CHASES = (Gait.FLASH, Gait.CHASING)
_NEAR = 0.4  # cells from a forecast that has a spread of its own
_FAR = 1.5  # and from a bare estimate


class Family(NamedTuple):
    """Decoys that differ only in strength. `fine` ones also sit between the centres of cells."""

    shape: Shape
    sign: int
    gait: Gait
    fine: bool = False
    steady: bool = False
    spins: bool = False
    lead: float = 0.0  # if not 0, they differ only in their flare, and before it have this times the assumed amplitude
    reach: float = 0.0  # if not 0, they chase for all of their life but the first frame of a flash


def _families(shape: Shape, signs: tuple[int, ...], *gaits: Gait, **options: Any) -> list[Family]:
    return [Family(shape, sign, gait, **options) for sign in signs for gait in gaits]


_FAMILIES = [
    *_families(Shape.TARGET, (BRIGHT,), Gait.FLASH, Gait.STRAIGHT, Gait.BENDING, Gait.WANDERING, fine=True),
    # A Bayes filter that lets a target die cannot pile up odds, so its highest come from one frame of a held track.
    *(Family(Shape.TARGET, BRIGHT, Gait.STRAIGHT, fine=True, lead=lead) for lead in (1.0, 1.3, 1.6)),
    *_families(Shape.TARGET, (BRIGHT, DARK), Gait.FLASH, Gait.STILL, Gait.WANDERING),
    *_families(Shape.TARGET, (DARK,), Gait.STRAIGHT, fine=True),
    *_families(Shape.CELL, (BRIGHT, DARK), Gait.FLASH, Gait.STILL),
    *_families(Shape.CELL, (BRIGHT,), Gait.STRAIGHT, Gait.LOOSE),
    *_families(Shape.BLOCK, (BRIGHT, DARK), Gait.FLASH, Gait.STILL),
    *_families(Shape.FRAME, (BRIGHT, DARK), Gait.FLASH, Gait.STILL),
    *_families(Shape.TARGET_GAIN, (BRIGHT,), Gait.FLASH, Gait.STRAIGHT, Gait.WANDERING, fine=True),
    *_families(Shape.CELL_GAIN, (BRIGHT, DARK), Gait.FLASH, Gait.STILL),
    *_families(Shape.CELL_GAIN, (BRIGHT,), Gait.STRAIGHT, Gait.LOOSE),
    *_families(Shape.FRAME_GAIN, (BRIGHT, DARK), Gait.FLASH, Gait.STILL),
    *_families(Shape.SMALL_RING, (BRIGHT,), Gait.FLASH, Gait.STRAIGHT, Gait.LOOSE),
    *_families(Shape.LARGE_RING, (BRIGHT,), Gait.FLASH, Gait.STRAIGHT, Gait.LOOSE),
    *_families(Shape.SMALL_RING, (BRIGHT,), Gait.LOOSE, steady=True),
    *_families(Shape.LARGE_RING, (BRIGHT,), Gait.STRAIGHT, Gait.LOOSE, steady=True),
    *_families(Shape.TARGET_RING, (BRIGHT,), Gait.FLASH, Gait.STRAIGHT, Gait.LOOSE),
    *_families(Shape.TARGET, (BRIGHT,), *_CHASES, fine=True, reach=_NEAR),
    *_families(Shape.TARGET, (BRIGHT,), *_CHASES, fine=True, reach=_NEAR, lead=1.0),
    *_families(Shape.TARGET, (BRIGHT,), Gait.FLASH, fine=True, reach=_NEAR, lead=1.3),
    *_families(Shape.TARGET, (BRIGHT,), Gait.FLASH, reach=_FAR),
    *_families(Shape.TARGET_RING, (BRIGHT,), *_CHASES, reach=_NEAR),
    *_families(Shape.MATCHED_HIT, (BRIGHT,), *_CHASES, reach=_NEAR),
    *_families(Shape.SMALL_RING, (BRIGHT,), Gait.FLASH, reach=_NEAR),
    *_families(Shape.LARGE_RING, (BRIGHT,), Gait.FLASH, reach=_NEAR),
]
_CENTRES = {  # of the shapes that are something bright in quiet noise
    Shape.SMALL_RING: Shape.CELL,
    Shape.LARGE_RING: Shape.CELL,
    Shape.TARGET_RING: Shape.TARGET,
    Shape.MATCHED_HIT: Shape.TARGET,
}


class UnweighableError(InputError):
    """The noise has no true likelihood ratio. The message says why, as a clause."""


def catalogue(scenario: Scenario, label: str, pfa: float) -> dict[Family, list[Decoy]]:
    """Each family that the noise law can weigh, with decoys from faint to strong."""
    with blame("Building the sensor and the noise"):
        model = decoy_model(scenario, label)
        gauge = Gauge(decoy_noise(scenario, model.sensor.shape), model.sensor)
    # A decoy has to outweigh the rate, and the number of places in which noise could have done the same.
    needed = math.log(math.prod(model.sensor.shape) / pfa)
    scales = _scales(gauge)
    found: dict[Family, list[Decoy]] = {}
    # Such a filter keeps every place in mind, and is far slower when it is run a frame at a time.
    is_scan = issubclass(scenario.filters[label].part_class, ScanFilter)
    for family in _families_for(gauge.noise):
        if family.reach and (is_scan or scenario.frames == 1):
            continue
        scale = scales.get((family.shape, family.sign))
        if scale and not _repeats_target(family, model):
            decoys = (_flares if family.lead else _ladder)(family, scale, model, needed, scenario.frames)
            if decoys and decoys not in found.values():
                found[family] = decoys
    return found


def _families_for(noise: Noise) -> list[Family]:
    """In complex frames a filter may look for a target of any phase, and a CFAR detector does."""
    if noise.frame_kind != "complex" or noise.parameters.plugin:
        return _FAMILIES
    targets = [family for family in _FAMILIES if (family.shape, family.sign) == (Shape.TARGET, BRIGHT) and family.fine]
    return [
        *(family._replace(spins=family.shape in (Shape.SMALL_RING, Shape.LARGE_RING)) for family in _FAMILIES),
        *(family._replace(spins=True) for family in targets),
    ]


def fault_of_noise(scenario: Scenario) -> str | None:
    """Why the scenario's noise cannot be weighed, as a clause."""
    with blame("Building the sensor and the noise"):
        sensor = build_sensor(scenario.sensor)
        gauge = Gauge(decoy_noise(scenario, sensor.shape), sensor)
    try:
        _scales(gauge)
    except UnweighableError as error:
        return str(error)
    return None


def _scales(gauge: Gauge) -> dict[tuple[Shape, int], Scale]:
    own_law = bool(gauge.noise.parameters.plugin)
    scales = {}
    for shape, sign in dict.fromkeys((family.shape, family.sign) for family in _FAMILIES):
        is_signal = shape in (Shape.TARGET, Shape.CELL, Shape.BLOCK, Shape.FRAME)
        if shape in _CENTRES or (is_signal and sign == DARK and not gauge.noise.has_phase):
            continue
        try:
            scale = gauge.scale(shape, sign, _MOST_NATS)
            if scale and own_law and not all(gauge.is_true(shape, scale.strength(nats)) for nats in (0.5, 2, 6)):
                raise UnweighableError("the noise law's log_ratio is not the ratio of the frames that it draws")
        except Exception as error:
            if not own_law:
                raise
            if sign == DARK:  # a user's law need not take a signal below zero
                continue
            if isinstance(error, UnweighableError):
                raise
            raise UnweighableError(f"the noise law raised {type(error).__name__} ({error}) on a decoy") from error
        if scale:
            scales[shape, sign] = scale
    if (Shape.CELL, BRIGHT) not in scales:
        raise UnweighableError("the noise law's log_ratio does not rise with the signal")
    if own_law and not gauge.is_independent():
        raise UnweighableError("the noise law's cells or frames depend on each other, which its log_ratio cannot tell")
    for shape, centre in _CENTRES.items():
        if (centre, BRIGHT) in scales and gauge.can_weigh(shape):
            scales[shape, BRIGHT] = scales[centre, BRIGHT]
    return scales


def _repeats_target(family: Family, model: Model) -> bool:
    """Where the response is one cell, a family of cells would be the family of targets over again."""
    values = Window(model.sensor, None).template(1).values
    if values.size > 1 or values.item() < 0:
        return False
    is_cell = family.shape is Shape.CELL and family.gait is not Gait.LOOSE
    return is_cell or family.shape in (Shape.TARGET_GAIN, Shape.TARGET_RING)


def _ladder(family: Family, scale: Scale, model: Model, needed: float, frames: int) -> list[Decoy]:
    is_flash = family.gait is Gait.FLASH and not family.reach
    if is_flash:
        # One step is 0.7 standard deviations of a matched filter's output.
        steps = (np.arange(1.5, math.sqrt(needed) + 2, 0.5) ** 2).tolist()
    elif family.steady:
        steps = (np.arange(2.4, 6.3, 0.35) ** 2 / 2).tolist()
    elif frames > 1:
        count = math.ceil(math.log(min(1.2 * frames, 2000)) / math.log(1.55))
        steps = (0.6 * needed / 1.55 ** np.arange(count + 1)[::-1]).tolist()
    else:
        return []
    rungs = {scale.strength(nats): nats for nats in steps}
    if family.shape is Shape.TARGET and family.sign == BRIGHT:
        # In spiky clutter, only the very amplitude that a filter assumes fools it.
        nearest = min(rungs, key=lambda strength: abs(math.log(strength / model.amplitude)))
        if 0.75 < nearest / model.amplitude < 1.33:
            rungs = {float(f"{model.amplitude:.6g}") if key == nearest else key: nats for key, nats in rungs.items()}
    points = _points(family, model)
    lives = {strength: 1 if is_flash else min(needed / nats, frames) for strength, nats in rungs.items()}
    return [
        _decoy(family, Appearance(family.shape, strength, points, family.steady, family.spins), round(life, 1))
        for strength, life in lives.items()
    ]


def _flares(family: Family, scale: Scale, model: Model, needed: float, frames: int) -> list[Decoy]:
    amplitude = float(f"{family.lead * model.amplitude:.6g}")
    lead = Appearance(family.shape, amplitude, _points(family, model), spins=family.spins)
    nats = float(np.interp(lead.strength, scale.strengths, scale.nats))
    life = round(min(math.log(10 * math.prod(model.sensor.shape)) / nats, frames), 1)
    flares = [scale.strength(root**2) for root in np.arange(1.5, math.sqrt(needed) + 0.5, 0.4)]
    return [
        _decoy(family, lead, max(life, 0.5), lead._replace(strength=flare))
        for flare in dict.fromkeys(flares)
        if flare > lead.strength and frames > 1
    ]


def _decoy(family: Family, appearance: Appearance, life: float, flare: Appearance | None = None) -> Decoy:
    if not family.reach:
        return Decoy(appearance, family.gait, life, flare)
    own_life = 1 if family.gait is Gait.FLASH else 0
    # A chase that outlasts its need has passed the threshold on the way, unless that takes its flare.
    frames = life / 2 if flare else 1.2 * life
    return Decoy(appearance, family.gait, own_life, flare, Chase(round(max(frames - own_life, 1.2), 1), family.reach))


def _points(family: Family, model: Model) -> int:
    """The fewest places a cell that leave no target unlike all decoys, within what can be afforded."""
    sensor = model.sensor
    if not family.fine or sensor.whole_cells:
        return 1
    axes = [axis for axis, size in enumerate(sensor.shape) if size > 1]
    cells = np.meshgrid(*(np.arange(-8, 9) if size > 1 else np.zeros(1) for size in sensor.shape), indexing="ij")
    centred = sensor.response(*cells)
    most = 2 if family.spins or family.reach or family.gait in (Gait.BENDING, Gait.WANDERING) else 3
    places = _MOST_PLACES / 4 if family.gait is Gait.BENDING else _MOST_PLACES  # which costs four times as much
    for points in range(1, most):
        aside = sensor.response(*(along - (axis in axes) * 0.5 / points for axis, along in enumerate(cells)))
        alike = np.sum(centred * aside) ** 2 > 0.97 * np.sum(centred**2) * np.sum(aside**2)
        if alike or math.prod(sensor.shape) * (points + 1) ** len(axes) > places:
            return points
    return most
