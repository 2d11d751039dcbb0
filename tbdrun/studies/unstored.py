"""Thresholds from noise-only trials that are not stored. Only their highest scores are held."""

from collections.abc import Iterator
from contextlib import closing

from tbdrun.arrays import SCORE
from tbdrun.errors import RunError
from tbdrun.metrics.block import Block
from tbdrun.metrics.thresholds import Calibration, calibrate
from tbdrun.simulation.trial import Batch, Trials
from tbdrun.simulation.world import Kind
from tbdrun.studies.forecast import Forecast
from tbdrun.studies.progress import Progress

_MOST_ROWS = 60_000
_SECONDS = 0.5  # of a batch


def calibrated(trials: Trials, rates: dict[str, float], count: int, progress: Progress) -> list[Calibration]:
    frames = trials.scenario.frames
    forecast = Forecast(progress, None)

    def blocks(_: list[str]) -> Iterator[Block]:
        rest = Batch(0, Kind.CALIBRATION, 0, count, tuple(rates))
        size = 1
        while rest.start < count:
            outcome = trials.run(rest._replace(stop=min(rest.start + size, count)))
            if outcome.failure:
                raise RunError(outcome.failure)
            progress.advance(outcome.batch.stop - rest.start)
            rest = rest._replace(start=outcome.batch.stop)
            forecast.learn(outcome)
            forecast.announce([(rest, frames)], [], workers=1)
            size = max(int(min(size * _SECONDS / outcome.seconds, _MOST_ROWS / (frames * len(rates)))), 1)
            yield {"score": outcome.estimates[:, :, SCORE]}

    with closing(progress):
        progress.expect(count)
        return calibrate(blocks, count * frames, list(rates.values()))
