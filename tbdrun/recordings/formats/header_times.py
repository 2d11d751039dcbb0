"""Mid-exposure times from the FITS header of each frame."""

import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from tbdrun.arrays import Array
from tbdrun.recordings.formats.dates import SECONDS_PER_DAY, is_clock, past_midnight, seconds_of_dates
from tbdrun.recordings.formats.stored import Header
from tbdrun.scenario.recording import DateOrder

_CLOCK_KEYS = (
    *("TIME-OBS", "UT", "UTC", "TIME_OBS", "TIME-BEG", "UT-OBS", "UTC-OBS", "UTSTART", "UT-START", "UT_START"),
    *("UTCSTART", "UTC-STRT", "UT-STR", "UTIME", "UT-TIME", "UTTIME", "STARTIME", "TIMEOBS", "OBSTIME", "TIME"),
)
_START_KEYS = (
    *("DATE-OBS", "MJD-OBS", "DATE-BEG", "MJD-BEG", "JD", "MJD", "JD-OBS"),
    *("DATE_OBS", "DATEOBS", "MJD_OBS", "MJDOBS", "OBSMJD", "OBSJD", "JD_UTC"),
)
_BARYCENTRIC_KEYS = ("BJD_TDB", "BJD", "HJD")
_MJD_OFFSET, _MJD_OF_1970 = 2_400_000.5, 40_587
# The keys in order of preference, each with the share of the exposure that lies between its time and the middle.
_KEYS = {
    **dict.fromkeys(("DATE-AVG", "MJD-AVG"), 0.0),
    **dict.fromkeys(_START_KEYS, 0.5),
    **dict.fromkeys(("DATE-END", "MJD-END"), -0.5),
    **dict.fromkeys(_BARYCENTRIC_KEYS, 0.0),
    **dict.fromkeys(_CLOCK_KEYS, 0.5),
}
_EXPOSURE_KEYS = ("EXPTIME", "EXPOSURE", "XPOSURE", "EXP_TIME")
_STANDARD_OLD_DATE = re.compile(r"\d\d/(0\d|1[012])/\d\d(?!\d)")  # DD/MM/YY, which FITS prescribed until 1999
_SHORT_STEP = 20  # seconds; in a longer step, one more or less does not matter
_DOUBLE_ROUNDING = 1e-4  # seconds, of a Julian date


