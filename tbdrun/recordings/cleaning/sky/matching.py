"""Registration from the stars: matching each frame's catalogue to a reference, by a similarity transform.

A shift is found by a vote among the differences of the brightest stars' positions, with the rotation of the frame
before. Where that fails, as after a meridian flip, triangles of neighbouring stars are matched by their shapes. The
transform is then refined by robust least squares on all the stars.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from tbdrun.arrays import Array
from tbdrun.recordings.cleaning.sky.catalogue import Catalogue
from tbdrun.recordings.cleaning.sky.pointing import Pointing

MIN_STARS = 4  # with fewer, the frames could be registered on the target itself
_MIN_MATCHES = 3
_BRIGHTEST = 50
_TOLERANCE = 1.5  # cells
_MIN_FRACTION = 0.3  # of the brightest stars, that must match
_SURE_FRACTION = 0.6
_TRIANGLE_NEIGHBOURS = 5
_SHAPE_TOLERANCE = 0.03
_MOST_TRIED = 200  # matched triangles
_MAX_ZOOM = 1.5
_SIGNIFICANT = 2.5  # the ratio of a variance over the frames to that which the errors explain


class Match(NamedTuple):
    """A transform, z → factor z + shift with z from the frame's centre, and the pairs of stars that it joins."""

    factor: complex
    shift: complex
    stars: Array  # their positions in the reference
    seen: Array  # and in the frame
    weights: Array  # the inverse variances of their differences, on one axis
    fraction: float  # of the brightest stars that match


def measure_pointing(catalogues: Sequence[Catalogue], reference: Catalogue, first: int, steady: Pointing) -> Any:
    """Return the pointing against the `reference`, and whether each frame matched it (frames,).

    The frames are taken outward from number `first`, whose stars are at about the reference's positions.
    """
    centred = [one._replace(positions=one.positions - steady.centre) for one in (*catalogues, reference)]
    matches: dict[int, Match] = {}
    for numbers in (range(first, len(catalogues)), range(first - 1, -1, -1)):
        stars, factor, latest = centred[-1], 1 + 0j, first
        for number in numbers:
            found = _match(stars, centred[number], factor)
            if found is None and latest in matches:  # the stars may have drifted out of the reference
                before = matches[latest]
                nearer = centred[latest]._replace(positions=(centred[latest].positions - before.shift) / before.factor)
                found = _match(nearer, centred[number], factor)
                stars = nearer if found else stars
            if found:
                matches[number], factor, latest = found, found.factor, number
    is_matched = np.isin(np.arange(len(catalogues)), list(matches))
    if not matches:
        return steady, is_matched
    transforms = _simplest([matches[number] for number in sorted(matches)])
    factors, shifts = (_interpolated(values, is_matched, transforms[0]) for values in transforms)
    return replace(steady, factors=factors, shifts=shifts), is_matched


def kd_tree(positions: Array) -> Any:
    """Return a k-d tree of complex positions."""
    from scipy.spatial import KDTree  # slow to import

    return KDTree(points(positions))


def points(positions: Array) -> Array:
    """Return complex positions (...) as real pairs (..., 2)."""
    return np.stack([positions.real, positions.imag], axis=-1)


def _match(reference: Catalogue, catalogue: Catalogue, factor: complex) -> Match | None:
    """Return the best transform from the reference to the catalogue, or None if too few stars agree on one."""
    stars, seen = reference.positions[:_BRIGHTEST], catalogue.positions[:_BRIGHTEST]
    if min(stars.size, seen.size) < _MIN_MATCHES:
        return None
    differences = (seen[:, None] - factor * stars).ravel()
    votes = kd_tree(differences).query_ball_point(points(differences), _TOLERANCE, return_length=True)
    best = _refined(reference, catalogue, factor, differences[votes.argmax()])
    if best.fraction < _SURE_FRACTION:
        for guess in _from_triangles(stars, seen):
            other = _refined(reference, catalogue, *guess)
            # Any three stars fit some transform, so a new rotation needs more of them.
            if other.stars.size > _MIN_MATCHES + 1 and other.fraction > 1.2 * best.fraction:
                best = other
    return best if best.stars.size >= _MIN_MATCHES and best.fraction >= _MIN_FRACTION else None


