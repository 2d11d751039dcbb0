"""Track stitching in an image: one label for the pieces of one object's track, as cloud or a star leaves them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tbdrun.arrays import VX, VY, Array, LabelledStates, X, Y
from tbdrun.recordings.cleaning.sky.field import Mover

_FITTED_FRAMES = 15  # on each side of a gap
_MOST_OVERLAP = 0.3  # of the shorter piece; two tracks side by side for longer are two objects
_ON_PATH_PSF_SIGMAS = 2.0
_BLENDED_PSF_SIGMAS = 3.0
_VELOCITY_TOLERANCE = 0.2  # cells a step, and as much again for each cell a step


class Piece(NamedTuple):
    """The declared entries of a track. Positions and velocities are x + j y, in cells and median steps."""

    labels: tuple[int, ...]
    frames: Array
    positions: Array
    velocities: Array

    def joined(self, other: "Piece") -> "Piece":
        frames, firsts = np.unique(np.r_[other.frames, self.frames], return_index=True)
        positions, velocities = np.hstack([other[2:], self[2:]])[:, firsts]
        return Piece(self.labels + other.labels, frames, positions, velocities)

    def lies_on(self, mover: Mover, psf_sigma: float) -> bool:
        """Return whether this is a track of a bright mover."""
        return bool(np.median(np.abs(self.positions - mover.path[self.frames])) < _ON_PATH_PSF_SIGMAS * psf_sigma)


def pieces_of(declared: LabelledStates, period: float) -> list[Piece]:
    """Return each label's entries, in the order in which the tracks begin."""
    states = np.nan_to_num(declared.states)
    positions, velocities = states[X] + 1j * states[Y], period * (states[VX] + 1j * states[VY])
    order = np.argsort(declared.labels, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(declared.labels[order])) + 1) if order.size else []
    pieces = [
        Piece((declared.labels[own[0]],), declared.frames[own], positions[own], velocities[own]) for own in groups
    ]
    return sorted(pieces, key=lambda piece: piece.frames[0])


def stitched(
    tracks: LabelledStates, pieces: list[Piece], times: Array, psf_sigma: float, movers: Sequence[Mover]
) -> LabelledStates:
    """Return the tracks with each object under its first label, and with its strongest entry in each frame."""
    is_blended = np.zeros(tracks.labels.size, bool)
    of_movers: list[int] = []
    for mover in movers:
        own = [piece for piece in pieces if piece.lies_on(mover, psf_sigma)]
        pieces = [piece for piece in pieces if not any(piece is one for one in own)]
        while len(own) > 1:
            own[:2] = [own[0].joined(own[1])]
        pieces += own
        for piece in own:
            of_movers += piece.labels
            is_blended |= np.isin(tracks.frames, piece.frames) & _is_beside(tracks, mover, psf_sigma)
    # What a bright mover's track leaves of it can lift a passing track over the threshold.
    tracks = tracks.take(np.flatnonzero(~is_blended | np.isin(tracks.labels, of_movers)))
    objects: list[Piece] = []
    for piece in sorted(pieces, key=lambda piece: piece.frames[0]):
        misfits = [_misfit(earlier, piece, times) for earlier in objects]
        if misfits and min(misfits) < psf_sigma:
            best = int(np.argmin(misfits))
            objects[best] = objects[best].joined(piece)
        else:
            objects.append(piece)
    labels = tracks.labels.copy()
    for one in (one for one in objects if len(one.labels) > 1):
        labels[np.isin(tracks.labels, one.labels)] = one.labels[0]
    order = np.argsort(-tracks.scores, kind="stable")
    _, strongest = np.unique([tracks.frames[order], labels[order]], axis=1, return_index=True)
    return tracks._replace(labels=labels).take(np.sort(order[strongest]))


def _is_beside(tracks: LabelledStates, mover: Mover, psf_sigma: float) -> Array:
    """Return whether each entry is too near a bright mover to be told from it, as (entries,)."""
    positions = tracks.states[X] + 1j * np.nan_to_num(tracks.states[Y])
    return np.asarray(np.abs(positions - mover.path[tracks.frames]) < _BLENDED_PSF_SIGMAS * psf_sigma)


def _misfit(earlier: Piece, later: Piece, times: Array) -> float:
    """Return the RMS distance of the ends of two pieces from one straight line, or infinity if they cannot be one."""
    overlap = np.count_nonzero(earlier.frames >= later.frames[0])
    shorter, longer = sorted((earlier, later), key=lambda piece: piece.frames.size)
    _, first, second = np.intersect1d(earlier.frames, later.frames, return_indices=True)
    if 2 * first.size > shorter.frames.size:  # one is a duplicate, if they are never resolved
        return float(np.median(np.abs(earlier.positions[first] - later.positions[second])) / _ON_PATH_PSF_SIGMAS)
    if overlap > _MOST_OVERLAP * shorter.frames.size or longer.frames.size < 3:
        return np.inf
    elapsed = times[later.frames[0]] - times[earlier.frames[-1]]
    step = later.positions[0] - earlier.positions[-1]
    velocity = earlier.velocities[-1] if longer is earlier else later.velocities[:_FITTED_FRAMES][-1]
    tolerance = _VELOCITY_TOLERANCE * (1 + abs(velocity))
    if abs(step - velocity * elapsed) > 5 + tolerance * abs(elapsed) / 2:
        return np.inf
    ends = times[np.r_[earlier.frames[-_FITTED_FRAMES:], later.frames[:_FITTED_FRAMES]]]
    positions = np.r_[earlier.positions[-_FITTED_FRAMES:], later.positions[:_FITTED_FRAMES]]
    slope, start = np.polyfit(ends - ends[0], positions, 1)
    if any(
        one.frames.size > 2 and abs(_own_velocity(one, one is earlier) - slope) > tolerance for one in (earlier, later)
    ):
        return np.inf
    distances = np.abs(positions - start - slope * (ends - ends[0]))
    return float(
        max(np.sqrt(np.mean(part**2)) for part in np.split(distances, [min(earlier.frames.size, _FITTED_FRAMES)]))
    )


def _own_velocity(piece: Piece, at_end: bool) -> complex:
    return complex(piece.velocities[-1] if at_end else piece.velocities[:_FITTED_FRAMES][-1])
