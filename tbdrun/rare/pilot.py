"""Pilot runs, which choose the importance density for one filter and false-alarm probability.

Screening samples from each candidate component alone. In a small sample a component finds only the part of the pfa
that it resembles, so those that find the most are the ones that matter. Three rounds give more trials to fewer
candidates.

Tuning samples from a mixture of the best, and chooses their probabilities a to minimise the estimator's second moment.
From pilot alarms i with importance weights w_i and component likelihood ratios L_ij, that is estimated by

    M(a) = sum_i w_i / (a_0 + (1 - a_0) sum_j a_j L_ij),        sum_j a_j = 1,

which is convex in a. Here the a_j are shares of 1 - a_0. No reported figure uses the pilot's trials, so the choice adds
no bias.
"""

import math
from collections.abc import Generator, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from tbdrun.arrays import Array
from tbdrun.rare.catalogue import ComponentFamily
from tbdrun.rare.components import Component, ImportanceDensity
from tbdrun.rare.curve import PfaCurve
from tbdrun.rare.trials import Stage, WeightedScores

DEFENSIVE_PROBABILITY = 0.1  # a_0, which bounds every importance weight by 10
_SCREENING_TRIALS = (2, 5, 18)  # trials of each remaining component, in each round of screening
_MIN_LOG_RATIO = 3.0  # from which screening credits an alarm to its component
_TUNING_TRIALS = (400, 600, 1000, 2000)  # in each round
_COMPONENTS_RETUNED = 6  # the most that are left after the first round
_ENOUGH_ESS = 10  # at which tuning stops
_MIN_RESPONSIBILITY = 0.02  # the part of the pfa that a component has to explain
_PRUNING_TOLERANCE = 0.05  # the growth in M that dropping a component is worth, since each costs time
_MIN_PROBABILITY = 0.02
_MIN_COMPONENTS = 3


class Breadth(NamedTuple):
    """How many candidates each round of screening keeps."""

    prefix: str  # of the stages' names
    families: int
    components: int
    tuned: int


BROAD = Breadth("", 14, 42, 12)
NARROW = Breadth("target-", 8, 24, 10)  # for candidates that all resemble targets


class TrialRequest(NamedTuple):
    """A request for the first `trials` of a stage. The filter is that of the scenario at `snr_db`, if one is given."""

    stage: Stage
    trials: int
    snr_db: float | None = None


class PilotResult(NamedTuple):
    """An importance density, and the number of trials that were spent on choosing it."""

    density: ImportanceDensity
    trials: int


Result = TypeVar("Result")
# A generator that yields requests for trials, is sent those trials, and at last returns its result.
Procedure = Generator[list[TrialRequest], list[WeightedScores], Result]


def choose_density(
    families: dict[ComponentFamily, list[Component]], pfa: float, breadth: Breadth
) -> Procedure[PilotResult]:
    """Return the importance density that screening and tuning choose from the candidates."""
    rates = _design_rates(pfa)
    screening = yield from screen(families, rates, breadth)
    density, tuning_trials = yield from _tune(screening.best_components(breadth.tuned), rates)
    return PilotResult(density, screening.spent + tuning_trials)


def screen(
    families: dict[ComponentFamily, list[Component]], rates: Sequence[float], breadth: Breadth
) -> Procedure["Screening"]:
    """Return the candidates' ranking after three rounds of screening for these rates, the wanted one first."""
    first, second, third = _SCREENING_TRIALS
    screening = Screening(families, rates)
    components = [component for members in families.values() for component in members]
    yield from screening.sample(f"{breadth.prefix}scout-1", components, first)
    components = [component for family in screening.best_families(breadth.families) for component in families[family]]
    yield from screening.sample(f"{breadth.prefix}scout-2", components, second)
    components = screening.best_components(breadth.components)
    yield from screening.sample(f"{breadth.prefix}scout-3", components, third)
    return screening


def _design_rates(pfa: float) -> list[float]:
    """Return the wanted pfa and others up to 1e-4, so that the density serves the curve up to where counts reach."""
    count = max(math.ceil(math.log10(1e-4 / pfa) / 1.5), 0)
    return [float(rate) for rate in np.geomspace(pfa, max(pfa, 1e-4), count + 1)]


