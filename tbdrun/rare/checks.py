"""Whether a weighted rate can be trusted. Each check gives its cause for doubt as a clause, or None."""

import math

import numpy as np
from scipy.special import softmax

from tbdrun.arrays import Array
from tbdrun.metrics.intervals import Ratio, Z
from tbdrun.rare.curve import Curve, Rate

FACTOR = 2.0  # within which each end of the interval has to lie of the rate
_SURE = 4.0  # standard errors at which a difference counts
_HEAVIEST_TAIL = 0.7  # Vehtari and others' limit
COUNTED_ALARMS = (20, 60, 200, 1000)  # where direct counts are compared
_FEW_STRAYS = 10
_MANY_STRAYS = 200


def too_wide(rate: Rate) -> str | None:
    if rate.value == 0:
        return "no weighted trial passed the threshold, so the scores have a ceiling or no decoy fools the filter"
    if rate.high > FACTOR * rate.value:
        return (
            f"the rate rests on only about {rate.effective:.0f} weighted trials, so the decoys do not fool the filter "
            "quite as noise does"
        )
    return None


def wrong_mean_weight(curve: Curve) -> str | None:
    """The weights have a mean of 1 if they are the true ratio."""
    means = curve.weights.mean(axis=1)
    if abs(means.mean() - 1) <= _SURE * means.std() / math.sqrt(means.size) + 1e-3:
        return None
    return f"the weights have a mean of {means.mean():.3g} and not 1, so the noise law's ratio is not that of its draws"


def heavy_tail(curve: Curve, threshold: float) -> str | None:
    shape = tail_shape(curve.terms(threshold))
    if shape <= _HEAVIEST_TAIL:
        return None
    return f"a few heavy weights rule the sum (Pareto k of {shape:.2f}), so the rate is likely to be higher"


def tail_shape(terms: Array) -> float:
    """The shape k of a generalised Pareto law fitted to the largest terms, by Zhang and Stephens (2009).

    The tail is no longer than the number of terms that carry the sum, as the far smaller ones say nothing of it.
    """
    terms = np.sort(terms[terms > 0])
    carrying = terms.sum() ** 2 / np.sum(terms**2) if terms.size else 0
    size = int(max(min(3 * math.sqrt(terms.size), carrying), 25))
    if terms.size <= size:
        return math.inf
    excess = terms[-size:] - terms[-size - 1]
    excess = excess[excess > 0]
    if excess.size < 5:  # equal terms
        return -math.inf
    count = 30 + int(math.sqrt(excess.size))
    steps = 1 - np.sqrt(count / (np.arange(count) + 0.5))
    slopes = 1 / excess[-1] + steps / (3 * excess[excess.size // 4])
    shapes = np.log1p(-slopes[:, None] * excess).mean(axis=1)
    likelihoods = excess.size * (np.log(-slopes / shapes) - shapes - 1)
    return float(np.log1p(-np.sum(softmax(likelihoods) * slopes) * excess).mean())


def disagrees_with_counts(curve: Curve, plain_scores: Array) -> str | None:
    """`plain_scores` is (trials, frames), from other trials of noise alone."""
    scores = np.fmax(plain_scores, -np.inf)
    highest = np.sort(scores.max(axis=1))[::-1]
    for threshold in highest[[count for count in COUNTED_ALARMS if count < highest.size]]:
        counted = Ratio()
        counted.add((scores > threshold).sum(axis=1), np.array(scores.shape[1]))
        value, low, high = map(float, counted.share())
        weighed = curve.rate(threshold)
        if value > 0 and (weighed.value == 0 or _apart(Rate(value, low, high, 0), weighed)):
            return f"where noise alone gives a rate of {value:.2g}, the weighted trials give {weighed.value:.2g}"
    return None


def _apart(first: Rate, second: Rate) -> bool:
    error = math.hypot(*(math.log(rate.high / rate.low) / (2 * Z) for rate in (first, second)))
    return abs(math.log(first.value / second.value)) > _SURE * error + 1e-3


def stray_alarms(curve: Curve, pfa: float) -> str | None:
    """Whether the filter is also fooled by something that no decoy imitates.

    Such alarms come as often with a decoy as without, so they are met only at rates that can be counted. What marks
    them is that they do not look like a decoy. With the right decoys their share of the alarms falls fast as the
    threshold rises. If it does not, they may be most of the wanted rate.
    """
    shares = stray_shares(curve)
    if shares is None:
        return None
    (rate, deepest), (_, shallow) = shares
    if rate < 3 * pfa or deepest < max(min(shallow / 2, 0.3), 0.03):
        return None
    return (
        f"{deepest:.0%} of the alarms at a rate of {rate:.1g} look like no decoy, so the filter is fooled by "
        "something that the weighted trials do not measure"
    )


def stray_shares(curve: Curve) -> list[tuple[float, float]] | None:
    """The rate and the share of it that looks like no decoy, where a few such alarms are met and where many are."""
    ratios = 1 / np.maximum(curve.weights, 1e-6)
    rises = ratios - np.pad(ratios, ((0, 0), (2, 0)), constant_values=1)[:, :-2]
    stray = np.ones(ratios.shape, bool)
    for values in (ratios, rises):
        stray &= values <= np.quantile(values, 0.9, axis=0, weights=curve.weights, method="inverted_cdf")
    highest = np.sort(np.where(stray, curve.scores, -np.inf).max(axis=1))[::-1]
    if highest.size <= _MANY_STRAYS or not np.isfinite(highest[_MANY_STRAYS]):
        return None
    shares = []
    for threshold in highest[[_FEW_STRAYS, _MANY_STRAYS]]:
        alarms = curve.weights * (curve.scores >= threshold)
        shares.append((float(alarms.mean()), float(alarms[stray].sum() / alarms.sum())))
    return shares