def _from_triangles(stars: Array, seen: Array) -> Iterator[tuple[complex, complex]]:
    """Yield the transform, if there is one, that joins two triangles of one shape and the most other stars."""
    first, second = _triangles(stars), _triangles(seen)
    shapes = [(corners[2] - corners[0]) / (corners[1] - corners[0]) for corners in (first, second)]
    distances, nearest = kd_tree(shapes[0]).query(points(shapes[1]))
    first = first[:, nearest]
    factors = (second[1] - second[0]) / (first[1] - first[0])
    shifts = second.mean(axis=0) - factors * first.mean(axis=0)
    is_alike = (distances < _SHAPE_TOLERANCE) & (np.abs(np.log(np.abs(factors))) < math.log(_MAX_ZOOM))
    tried = np.flatnonzero(is_alike)[np.argsort(distances[is_alike])[:_MOST_TRIED]]
    if tried.size:
        errors, _ = kd_tree(seen).query(points(factors[tried, None] * stars + shifts[tried, None]))
        best = tried[np.sum(errors < 2 * _TOLERANCE, axis=1).argmax()]
        yield factors[best], shifts[best]


def _triangles(positions: Array) -> Array:
    """Return the corners (3, n) of the triangles among neighbours. The first two span the longest side."""
    count = min(_TRIANGLE_NEIGHBOURS, positions.size)
    _, groups = kd_tree(positions).query(points(positions), count)
    triples = np.unique(np.sort(groups[:, list(itertools.combinations(range(count), 3))].reshape(-1, 3)), axis=0)
    corners = positions[triples]
    opposite_sides = np.abs(np.roll(corners, 1, axis=1) - np.roll(corners, 2, axis=1))
    return np.take_along_axis(corners, np.argsort(opposite_sides), 1).T


def _refined(reference: Catalogue, catalogue: Catalogue, factor: complex, shift: complex) -> Match:
    """Return the transform after fits with Cauchy weights to the stars that it joins."""
    tree = kd_tree(reference.positions)
    for tolerance in (2 * _TOLERANCE, _TOLERANCE, _TOLERANCE, _TOLERANCE):
        distances, nearest = tree.query(points((catalogue.positions - shift) / factor), distance_upper_bound=tolerance)
        paired = np.flatnonzero(np.isfinite(distances))
        stars, seen = reference.positions[nearest[paired]], catalogue.positions[paired]
        variances = reference.errors[nearest[paired]] ** 2 + catalogue.errors[paired] ** 2
        if paired.size < _MIN_MATCHES:
            return Match(factor, shift, stars, seen, 1 / variances, 0.0)
        weights = 1 / (variances + np.median(distances[paired]) ** 2 / 4 + distances[paired] ** 2 / 4)
        if paired.size > MIN_STARS:
            offsets = stars - np.average(stars, weights=weights)
            factor = np.sum(weights * offsets.conj() * seen) / np.sum(weights * np.abs(offsets) ** 2)
        shift = np.average(seen - factor * stars, weights=weights)
    brightest = min(reference.positions.size, catalogue.positions.size, _BRIGHTEST)
    return Match(factor, shift, stars, seen, weights, np.count_nonzero(paired < _BRIGHTEST) / brightest)


def _simplest(matches: list[Match]) -> tuple[Array, Array]:
    """Return the factors and the shifts (n,), without a rotation or a shift that varies only by its error.

    Resampling a frame by such an error would blur it, and would shake a target's path.
    """
    factors = np.array([one.factor for one in matches])
    spreads = [np.abs(one.stars - np.average(one.stars, weights=one.weights)) ** 2 @ one.weights for one in matches]
    if not _varies(factors, np.array(spreads)):
        factors[:] = np.average(factors, weights=spreads)
    pairs = zip(matches, factors, strict=True)
    shifts = np.array([np.average(one.seen - factor * one.stars, weights=one.weights) for one, factor in pairs])
    if not (np.ptp(factors) or _varies(shifts, np.array([one.weights.sum() for one in matches]))):
        shifts[:] = shifts.mean()
    return factors, shifts


def _varies(values: Array, precisions: Array) -> bool:
    """Return whether complex values (n,) differ by more than errors with these inverse variances on each axis."""
    chi_squared = precisions @ np.abs(values - np.average(values, weights=precisions)) ** 2
    return bool(chi_squared > _SIGNIFICANT * 2 * max(values.size - 1, 1))


def _interpolated(values: Array, is_known: Array, factors: Array) -> Array:
    """Return the values of all frames from those of the known ones. Across a flip, a frame takes the nearer one."""
    known, numbers = np.flatnonzero(is_known), np.arange(is_known.size)
    nearest = np.rint(np.interp(numbers, known, np.arange(known.size))).astype(int)
    is_smooth = np.abs(np.interp(numbers, known, factors) - factors[nearest]) < 0.05
    return np.where(is_smooth, np.interp(numbers, known, values), values[nearest])