def _tune(components: Sequence[Component], rates: Sequence[float]) -> Procedure[PilotResult]:
    """Return the tuned mixture. Each round refits it to all trials so far, and drops what explains no alarm."""
    density = defensive_mixture(components, np.ones(len(components)))
    rounds: list[WeightedScores] = []
    for number, count in enumerate(_TUNING_TRIALS, 1):
        rounds += yield [TrialRequest(Stage(f"tune-{number}", (density,), keeps_component_ratios=True), count)]
        optimiser = MixtureOptimiser(density.components, WeightedScores.join(rounds), rates)
        if number > 1 and optimiser.ess >= _ENOUGH_ESS:
            break
        useful = optimiser.useful()
        rounds = [trials._replace(component_log_ratios=trials.component_log_ratios[..., useful]) for trials in rounds]
        density = optimiser.density_of(useful)
    return PilotResult(optimiser.pruned_density(), sum(_TUNING_TRIALS[:number]))


class Screening:
    """A ranking of candidate components by how much of the pfa each finds when it is sampled alone."""

    def __init__(self, families: dict[ComponentFamily, list[Component]], rates: Sequence[float]) -> None:
        self.families = families
        self.rates = rates
        self.spent = 0
        self.trials: dict[Component, list[WeightedScores]] = {}

    def sample(self, name: str, components: Sequence[Component], each: int) -> Procedure[None]:
        """Request `each` trials of every component, as a stage of this name, and keep them."""
        # A component's trials are consecutive, so that a worker builds it once.
        stage = Stage(name, tuple(ImportanceDensity((component,), (1.0,)) for component in components), repeats=each)
        (trials,) = yield [TrialRequest(stage, each * len(components))]
        self.spent += len(trials.scores)
        credited = trials._replace(scores=np.where(trials.log_ratios > _MIN_LOG_RATIO, trials.scores, -np.inf))
        for index, component in enumerate(components):
            self.trials.setdefault(component, []).append(credited.take(slice(index * each, (index + 1) * each)))

    def best_families(self, count: int) -> list[ComponentFamily]:
        """Return this many families to go on with."""
        families = list(self.families)
        merits = self._merits([self.families[family] for family in families])
        kinds = [(family.pattern, family.sign) for family in families]
        return [families[index] for index in _shortlist(merits, kinds, count)]

    def best_components(self, count: int) -> list[Component]:
        """Return this many components to go on with."""
        components = list(self.trials)
        merits = self._merits([[component] for component in components])
        kinds = [(component.change.pattern, component.change.strength > 0) for component in components]
        return [components[index] for index in _shortlist(merits, kinds, count)]

    def _merits(self, groups: list[list[Component]]) -> Array:
        """Return a robust score of how much of each rate each group of components finds, as (groups, rates).

        Terms are capped and rooted, and near misses count, so that consistent alarms beat one lucky trial.
        """
        curves = [self._curve(group) for group in groups]
        by_family = [self._curve(components) for components in self.families.values()]
        merits = np.zeros((len(groups), len(self.rates)))
        for column, wanted in enumerate(self.rates):
            for rate in wanted * np.array([0.1, 1, 10]):
                threshold = max(curve.threshold(rate) for curve in by_family)
                threshold = float(np.nextafter(threshold, -np.inf))
                merits[:, column] += [np.sqrt(np.minimum(curve.terms(threshold) / rate, 30)).mean() for curve in curves]
        return merits

    def _curve(self, components: list[Component]) -> PfaCurve:
        return PfaCurve(WeightedScores.join([part for component in components for part in self.trials[component]]))


