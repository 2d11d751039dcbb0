"""The search for one filter's keys.

1. The filter as given is evaluated. If it is told the true SNR, it is told the one that it turns out to need.
2. Optuna's tree-structured Parzen estimator proposes two thirds of the candidates.
3. A coordinate search spends the rest about the best, and tries each changed key at its given value again.
4. Successive halving evaluates the best few again with more trials, twice, and each time on fresh ones. So the winner
   does not owe its place to luck, nor to a kind of false alarm that the first importance density missed.
"""

import json
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice, product
from typing import Any, NamedTuple

from tbdrun.errors import InputError
from tbdrun.planning.aims import Aim
from tbdrun.rare.components import Component
from tbdrun.scenario.scenario import follows_snr
from tbdrun.simulation.experiment import Procedure, Request, Setting
from tbdrun.tuning.evaluation import Evaluation, Figures, Screening, evaluation_trials, figures_of
from tbdrun.tuning.space import (
    ASSUMED_SNR,
    Keys,
    Space,
    assumed_snr,
    candidate_scenario,
    given_value,
    is_ordered,
    search_space,
)

_CANDIDATES_PER_KEY = 10  # by default
_AT_ONCE = 4  # candidates; it is fixed, so that the search does not depend on the workers
_FINALISTS = (5, 2)  # in the second and third rounds
_CLEARLY_BEHIND_DB = 0.7  # the filter as given goes on with them, unless it is this far behind
_COST_OF_A_CHANGE = 0.01  # in dB, so that a key which gains nothing keeps its value
_WORTH_A_CHANGE_DB = 0.1  # a smaller gain over the filter as given is likely to be luck
_UNREACHED_DB = 200.0
_LOWEST_COUNTED = 2e-3  # of the rates a frame, in the search
LOWEST_EXTRAPOLATED = 2e-4  # down to this, a short extrapolation of counted rates ranks the candidates


class Goal(NamedTuple):
    """What a search aims at, and within which limits."""

    level: float  # of Pd on target
    max_hold: float
    max_cpu_ms: float | None
    budget: int | None


@dataclass(eq=False)
class Candidate:
    """Some keys of a filter, with the figures of each round that they reached."""

    keys: Keys
    rounds: list[Figures] = field(default_factory=list)


