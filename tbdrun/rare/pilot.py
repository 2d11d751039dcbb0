"""Choosing the decoys for one filter and rate.

Scouting tries each family alone. Weighed by its own ratio, a family finds only the part of the rate that it imitates,
so the families that find the most are the ones that matter. Tuning then runs the best decoys together, and moves
their shares to where the variance is least. No figure is ever taken from these trials.
"""

import math
from collections.abc import Generator, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from tbdrun.arrays import Array
from tbdrun.rare.catalogue import Family
from tbdrun.rare.curve import Curve
from tbdrun.rare.decoys import Decoy, Mixture
from tbdrun.rare.trials import Stage, Weighted

PLAIN_SHARE = 0.1  # of trials without a decoy, which holds every weight under 10
_SCOUTS = (2, 5, 18)  # trials of each decoy that is left, in each round
_FAMILIES_KEPT = 14  # after the first round
_DECOYS_KEPT = 42  # after the second
_TUNED = 12  # decoys that are run together
_RETUNED = 6  # the most that are left after the first round
_TUNING_TRIALS = (400, 600, 1000, 2000)  # in each round
_ENOUGH_TO_TUNE = 10  # effective trials
_USEFUL = 0.02  # the part of the rates that a decoy has to explain
_DROPPING = 0.05  # the growth in variance that dropping a decoy is worth, since each costs time
_FOUND = 3.0  # the log ratio from which a scout is taken to have caused its alarm
_LEAST_SHARE = 0.02
_FEWEST_DECOYS = 3


class Request(NamedTuple):
    """The first `trials` of a stage are needed."""

    stage: Stage
    trials: int


class Choice(NamedTuple):
    mixture: Mixture
    trials: int  # that it took


Result = TypeVar("Result")
Asking = Generator[list[Request], list[Weighted], Result]


def ladder(pfa: float) -> list[float]:
    """The wanted rate, and others on the way up to those that can be counted."""
    count = max(math.ceil(math.log10(1e-4 / pfa) / 1.5), 0)
    return [float(rate) for rate in np.geomspace(pfa, max(pfa, 1e-4), count + 1)]


def choose_decoys(families: dict[Family, list[Decoy]], pfa: float) -> Asking[Choice]:
    rates = ladder(pfa)
    first, second, third = _SCOUTS
    scouts = Scouts(families, rates)
    decoys = [decoy for ladder_of_family in families.values() for decoy in ladder_of_family]
    yield from scouts.send("scout-1", decoys, first)
    decoys = [decoy for family in scouts.best_families(_FAMILIES_KEPT) for decoy in families[family]]
    yield from scouts.send("scout-2", decoys, second)
    decoys = scouts.best_decoys(_DECOYS_KEPT)
    yield from scouts.send("scout-3", decoys, third)
    mixture, tuned = yield from _tune(scouts.best_decoys(_TUNED), rates)
    return Choice(mixture, scouts.sent + tuned)


def _tune(decoys: Sequence[Decoy], rates: Sequence[float]) -> Asking[Choice]:
    """Each round has the best shares for all trials so far, and goes without the decoys that explain no alarm."""
    mixture = _mixture(decoys, np.ones(len(decoys)))
    held: list[Weighted] = []
    for number, count in enumerate(_TUNING_TRIALS, 1):
        held += yield [Request(Stage(f"tune-{number}", (mixture,), itemised=True), count)]
        tuning = Tuning(mixture.decoys, Weighted.join(held), rates)
        if number > 1 and tuning.effective >= _ENOUGH_TO_TUNE:
            break
        useful = tuning.useful()
        held = [trials._replace(items=trials.items[..., useful]) for trials in held]
        mixture = tuning.mixture_of(useful)
    return Choice(tuning.best(), sum(_TUNING_TRIALS[:number]))


class Scouts:
    def __init__(self, families: dict[Family, list[Decoy]], rates: Sequence[float]) -> None:
        self.families = families
        self.rates = rates
        self.sent = 0
        self.trials: dict[Decoy, list[Weighted]] = {}

    def send(self, name: str, decoys: Sequence[Decoy], each: int) -> Asking[None]:
        # A decoy's trials follow each other, so that a worker builds it once.
        stage = Stage(name, tuple(Mixture((decoy,), (1.0,)) for decoy in decoys), run=each)
        (trials,) = yield [Request(stage, each * len(decoys))]
        self.sent += len(trials.drawn)
        caused = trials._replace(scores=np.where(trials.log_ratios > _FOUND, trials.scores, -np.inf))
        for index, decoy in enumerate(decoys):
            self.trials.setdefault(decoy, []).append(caused.take(slice(index * each, (index + 1) * each)))

    def best_families(self, count: int) -> list[Family]:
        families = list(self.families)
        found = self._found([self.families[family] for family in families])
        kinds = [(family.shape, family.sign) for family in families]
        return [families[index] for index in _leaders(found, kinds, count)]

    def best_decoys(self, count: int) -> list[Decoy]:
        decoys = list(self.trials)
        kinds = [(decoy.appearance.shape, decoy.appearance.strength > 0) for decoy in decoys]
        return [decoys[index] for index in _leaders(self._found([[decoy] for decoy in decoys]), kinds, count)]

    def _found(self, groups: list[list[Decoy]]) -> Array:
        """The part of each rate that each group of decoys finds, as (groups, rates).

        The sum is capped, and counts a trial that just missed, so that steady finds beat one lucky trial.
        """
        curves = [self._curve(group) for group in groups]
        by_family = [self._curve(decoys) for decoys in self.families.values()]
        found = np.zeros((len(groups), len(self.rates)))
        for column, wanted in enumerate(self.rates):
            for rate in wanted * np.array([0.1, 1, 10]):
                threshold = max(curve.threshold(rate) for curve in by_family)
                threshold = float(np.nextafter(threshold, -np.inf))
                found[:, column] += [np.sqrt(np.minimum(curve.terms(threshold) / rate, 30)).mean() for curve in curves]
        return found

    def _curve(self, decoys: list[Decoy]) -> Curve:
        return Curve(Weighted.join([part for decoy in decoys for part in self.trials[decoy]]))


