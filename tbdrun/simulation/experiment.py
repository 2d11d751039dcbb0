"""Experiments: series of trials other than a study's ordinary ones, and the procedures that ask for them.

A procedure runs no trial itself. It requests the first so many trials of some experiments and is sent them, whether
they are run here, run on workers or read from a folder. Its next request depends on those alone, so it repeats and
resumes exactly.
"""

import hashlib
import json
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, TypeVar

from tbdrun.arrays import Array
from tbdrun.scenario.scenario import Scenario
from tbdrun.simulation.world import Background

Columns = dict[str, Array]  # each is (trials, rows)
Result = TypeVar("Result")


class Setting(NamedTuple):
    """What a worker needs to simulate one point."""

    scenario: Scenario
    background: Background | None


@dataclass(frozen=True)
class Experiment(ABC):
    """An endless series of trials of one filter, each of which depends on the seed and its own number alone."""

    subfolder: ClassVar[str]  # of the result folder
    label: str

    @property
    @abstractmethod
    def key(self) -> str:
        """The name of the stored trials, as `key_of` makes it."""

    @property
    def other_snr_db(self) -> float | None:
        """The SNR at which the trials are run and stored, if it is not that of the point which asks for them."""
        return None

    def size(self, scenario: Scenario) -> int:
        """Return how many of a study's ordinary trials one of these counts as, in progress reports and batches."""
        return 1

    @abstractmethod
    def prepare(self, setting: Setting) -> Callable[[int, int], Columns]:
        """Build and compile what the trials need, and return a function that runs those from a start to a stop."""


class Request(NamedTuple):
    """A request for the first `trials` of an experiment."""

    experiment: Experiment
    trials: int


Procedure = Generator[list[Request], list[Columns], Result]


def key_of(name: str, *content: Any) -> str:
    """Return a name in small letters, followed by a hash of all else that decides an experiment's trials."""
    return f"{name}-{hashlib.sha256(json.dumps(content).encode()).hexdigest()[:12]}"


def run_procedure(procedure: Generator[Any, Any, Result], supply: Callable[[Any], Any]) -> Result:
    """Return the result of a procedure, answering each of its requests with what `supply` gives."""
    answer = None
    while True:
        try:
            requests = procedure.send(answer)
        except StopIteration as end:
            result: Result = end.value
            return result
        answer = supply(requests)


def translated(
    procedure: Generator[list[Any], list[Any], Result],
    request: Callable[[Any], Any],
    answer: Callable[[Any], Any],
) -> Generator[list[Any], list[Any], Result]:
    """Return a procedure with each of its requests translated on the way out, and each answer on the way in."""
    answers: Any = None
    while True:
        try:
            requests = procedure.send(answers)
        except StopIteration as end:
            result: Result = end.value
            return result
        answers = list(map(answer, (yield list(map(request, requests)))))


def together(
    procedures: Sequence[Generator[list[Any], list[Any], Result]],
) -> Generator[list[Any], list[Any], list[Result]]:
    """Return the results of several procedures, whose requests are made at once so that workers can share them."""
    results: dict[int, Result] = {}
    answers: dict[int, Any] = dict.fromkeys(range(len(procedures)))
    while True:
        asked = {}
        for number, answer in answers.items():
            try:
                asked[number] = procedures[number].send(answer)
            except StopIteration as end:
                results[number] = end.value
        if not asked:
            return [results[number] for number in range(len(procedures))]
        supplied = iter((yield [request for requests in asked.values() for request in requests]))
        answers = {number: [next(supplied) for _ in requests] for number, requests in asked.items()}
