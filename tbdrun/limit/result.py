"""The detection limit of a scenario, as plain data."""

from pydantic import BaseModel, ConfigDict


class _Record(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False)


class LimitRow(_Record):
    """The highest Pd that a detector can have at this SNR and rate, from `trials` trials with a list of `paths`."""

    snr_db: float
    pfa: float
    pd: float
    pd_low: float
    pd_high: float
    paths: int
    trials: int


class LimitSnr(_Record):
    """The lowest SNR at which a detector can reach `pd` at this rate, or None if the search range does not hold it.

    `rise_db` is how far that SNR rose over the last tenfold of paths.
    """

    pfa: float
    pd: float
    snr_db: float | None = None
    snr_db_low: float | None = None
    snr_db_high: float | None = None
    rise_db: float | None = None


class DetectionLimit(_Record):
    """A curve in `rows`, and in `snrs` an entry for each rate and Pd level.

    `knows_age` says whether the frame's number tells the detector of the target's age, and `has_rebirths` whether a
    trial may hold one target after another.
    """

    rows: tuple[LimitRow, ...]
    snrs: tuple[LimitSnr, ...]
    paths: int
    knows_age: bool
    has_rebirths: bool

    @property
    def rise_db(self) -> float | None:
        """The most that any SNR rose over the last tenfold of paths."""
        return max((entry.rise_db for entry in self.snrs if entry.rise_db is not None), default=None)

    def at(self, pfa: float, pd: float) -> LimitSnr:
        """Return the entry for one of the rates and one of the levels that were asked for."""
        return {(entry.pfa, entry.pd): entry for entry in self.snrs}[pfa, pd]


def describe(limit: DetectionLimit, has_batch_filters: bool = False) -> str:
    """Return two sentences on what the limit assumes, and on how tight it is."""
    known = "the SNR, noise, motion and timing of births" if limit.knows_age else "the SNR, noise and motion"
    exception = "one path, or still holds an earlier target," if limit.has_rebirths else "this scenario's path"
    detector, ahead = ("causal detector", "looks ahead or ") if has_batch_filters else ("detector", "")
    assumes = (
        f"The limit is for a {detector} that knows {known}, on average over targets that start anywhere at up to "
        f"max_speed; only a filter that {ahead}favours {exception} can pass it."
    )
    tight = f"It is a genie-aided bound from {limit.paths:,} paths"
    if limit.rise_db is None:
        return f"{assumes} {tight}, so the best detector may do worse."
    if limit.rise_db < 0.1:
        return f"{assumes} {tight}, and moved by under 0.1 dB over the last tenfold of them."
    rise = f"rose by {limit.rise_db:.1f} dB over the last tenfold of them"
    return f"{assumes} {tight}, and {rise}, so the best detector may need more."
