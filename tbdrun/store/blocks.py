"""Reading parts as blocks of a fixed number of trials, so that sums do not depend on how trials were batched."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from tbdrun.arrays import Array
from tbdrun.metrics.block import Block
from tbdrun.metrics.sets import ONE_TRACK_NEEDS, SET_COLUMNS, score_one_track
from tbdrun.store.manifest import PointRecord
from tbdrun.store.parquet import read_arrow
from tbdrun.store.parts import PartFile
from tbdrun.store.spans import Spans, common

_BLOCK_ROWS = 30_000
_BLOCK_TRIALS = 1000


def read_blocks(
    parts: list[PartFile], labels: Sequence[str], trials: Spans, record: PointRecord, columns: list[str]
) -> Iterator[Block]:
    """Yield blocks of columns, each as (trials, filters, frames).

    Each of the filters must have all of `trials` among the parts. `columns` may name `SET_COLUMNS`.
    """
    size = min(max(_BLOCK_ROWS // (record.frames * len(labels)), 1), _BLOCK_TRIALS)
    stored_together: dict[tuple[PartFile, ...], list[str]] = defaultdict(list)
    for label in labels:
        own = sorted((part for part in parts if label in part.filters), key=lambda part: part.trials.start)
        stored_together[tuple(own)].append(label)
    streams = [_in_blocks(_pieces(own, group, trials, record, columns), size) for own, group in stored_together.items()]
    as_read = [label for group in stored_together.values() for label in group]
    order = [as_read.index(label) for label in labels]
    for blocks in zip(*streams, strict=True):
        if len(blocks) == 1:
            yield blocks[0]
        else:
            yield {name: np.hstack([block[name] for block in blocks]).take(order, axis=1) for name in columns}


def _pieces(
    parts: Sequence[PartFile], labels: list[str], trials: Spans, record: PointRecord, columns: list[str]
) -> Iterator[Block]:
    derived = [name for name in columns if name in SET_COLUMNS]
    stored = list(dict.fromkeys([*(name for name in columns if name not in derived), *ONE_TRACK_NEEDS * bool(derived)]))
    for part in parts:
        spans = common((part.trials,), trials)
        if not spans:
            continue
        table = read_arrow(part.path, stored)
        blank = np.broadcast_to(np.nan, len(table))  # a running study may not have given it every column yet
        flat = {name: table[name].to_numpy() if name in table.column_names else blank for name in stored}
        piece = {name: values.reshape(len(part.trials), len(part.filters), -1) for name, values in flat.items()}
        if tuple(labels) != part.filters:
            chosen = [part.filters.index(label) for label in labels]
            piece = {name: values.take(chosen, axis=1) for name, values in piece.items()}
        if derived:
            piece |= _scored(part, labels, record, piece, derived)
        for span in spans:
            within = slice(span.start - part.trials.start, span.stop - part.trials.start)
            yield {name: piece[name][within] for name in columns}


def _scored(part: PartFile, labels: list[str], record: PointRecord, piece: Block, names: list[str]) -> dict[str, Array]:
    """Return the named set metrics as (trials, filters, frames). Those that a filter without sets lacks are 0."""
    of_one = score_one_track(piece, record.levels(labels), record.rules)
    found = {name: np.asarray(of_one.get(name, np.zeros(piece["score"].shape)), np.float64) for name in names}
    if sets := part.sets(part.trials, labels):
        for index, label in enumerate(labels):
            if label in part.labels_with_sets:
                scored = sets.scored(record, label, part.trials)
                for name in names:
                    found[name][:, index] = scored[name]
    return found


def _in_blocks(pieces: Iterator[Block], size: int) -> Iterator[Block]:
    """Yield the pieces regrouped into blocks of `size` trials. The last may be shorter."""
    held: dict[str, Array] = {}
    count = 0
    for piece in pieces:
        held = {name: np.concatenate([held[name], values]) if count else values for name, values in piece.items()}
        count = len(next(iter(held.values())))
        while count >= size:
            yield {name: values[:size] for name, values in held.items()}
            held = {name: values[size:] for name, values in held.items()}
            count -= size
    if count:
        yield held
