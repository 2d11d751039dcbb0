"""How a target moves from one frame to the next. Each motion is in the file named after its type."""

from tbdrun.models.motion.base import Motion, MotionSpec

__all__ = ["Motion", "build_motion"]


def build_motion(spec: MotionSpec, axes: int, period: float) -> Motion:
    motion: Motion = spec.part_class(spec, axes, period)
    return motion
