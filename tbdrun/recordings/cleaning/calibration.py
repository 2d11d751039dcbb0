"""The way back from cleaned values to the recording's own units, for photometry."""

from dataclasses import dataclass, field, replace

import numpy as np

from tbdrun.arrays import Array


@dataclass
class Calibration:
    """What the steps have divided real frames by, and the values that they have dimmed or clipped."""

    frame_scales: Array | float = 1.0  # (frames,), and NaN after a step that has no inverse
    detector_scales: Array | None = None  # (*cells), from before any registration
    sky_scales: Array | None = None  # (*cells), from after it
    # By frame: flat indices, and the factors that undo `dim` or `clip` there.
    limited: dict[int, list[tuple[Array, Array]]] = field(default_factory=dict)

    def of_frames(self, core: slice) -> "Calibration":
        """Return the calibration of a run of the frames, numbered from 0."""
        scales = self.frame_scales[core] if isinstance(self.frame_scales, np.ndarray) else self.frame_scales
        limited = {number - core.start: own for number, own in self.limited.items() if core.start <= number < core.stop}
        return replace(self, frame_scales=np.full(core.stop - core.start, scales), limited=limited)

    @staticmethod
    def joined(runs: list["Calibration"]) -> "Calibration":
        """Return the calibration of successive runs, whose cells have been scaled alike."""
        starts = np.cumsum([0, *(np.size(run.frame_scales) for run in runs)]).tolist()
        pairs = zip(starts, runs, strict=False)
        limited = {start + number: own for start, run in pairs for number, own in run.limited.items()}
        return replace(runs[0], frame_scales=np.hstack([run.frame_scales for run in runs]), limited=limited)

    def divide_cells(self, scales: Array, is_registered: bool) -> None:
        """Record that every frame has been divided by `scales` (*cells)."""
        name = "sky_scales" if is_registered else "detector_scales"
        setattr(self, name, scales if getattr(self, name) is None else scales * getattr(self, name))

    def limit(self, number: int, cells: Array, factors: Array) -> None:
        """Record that these cells of a frame have been divided by `factors`."""
        self.limited.setdefault(number, []).append((cells, factors))

    def unlimited(self, frame: Array, number: int) -> Array:
        """Return a cleaned frame as it would be without `dim` and `clip`."""
        frame = frame.copy() if number in self.limited else frame
        for cells, factors in self.limited.get(number, ()):
            frame.flat[cells] *= factors
        return frame

    def scales(self, number: int, on_sky: Array, on_detector: Array) -> Array:
        """Return the recording's units (n,) in one cleaned unit, at positions that are given both ways as (axes, n)."""
        of_frame = self.frame_scales[number] if isinstance(self.frame_scales, np.ndarray) else self.frame_scales
        scales = np.full(on_sky.shape[1], float(of_frame))
        for by_cell, positions in ((self.sky_scales, on_sky), (self.detector_scales, on_detector)):
            if by_cell is not None:
                scales *= by_cell.take(
                    np.ravel_multi_index(tuple(np.rint(positions).astype(int)), by_cell.shape, "clip")
                )
        return scales