def _leaders(found: Array, kinds: Sequence[object], count: int) -> list[int]:
    """The best of each kind that finds anything of note, lest a second way to an alarm be lost; then the best left."""
    relative = found / np.maximum(found.max(axis=0), 1e-300)
    order = np.argsort(-relative, axis=0, kind="stable")
    firsts: dict[object, int] = {}
    for index in order[:, 0].tolist():
        if relative[index, 0] > 0.05:
            firsts.setdefault(kinds[index], index)
    in_turn = np.c_[order[0::2, 0][: len(order) // 2], order[1::2, 0], order[: len(order) // 2, 1:]].ravel().tolist()
    return list(dict.fromkeys([*list(firsts.values())[: 2 * count // 3], *in_turn, *order[:, 0].tolist()]))[:count]


class Tuning:
    """The variance that other shares of the same decoys would give, judged from itemised trials."""

    def __init__(self, decoys: Sequence[Decoy], trials: Weighted, rates: Sequence[float]) -> None:
        self.decoys = decoys
        curve = Curve(trials)
        self.effective = curve.rate(float(np.nextafter(curve.threshold(3 * rates[0]), -np.inf))).effective
        importance = np.zeros(curve.scores.shape)
        parts = np.zeros(curve.scores.shape)
        for rate in rates:
            # Alarms at a somewhat higher rate are more in number, and of the same kind.
            alarms = curve.weights * (curve.scores >= curve.threshold(3 * rate))
            emphasis = len(rates) if rate == rates[0] else 1
            importance += emphasis * alarms / alarms.sum() ** 2
            parts += emphasis * alarms / alarms.sum()
        self.importance = importance[importance > 0]
        self.parts = parts[importance > 0] / parts.sum()  # of the rates, by alarm
        self.ratios = np.exp(trials.items[importance > 0].astype(np.float64))

    def useful(self) -> Array:
        """Flags for the decoys. Similar ones share the credit for an alarm, so a few trials are enough to judge by."""
        credit = self.ratios / self.ratios.sum(axis=1, keepdims=True)
        explained = self.parts @ credit
        ranks = np.argsort(np.argsort(-explained, kind="stable"))
        return np.asarray((ranks < _FEWEST_DECOYS) | ((ranks < _RETUNED) & (explained >= _USEFUL)))

    def mixture_of(self, chosen: Array) -> Mixture:
        return self._spread(self._optimise(chosen.astype(float)))

    def best(self) -> Mixture:
        shares = self._optimise(np.ones(len(self.decoys)))
        while np.count_nonzero(shares) > _FEWEST_DECOYS:
            without = [shares * (np.arange(shares.size) != index) for index in np.flatnonzero(shares)]
            fewer = min((self._optimise(start, 8) for start in without), key=self._variance)
            if self._variance(fewer) > (1 + _DROPPING) * self._variance(shares):
                break
            shares = self._optimise(fewer)
        return self._spread(shares)

    def _spread(self, shares: Array) -> Mixture:
        """Some is shared out evenly, as these trials are few and the best shares for them are not the best for all."""
        kept = np.flatnonzero(shares)
        return _mixture([self.decoys[index] for index in kept.tolist()], 0.75 * shares[kept] + 0.25 / kept.size)

    def _mixed(self, shares: Array) -> Array:
        return np.asarray(PLAIN_SHARE + (1 - PLAIN_SHARE) * np.einsum("fd,d->f", self.ratios, shares))

    def _variance(self, shares: Array) -> float:
        return float(np.sum(self.importance / self._mixed(shares)))

    def _optimise(self, shares: Array, steps: int = 30) -> Array:
        """The variance is convex in the shares, and least where its slope is the same along each."""
        for _ in range(steps):
            shares = shares / shares.sum()
            slopes = np.einsum("f,fd->d", self.importance / self._mixed(shares) ** 2, self.ratios)
            shares = np.where(shares > 0, np.maximum(shares * np.sqrt(slopes / slopes.max()), 1e-6), 0)
        return np.asarray(shares / shares.sum())


def _mixture(decoys: Sequence[Decoy], shares: Array) -> Mixture:
    shares = np.maximum(shares / shares.sum(), _LEAST_SHARE)
    return Mixture(tuple(decoys), tuple(np.round(shares / shares.sum() * (1 - PLAIN_SHARE), 3).tolist()))
