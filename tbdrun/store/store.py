"""The stored trials of a result folder.

A part is one Parquet file with consecutive trials of one point and kind, and its name says which. It is written
under a hidden name and then renamed, so the parts that can be seen are whole, and they alone say what is done.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from tbdrun.arrays import Array
from tbdrun.files import atomic
from tbdrun.metrics.block import Block, Blocks
from tbdrun.simulation.trial import Batch
from tbdrun.simulation.world import Kind
from tbdrun.store import rows
from tbdrun.store.manifest import Manifest

_PART = re.compile(r"p(\d+)-(target|noise|calibration)-(\d+)-(\d+)\.parquet")
_BLOCK_ROWS, _BLOCK_TRIALS = 30_000, 1000


class Store:
    def __init__(self, folder: Path, manifest: Manifest) -> None:
        self.folder, self.manifest = folder, manifest
        self._parts: dict[tuple[int, Kind], list[Batch]] = defaultdict(list)
        self._metadata: dict[Batch, dict[bytes, bytes]] = {}
        self.damaged: list[Path] = []
        for path in sorted([*folder.glob("trials/*.parquet"), *folder.glob("calibration/*.parquet")]):
            if path.name.startswith((".", "_")):
                continue
            match = _PART.fullmatch(path.name)
            part = match and Batch(int(match[1]), Kind(match[2]), int(match[3]), int(match[4]))
            if not (part and path == self._path(part) and self._admit(part)):
                self.damaged.append(path)

    def count(self, point: int, kind: Kind) -> int:
        return sum(part.stop - part.start for part in self._parts[point, kind])

    def missing(self, point: int, kind: Kind, trials: int) -> list[Batch]:
        gaps, start = [], 0
        for part in [*sorted(self._parts[point, kind]), Batch(point, kind, trials, trials)]:
            if start < min(part.start, trials):
                gaps.append(Batch(point, kind, start, min(part.start, trials)))
            start = max(start, part.stop)
        return gaps

    def add(self, part: Batch, table: Any) -> None:
        self._write(part, table)
        self._parts[part.point, part.kind].append(part)

    def blocks(self, point: int, kind: Kind, below: float = np.inf) -> Blocks:
        """Blocks of a fixed number of trials, so that sums do not depend on how the trials were batched."""
        frames = self.manifest.points[point].frames
        size = min(max(_BLOCK_ROWS // (frames * len(self.manifest.filters)), 1), _BLOCK_TRIALS)

        def read(columns: list[str]) -> Iterator[Block]:
            held: dict[str, Array] = {}
            for part in sorted(self._parts[point, kind]):
                if part.start >= below:
                    break
                table, trials = self._read(part, columns), part.stop - part.start
                for name in columns:
                    values = table[name].to_numpy().reshape(trials, -1, frames)[: int(min(below - part.start, trials))]
                    held[name] = np.concatenate([held[name], values]) if name in held else values
                while len(held[columns[0]]) >= size:
                    yield {name: values[:size] for name, values in held.items()}
                    held = {name: values[size:] for name, values in held.items()}
            if held and len(held[columns[0]]):
                yield held

        return read

    def set_aside_damaged(self) -> None:
        for path in self.damaged:
            (self.folder / "damaged").mkdir(exist_ok=True)
            path.replace(self.folder / "damaged" / path.name)
        self.damaged = []

    def restamp(self) -> None:
        """Rewrite the parts whose thresholds or column types a longer study has changed."""
        stamps = {point: rows.stamp(self.manifest, point).encode() for point in {part.point for part in self._metadata}}
        for part, metadata in list(self._metadata.items()):
            if part.kind is not Kind.CALIBRATION and metadata[b"stamp"] != stamps[part.point]:
                self._write(part, rows.restamp(self._read(part), self.manifest, part.point))

    def workload_seconds(self) -> float | None:
        """The yardstick's time beside the trials, averaged over them."""
        parts = [part for part in self._metadata if part.kind is Kind.TARGET]
        seconds = [float(self._metadata[part][b"workload_seconds"]) for part in parts]
        return float(np.average(seconds, weights=[part.stop - part.start for part in parts])) if parts else None

    def _admit(self, part: Batch) -> bool:
        try:
            table = self._read(part)
            record, metadata = self.manifest.points[part.point], table.schema.metadata
            filters, rest = divmod(len(table), (part.stop - part.start) * record.frames)
            whole = not rest and (part.kind is Kind.CALIBRATION or filters == len(self.manifest.filters))
            ours = metadata[b"identity"].decode() == self.manifest.identity and table["trial"][0].as_py() == part.start
            ours = ours and table["snr_db"][0].as_py() == record.snr_db and b"stamp" in metadata
        except (pa.ArrowException, OSError, LookupError, TypeError, ValueError, ZeroDivisionError):
            return False
        earlier = self._parts[part.point, part.kind]
        if not (whole and ours) or (earlier and earlier[-1].stop > part.start):
            return False
        earlier.append(part)
        self._metadata[part] = metadata
        return True

    def _path(self, part: Batch) -> Path:
        name = f"p{part.point:04}-{part.kind.value}-{part.start:010}-{part.stop:010}.parquet"
        return self.folder / ("calibration" if part.kind is Kind.CALIBRATION else "trials") / name

    def _read(self, part: Batch, columns: list[str] | None = None) -> Any:
        with pq.ParquetFile(self._path(part), page_checksum_verification=True) as file:
            return file.read(columns, use_threads=False)

    def _write(self, part: Batch, table: Any) -> None:
        path = self._path(part)
        path.parent.mkdir(exist_ok=True)
        table = table.replace_schema_metadata({**table.schema.metadata, b"identity": self.manifest.identity})
        repeating = [name for name in table.column_names if name in ("filter", "snr_db", "trial", "frame")]
        with atomic(path) as scratch:
            pq.write_table(table, scratch, use_dictionary=repeating, write_page_checksum=True)
        self._metadata[part] = table.schema.metadata