class HeaderTimes:
    """The times in the headers of successive frames."""

    def __init__(self, source: Path, headers: Sequence[Header], order: DateOrder | None, notes: list[str]) -> None:
        self._source = source
        self._headers = headers
        self._order = order
        self._notes = notes
        self._best_key: str | None = None
        exposures = (_number(next((header[key] for key in _EXPOSURE_KEYS if key in header), 0)) for header in headers)
        self._exposures = np.nan_to_num(list(exposures))

    def best(self) -> tuple[str, Array] | None:
        """Return the origin and the seconds (frames,) of the best key, which may be faulty, or else None."""
        present = [key for key in _KEYS if any(key in header for header in self._headers)]
        stamps = {key: self._stamps(key) for key in present}
        middles = {key: self._middles(key, stamps[key]) for key in present if np.isfinite(stamps[key]).any()}
        if not middles:
            if present:
                example = next(header[present[0]] for header in self._headers if present[0] in header)
                self._notes.append(
                    f"Warning: {present[0]} holds {example!r:.40}, which cannot be read as a time. Frames are taken "
                    "as evenly timed; give --times."
                )
            return None
        # A clock alone loses the days between frames, so it does not overrule dates that are merely out of order.
        dated = [key for key in middles if key not in _CLOCK_KEYS and np.ptp(stamps[key]) > 0]
        rising = [key for key in dated or middles if (np.diff(middles[key]) > 0).all()]
        if not rising:
            key = next(iter(dated or middles))
        else:
            first = rising[0]
            key = next((other for other in rising if self._refines(stamps[other], other, stamps[first], first)), first)
            if _is_date_key(key) and _may_be_rounded(stamps[key], key):
                self._notes.append(f"Warning: {key} is in whole seconds. If the steps are even, give --times none.")
        unread = [other for other in present if _is_date_key(other) and other not in middles]
        if key in _CLOCK_KEYS and unread:
            self._notes.append(f"Warning: {unread[0]} cannot be read, so the frames are taken as of one session.")
        self._best_key = key
        return f"{key}, in seconds from the first frame", middles[key]

    def utc(self) -> Array | None:
        """Return the middles (frames,) of the exposures in seconds since 1970, or None if the best key is no date."""
        key = self.best() and self._best_key
        if not key or key in (*_CLOCK_KEYS, *_BARYCENTRIC_KEYS):
            return None
        seconds = self._stamps(key) + _KEYS[key] * self._exposures
        if not (np.diff(seconds) > 0).all():
            return None
        if "JD" in key:
            is_modified = seconds[0] < _MJD_OFFSET * SECONDS_PER_DAY
            seconds -= SECONDS_PER_DAY * (_MJD_OF_1970 + _MJD_OFFSET * (not is_modified))
        scale = str(self._headers[0].get("TIMESYS", "UTC")).strip().lower()
        if scale not in ("tai", "tt", "tdb"):
            return np.asarray(seconds) if scale.startswith(("ut", "gmt")) else None
        from astropy.time import Time

        return np.asarray(Time(_MJD_OF_1970, seconds / SECONDS_PER_DAY, format="mjd", scale=scale).utc.unix)

    def of_key(self, key: str) -> tuple[str, Array]:
        """Return the origin and the times (frames,) of a key: its own numbers, or its dates in seconds."""
        values = [header.get(key) for header in self._headers]
        numbers = np.array([_number(value) for value in values])
        if _is_date_key(key) or not np.isfinite(numbers).any():
            return key, self._middles(key, self._stamps(key))
        if "JD" in key and np.ptp(self._exposures) > 0 and _KEYS.get(key):
            return f"{key}, at the middle of each exposure", numbers + _KEYS[key] * self._exposures / SECONDS_PER_DAY
        return key, numbers

    def _middles(self, key: str, stamps: Array) -> Array:
        """Return the middles (frames,) of the exposures, in seconds from the first that is known."""
        middles = stamps + _KEYS.get(key, 0) * self._exposures
        return np.asarray(middles - middles[np.isfinite(middles).argmax()])

    def _stamps(self, key: str) -> Array:
        """Return the times (frames,) that a key holds in seconds, with NaN for those that cannot be read."""
        if "JD" in key:
            return np.array([SECONDS_PER_DAY * _number(header.get(key)) for header in self._headers])
        texts = [str(header.get(key)) for header in self._headers]
        is_standard = all(map(_STANDARD_OLD_DATE.match, texts))
        order = self._order or ("day_first" if is_standard else None)
        seconds = seconds_of_dates(f"{self._source}, {key}", texts, order, self._notes)
        if not _is_date_key(key) or any(":" in text for text in texts):
            return seconds
        seconds = seconds + self._clock(key)
        return past_midnight(seconds) if len(set(texts)) == 1 else seconds  # some keep the date of the evening

    def _clock(self, date_key: str) -> Array:
        """Return the seconds since midnight (frames,) from the card that goes with a date, or zeros if none does."""
        for key in ("TIME-END", "UTEND", "UT-END") if date_key == "DATE-END" else _CLOCK_KEYS:
            values = [header.get(key) for header in self._headers]
            if any(is_clock(str(value)) for value in values):
                return np.concatenate([seconds_of_dates(key, [str(value)], None, []) for value in values])
            hours = np.array([_number(value) for value in values])
            if key.startswith("UT") and ((hours >= 0) & (hours <= 24)).all():
                return np.asarray(3600 * hours)
        return np.zeros(len(self._headers))

    def _refines(self, fine: Array, fine_key: str, coarse: Array, coarse_key: str) -> bool:
        """Return whether one key gives the same times as another, with digits that the other has lost."""
        fine_step = _resolution(fine, fine_key) + _DOUBLE_ROUNDING
        coarse_step = _resolution(coarse, coarse_key)
        disagreement = np.ptp(self._middles(fine_key, fine) - self._middles(coarse_key, coarse))
        return bool(1.5 * fine_step < disagreement <= coarse_step + fine_step)


def _is_date_key(key: str) -> bool:
    return key.startswith("DATE") and key in _KEYS


def _may_be_rounded(seconds: Array, key: str) -> bool:
    """Return whether short steps differ only as an even clock's would if it were cut to whole seconds."""
    steps = np.diff(seconds)
    return bool(_resolution(seconds, key) == np.ptp(steps) == 1 and steps.min() < _SHORT_STEP)


def _resolution(seconds: Array, key: str) -> float:
    """Return the last place, in seconds, to which a key's times are written, or 0 if it is finer than rounding."""
    places = [SECONDS_PER_DAY / 10**digits for digits in range(8)] if "JD" in key else [86_400, 60, 1, 0.1, 0.01]
    elapsed = seconds - seconds[0]
    fits = (place for place in places if np.abs(elapsed - place * np.round(elapsed / place)).max() < _DOUBLE_ROUNDING)
    return next(fits, 0)


def _number(value: Any) -> float:
    """Return a card's number, which may be written as text, or NaN."""
    try:
        return float(value)
    except (TypeError, ValueError):
        return math.nan