class Search:
    """The search for one filter. `run` leaves `given`, `best`, `candidates` and `space` for the report."""

    def __init__(
        self, setting: Setting, label: str, aim: Aim, goal: Goal, asked: Space, fingerprint: str, is_sampled: bool
    ) -> None:
        self.setting = setting
        self.scenario = scenario = setting.scenario
        self.label = label
        self.aim = aim
        self.goal = goal
        self.asked = asked
        self.fingerprint = fingerprint
        self.is_sampled = is_sampled
        # A tracker that strings detections together has alarms that a few hundred shared trials miss.
        self.extrapolates = is_sampled and not scenario.filters[label].bayesian
        self.extrapolates |= not is_sampled and LOWEST_EXTRAPOLATED <= aim.per_frame < _LOWEST_COUNTED
        self.first_snr_db = round(scenario.snr_db)
        self.space = search_space(scenario, label, asked, scenario.snr_db, goal.max_cpu_ms is not None)
        self.budget = min(goal.budget or _CANDIDATES_PER_KEY * len(self.space), 1 + self._combinations())
        self.components: list[Component] = []
        self.candidates: dict[str, Candidate] = {}
        self.given = self.best = Candidate({})
        self.is_put_back = False

    def planned_trials(self) -> int:
        """Return about how many ordinary trials the search costs."""
        counts = [self.budget + 1, *(min(count, self.budget) for count in _FINALISTS)]
        sizes = (
            evaluation_trials(self.scenario, self.aim, round, self.is_sampled, self.extrapolates)
            for round in range(len(counts))
        )
        screening = 2 * Screening(self.label, "", "", self.aim).size(self.scenario) * self.is_sampled
        return screening + sum(count * size for count, size in zip(counts, sizes, strict=True))

    def run(self) -> Procedure[None]:
        """Find the best candidate."""
        yield from self._evaluate_as_given()
        if self._combinations() < self.budget:
            yield from self._evaluate_new(
                [dict(zip(self.space, one, strict=True)) for one in product(*self.space.values())]
            )
        else:
            yield from self._explore(math.ceil(2 * self.budget / 3))
            yield from self._climb()
        finalists = list(self.candidates.values())
        for round, count in enumerate(_FINALISTS, 1):
            finalists = sorted(finalists, key=self.loss)[:count]
            if self.given not in finalists and self.loss(self.given) < self.loss(finalists[0]) + _CLEARLY_BEHIND_DB:
                finalists.append(self.given)
            if round == 1 and finalists[0] is not self.given:
                yield from self._screen(finalists[0].keys)
            yield from self._evaluate(finalists, round)
        self.best = min(finalists, key=lambda one: (self.why_ruled_out(one) is not None, self.loss(one)))
        if not self.why_ruled_out(self.given) and self.loss(self.given) < self.loss(self.best) + _WORTH_A_CHANGE_DB:
            self.best = self.given

    def put_back(self) -> Candidate:
        """Take the filter as given for the best after all, and return it."""
        self.best = self.given
        self.is_put_back = True
        return self.given

    def why_ruled_out(self, candidate: Candidate) -> str | None:
        """Return which limit a candidate breaks, as a clause, or None."""
        figures = candidate.rounds[-1]
        if not figures.is_steady:
            return "it does not settle"
        if figures.hold_frames > self.goal.max_hold:
            return f"it holds a target for {figures.hold_frames:.2g} frames"
        if figures.cpu_ms > (self.goal.max_cpu_ms or math.inf):
            return f"a trial takes {figures.cpu_ms:.3g} ms"
        return None

    def loss(self, candidate: Candidate) -> float:
        """Return a candidate's SNR in dB, with penalties that lead the search back within the limits."""
        figures = candidate.rounds[-1]
        excesses = (
            (figures.hold_frames + 1) / (0.95 * self.goal.max_hold + 1),
            figures.cpu_ms / (0.95 * (self.goal.max_cpu_ms or math.inf)),
        )
        penalty = sum(10 * math.log(max(excess, 1)) for excess in excesses) + 10 * (not figures.is_steady)
        return min(figures.snr_db, _UNREACHED_DB) + penalty + _COST_OF_A_CHANGE * len(self.changes(candidate))

    def changes(self, candidate: Candidate) -> Keys:
        """Return the keys in which a candidate differs from the filter as given."""
        return {key: value for key, value in candidate.keys.items() if value != self._as_given(key)}

    def _as_given(self, key: str) -> Any:
        if key == ASSUMED_SNR:
            return self.given.keys.get(key, assumed_snr(self.scenario, self.label, self.scenario.snr_db))
        return given_value(self.scenario, self.label, key)

    def _combinations(self) -> int:
        return math.prod(map(len, self.space.values())) if self.space else 0

    def _evaluate_as_given(self) -> Procedure[None]:
        is_told = follows_snr(self.scenario, self.label)
        snr_db = self.scenario.snr_db
        for attempt in range(4 if is_told else 1):
            self.given = Candidate({ASSUMED_SNR: assumed_snr(self.scenario, self.label, snr_db)} if is_told else {})
            if attempt == 0:
                yield from self._screen(self.given.keys)
            yield from self._evaluate([self.given], 0)
            needed = self.given.rounds[0].snr_db
            if not math.isfinite(needed):
                break
            self.first_snr_db = math.floor(needed)
            if abs(needed - snr_db) <= 0.5:
                break
            snr_db = round(2 * needed) / 2
        self.candidates[self._name(self.given.keys)] = self.given
        has_cpu_limit = self.goal.max_cpu_ms is not None
        self.space = search_space(self.scenario, self.label, self.asked, self.first_snr_db + 0.5, has_cpu_limit)

    def _explore(self, count: int) -> Procedure[None]:
        """Evaluate the sampler's proposals until there are `count` candidates. It sees a key's values by position."""
        import optuna  # slow to import
        from optuna.distributions import CategoricalDistribution, IntDistribution

        optuna.logging.set_verbosity(optuna.logging.ERROR)
        distributions: dict[str, Any] = {
            key: IntDistribution(0, len(values) - 1)
            if is_ordered(values)
            else CategoricalDistribution(range(len(values)))
            for key, values in self.space.items()
        }
        seed = self.scenario.seed % 2**32
        study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=seed, n_startup_trials=max(count // 3, 4)))
        for _ in range(count):  # proposals may repeat
            if len(self.candidates) >= count:
                return
            proposals = [study.ask(distributions) for _ in range(min(_AT_ONCE, count - len(self.candidates)))]
            keys = [{key: self.space[key][position] for key, position in one.params.items()} for one in proposals]
            yield from self._evaluate_new(keys)
            for proposal, own in zip(proposals, keys, strict=True):
                candidate = self.candidates.get(self._name(own))
                study.tell(proposal, self.loss(candidate) if candidate else _UNREACHED_DB)

    def _climb(self) -> Procedure[None]:
        """Evaluate the untried neighbours of the best candidates, a few at a time, until the budget is spent."""
        tried = set(self.candidates)
        while (left := self.budget - len(self.candidates)) > 0:
            ranked = sorted(self.candidates.values(), key=self.loss)
            nearby = (keys for one in ranked for keys in self._neighbours(one) if self._name(keys) not in tried)
            chosen = list(islice(nearby, min(_AT_ONCE, left)))
            if not chosen:
                return
            tried.update(map(self._name, chosen))
            yield from self._evaluate_new(chosen)

    def _neighbours(self, candidate: Candidate) -> Iterator[Keys]:
        """Yield a candidate with one key moved a step, or put back. The keys take turns to come first."""
        names = list(self.space)
        turn = len(self.candidates) // 2 % len(names)
        for key in names[turn:] + names[:turn]:
            values = self.space[key]
            value = candidate.keys.get(key, self._as_given(key))
            if value in values and is_ordered(values):
                position = values.index(value)
                values = values[max(position - 1, 0) : position + 2]
            elif is_ordered(values):
                values = values[:: max(len(values) // 3, 1)]
            yield from (candidate.keys | {key: other} for other in values)
        for key in self.changes(candidate):
            yield self.given.keys | {name: value for name, value in candidate.keys.items() if name != key}

    def _name(self, keys: Keys) -> str:
        return json.dumps(self.changes(Candidate(keys)), sort_keys=True)

    def _evaluate_new(self, proposed: Sequence[Keys]) -> Procedure[None]:
        """Evaluate those of the keys that are new, and that make a valid scenario together."""
        new = {}
        for keys in proposed:
            candidate = Candidate(self.given.keys | self.changes(Candidate(keys)))
            try:
                candidate_scenario(self.scenario, self.label, candidate.keys)
            except InputError:
                continue
            if self._name(keys) not in self.candidates:
                new[self._name(keys)] = candidate
        yield from self._evaluate(list(new.values()), 0)
        self.candidates |= new
        if math.isfinite(best := min(self.candidates.values(), key=self.loss).rounds[0].snr_db):
            self.first_snr_db = math.floor(best)

    def _evaluate(self, candidates: list[Candidate], round: int) -> Procedure[None]:
        shared: Any = (
            self.goal.level,
            round,
            self.first_snr_db,
            self.goal.max_hold,
            tuple(self.components),
            self.extrapolates,
        )
        found = yield [Request(Evaluation(*self._of(candidate.keys), *shared), 1) for candidate in candidates]
        for candidate, columns in zip(candidates, found, strict=True):
            candidate.rounds.append(figures_of(columns))

    def _screen(self, keys: Keys) -> Procedure[None]:
        """Add the components that fit a candidate's false alarms to the importance density."""
        if self.is_sampled:
            screening = Screening(*self._of(keys))
            (found,) = yield [Request(screening, 1)]
            kept = [one for one in self.components if one.spike or one.change.oversampling == 1]
            self.components = list(dict.fromkeys([*kept, *screening.components(self.setting, found)]))

    def _of(self, keys: Keys) -> tuple[str, str, str, Aim]:
        return self.label, json.dumps(keys, sort_keys=True), self.fingerprint, self.aim
