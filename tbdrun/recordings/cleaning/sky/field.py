"""Everything that is measured of a star field before any step changes it."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tbdrun.arrays import Array
from tbdrun.numerics.threads import thread_map
from tbdrun.recordings.cleaning.photometry import Cutouts, matched_gain
from tbdrun.recordings.cleaning.robust import median
from tbdrun.recordings.cleaning.sky.catalogue import Catalogue, cell_noise, find_sources
from tbdrun.recordings.cleaning.sky.linking import Linker
from tbdrun.recordings.cleaning.sky.matching import MIN_STARS, measure_pointing
from tbdrun.recordings.cleaning.sky.pointing import Pointing

_COMPARISON_STARS = 30
_COMPARISON_SNR = 8.0
_WIDEST = 1.5  # PSF sigmas, of a faint mover
_WING_FACTOR = 1.25  # on the radius at which a Gaussian falls into the noise
_NOTABLE_TURN = 0.5  # cells at the frame's corner


class Mover(NamedTuple):
    """A bright object on a straight path among the stars."""

    path: Array  # (frames,): its positions on the sky
    velocity: complex  # in cells for each median step
    is_seen: Array  # (frames,)
    radius: float  # in cells, within which it stands above the noise


@dataclass(frozen=True)
class StarField:
    """The measurements of a star field."""

    pointing: Pointing
    noises: Array  # (frames,): the sigma of a cell
    sensitivities: Array  # (frames,): a star's SNR over that in the median frame, which cloud and seeing change
    widths: Array  # (frames,): the stars' PSF sigma, or NaN where too few are bright
    movers: list[Mover]


class StarFieldSurvey:
    """A measurement of the frames (frames, rows, columns) at `times`, which are in median steps from the first."""

    def __init__(self, frames: Array, times: Array, psf_sigma: float, min_speed: float, notes: list[str]) -> None:
        self.frames = frames
        self.times = times
        self.psf_sigma = psf_sigma
        self.min_speed = min_speed
        self.notes = notes
        self.catalogues = thread_map(lambda frame: find_sources(frame, psf_sigma), frames)

    def pointing(self, stated: Pointing | None = None) -> Pointing:
        """Return the pointing from the stars or, if most frames do not match, the one that their headers state."""
        steady = Pointing.steady(self.frames.shape)
        counts = [one.positions.size for one in self.catalogues]
        # A good frame, but not the best: that may owe its count to a fault.
        first = int(np.argsort(counts, kind="stable")[3 * len(counts) // 4])
        fault = "There are too few stars to measure the pointing"
        if counts[first] >= MIN_STARS:
            fault = "The stars of most frames do not match"
            pointing, is_matched = measure_pointing(self.catalogues, self.catalogues[first], first, steady)
            # One frame also shows what moves, and its positions are noisy.
            stars, _ = self._linker(pointing).stars_and_slow_movers(self.min_speed)
            pointing, is_matched = measure_pointing(self.catalogues, stars, first, steady)
            if 2 * is_matched.sum() > np.count_nonzero(np.array(counts) >= MIN_STARS) and is_matched.sum() > 1:
                return self._described(pointing.take(np.arange(len(counts))), int(np.sum(~is_matched)))
        self.notes.append(f"{fault}; it is taken {'from the WCS' if stated else 'as steady'}.")
        return stated or steady

    def field(self, pointing: Pointing) -> StarField:
        """Return the transparency and the bright movers at this pointing."""
        noises = np.array(thread_map(cell_noise, self.frames))
        widths = np.array([one.star_width for one in self.catalogues])
        if not any(one.positions.size for one in self.catalogues):
            return StarField(pointing, noises, np.ones(len(noises)), widths, [])
        linker = self._linker(pointing)
        stars, slow = linker.stars_and_slow_movers(self.min_speed)
        movers = []
        fast = linker.fast_movers()
        for paths in (linker.unblended(slow, fast), fast):
            for path, velocity, sightings in zip(paths.at(self.times), paths.velocities, paths.sightings, strict=True):
                seen = linker.sources.take(sightings[sightings >= 0])
                # The middle of a dust grain's shadow shows as such a source, and moves among the stars.
                if np.median(seen.snrs) < _COMPARISON_SNR and median(seen.widths) > _WIDEST * self.psf_sigma:
                    continue
                peak = seen.snrs.max() / matched_gain(self.psf_sigma)
                radius = 1 + _WING_FACTOR * self.psf_sigma * math.sqrt(2 * math.log(max(2 * peak, 2)))
                movers.append(Mover(path, complex(velocity), sightings >= 0, radius))
        return StarField(pointing, noises, self._sensitivities(stars, pointing, noises), widths, movers)

    def _linker(self, pointing: Pointing) -> Linker:
        return Linker(self.catalogues, pointing, self.times, self.psf_sigma)

    def _sensitivities(self, stars: Catalogue, pointing: Pointing, noises: Array) -> Array:
        """Return `StarField.sensitivities`, by forced photometry of the brightest stars that are not saturated."""
        stars = stars.take((stars.snrs > _COMPARISON_SNR) & ~np.isnan(stars.widths)).take(slice(_COMPARISON_STARS))
        if stars.positions.size < MIN_STARS:
            return np.ones(len(noises))

        def relative_snr(number: int) -> float:
            positions = pointing.on_detector(stars.positions, number)
            peaks = Cutouts(self.frames[number], positions, self.psf_sigma).forced(positions)
            return median(peaks / stars.snrs) / float(noises[number])

        found = np.array(thread_map(relative_snr, range(len(noises))))
        return np.asarray(np.nan_to_num(found / median(found[found > 0.2 * np.nanmax(found)]), nan=1))

    def _described(self, pointing: Pointing, unmatched: int) -> Pointing:
        """Return the pointing, after noting what a user would not expect of it."""
        if unmatched:
            self.notes.append(f"The stars of {unmatched} frames do not match; their pointing is interpolated.")
        if np.abs(pointing.factors - 1).max() * abs(pointing.centre) > _NOTABLE_TURN:
            degrees = np.abs(np.angle(pointing.factors, deg=True)).max()
            zoom = np.abs(np.abs(pointing.factors) - 1).max()
            self.notes.append(f"The field turns by up to {degrees:.3g} degrees, and its scale changes by {zoom:.2%}.")
        return pointing