def _shortlist(merits: Array, kinds: Sequence[object], count: int) -> list[int]:
    """Return the indices of `count` rows of the merits (candidates, rates), whose first column is the wanted pfa.

    The best of each kind of any merit come first, so that a second mode of the false alarms is not lost. The rest are
    taken in turns: two by their rank at the wanted pfa, and then one by its rank at each other rate.
    """
    relative = merits / np.maximum(merits.max(axis=0), 1e-300)
    order = np.argsort(-relative, axis=0, kind="stable")
    ranked = order[:, 0].tolist()
    best_of_kind: dict[object, int] = {}
    for index in ranked:
        if relative[index, 0] > 0.05:
            best_of_kind.setdefault(kinds[index], index)
    half = len(order) // 2
    in_turns = np.c_[order[0::2, 0][:half], order[1::2, 0], order[:half, 1:]].ravel().tolist()
    return list(dict.fromkeys([*list(best_of_kind.values())[: 2 * count // 3], *in_turns, *ranked]))[:count]


class MixtureOptimiser:
    """A minimiser of the second moment M(a), from trials that kept each component's likelihood ratio.

    M is summed over the design rates, each relative to its square. The wanted pfa counts once for every design rate.
    """

    def __init__(self, components: Sequence[Component], trials: WeightedScores, rates: Sequence[float]) -> None:
        self.components = components
        curve = PfaCurve(trials)
        self.ess = curve.estimate(float(np.nextafter(curve.threshold(3 * rates[0]), -np.inf))).ess
        numerators = np.zeros(curve.scores.shape)
        contributions = np.zeros(curve.scores.shape)
        for rate in rates:
            # Alarms at a somewhat higher rate are more numerous, and of the same kind.
            alarms = curve.weights * (curve.scores >= curve.threshold(3 * rate))
            emphasis = len(rates) if rate == rates[0] else 1
            numerators += emphasis * alarms / alarms.sum() ** 2
            contributions += emphasis * alarms / alarms.sum()
        is_alarm = numerators > 0
        self.numerators = numerators[is_alarm]  # (alarms,): of the terms of M
        self.contributions = contributions[is_alarm] / contributions.sum()  # (alarms,): to the rates
        self.ratios = np.exp(trials.component_log_ratios[is_alarm].astype(np.float64))  # (alarms, components)

    def useful(self) -> Array:
        """Return which components are responsible for enough of the alarms to be kept, as (components,).

        Similar components share the responsibility for an alarm, so a few trials are enough to judge by.
        """
        responsibilities = self.ratios / self.ratios.sum(axis=1, keepdims=True)
        explained = self.contributions @ responsibilities
        ranks = np.argsort(np.argsort(-explained, kind="stable"))
        is_responsible = (ranks < _COMPONENTS_RETUNED) & (explained >= _MIN_RESPONSIBILITY)
        return np.asarray((ranks < _MIN_COMPONENTS) | is_responsible)

    def density_of(self, chosen: Array) -> ImportanceDensity:
        """Return the best mixture of the components that are flagged in `chosen` (components,)."""
        return self._shrunk(self._optimise(chosen.astype(float)))

    def pruned_density(self) -> ImportanceDensity:
        """Return the best mixture, after backward elimination of the components that lower M too little."""
        probabilities = self._optimise(np.ones(len(self.components)))
        while np.count_nonzero(probabilities) > _MIN_COMPONENTS:
            starts = [probabilities * (np.arange(probabilities.size) != out) for out in np.flatnonzero(probabilities)]
            fewer = min((self._optimise(start, 8) for start in starts), key=self._second_moment)
            if self._second_moment(fewer) > (1 + _PRUNING_TOLERANCE) * self._second_moment(probabilities):
                break
            probabilities = self._optimise(fewer)
        return self._shrunk(probabilities)

    def _shrunk(self, probabilities: Array) -> ImportanceDensity:
        """Return the mixture with its probabilities shrunk toward equal ones, since the pilot's few alarms overfit."""
        kept = np.flatnonzero(probabilities)
        components = [self.components[index] for index in kept.tolist()]
        return defensive_mixture(components, 0.75 * probabilities[kept] + 0.25 / kept.size)

    def _mixture_ratios(self, probabilities: Array) -> Array:
        mixed = np.einsum("fd,d->f", self.ratios, probabilities)
        return np.asarray(DEFENSIVE_PROBABILITY + (1 - DEFENSIVE_PROBABILITY) * mixed)

    def _second_moment(self, probabilities: Array) -> float:
        return float(np.sum(self.numerators / self._mixture_ratios(probabilities)))

    def _optimise(self, probabilities: Array, steps: int = 30) -> Array:
        """Return the probabilities after multiplicative updates toward an equal gradient of M. Zeros stay zero."""
        for _ in range(steps):
            probabilities = probabilities / probabilities.sum()
            descent = np.einsum("f,fd->d", self.numerators / self._mixture_ratios(probabilities) ** 2, self.ratios)
            updated = np.maximum(probabilities * np.sqrt(descent / descent.max()), 1e-6)
            probabilities = np.where(probabilities > 0, updated, 0)
        return np.asarray(probabilities / probabilities.sum())


def defensive_mixture(components: Sequence[Component], proportions: Array) -> ImportanceDensity:
    """Return the mixture with noise alone. Rounding keeps the last bits of a machine out of the stage's key."""
    floored = np.maximum(proportions / proportions.sum(), _MIN_PROBABILITY)
    probabilities = np.round(floored / floored.sum() * (1 - DEFENSIVE_PROBABILITY), 3)
    return ImportanceDensity(tuple(components), tuple(probabilities.tolist()))
