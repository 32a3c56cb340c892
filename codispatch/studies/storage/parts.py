"""Tables that grow round by round. Their rows wait in memory until they are many, and then go to Parquet parts."""

import os
import tempfile
import zlib
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

MOST_WAITING_B = 16 * 2**20
BATCH_ROWS = 200_000
_ARRAY_B = 112  # What numpy needs beside an array's values.

Columns = Mapping[str, Any]
"""Arrays of one length, or single values."""


class Parts:
    """Every row has a `key`, such as its feeder's number. Rows are read in order of key, and then as they came."""

    def __init__(self, folder: Callable[[], Path]) -> None:
        """`folder` is called when it is needed, which for a small run is never."""
        self._folder, self._waiting, self._waiting_b = folder, defaultdict[str, list[dict[str, Any]]](list), 0
        self.written: dict[str, list[int]] = {}
        """The checksum of each part, by table."""

    def __contains__(self, table: str) -> bool:
        return table in self.written or table in self._waiting

    def add(self, table: str, rows: int, key: Any, columns: Columns) -> None:
        arrays = {
            name: np.array(own) if isinstance(own, np.ndarray) and own.ndim else np.full(rows, own)
            for name, own in {"key": key, **columns}.items()
        }
        self._waiting[table].append(arrays)
        self._waiting_b += sum(own.nbytes + _ARRAY_B for own in arrays.values())
        if self._waiting_b > MOST_WAITING_B:
            self.flush()

    def flush(self) -> None:
        """Afterwards every row is safely on the disk."""
        for table in list(self._waiting):
            path = part_path(self._folder(), table, len(self.written.get(table, ())))
            pq.write_table(_joined(self._waiting[table]), path, use_dictionary=["key", "time"], write_statistics=False)
            with path.open("r+b") as file:
                os.fsync(file.fileno())
            self.written.setdefault(table, []).append(checksum(path))
            del self._waiting[table]
        self._waiting_b = 0

    def whole(self, table: str) -> pd.DataFrame:
        return _in_order(pa.concat_tables(self._pieces(table), promote_options="permissive"))

    def batches(self, table: str) -> Iterator[pd.DataFrame]:
        """The same rows, of which no more than a part and two batches are in memory at a time.

        The parts run over time and the batches over keys. So each part is first dealt out to a file for each batch.
        """
        counts, schemas = np.zeros(0, dtype=np.int64), list[Any]()
        for piece in self._pieces(table):
            own = np.bincount(piece["key"].to_numpy(), minlength=len(counts))
            own[: len(counts)] += counts
            counts, schemas = own, [pa.unify_schemas([*schemas, piece.schema], promote_options="permissive")]
        if counts.sum() <= BATCH_ROWS:
            yield self.whole(table)
            return
        # A key with more rows than a batch has a file of its own, which needs no sorting.
        long = counts > BATCH_ROWS
        firsts = np.flatnonzero((np.diff((counts.cumsum() - counts) // BATCH_ROWS, prepend=-1) > 0) | long)
        with tempfile.TemporaryDirectory(dir=self._folder()) as scratch:
            for piece in self._pieces(table):
                _deal(
                    pa.concat_tables([schemas[0].empty_table(), piece], promote_options="permissive"), firsts, scratch
                )
            for number, first in enumerate(firsts):
                if (path := Path(scratch, str(number))).exists():
                    pieces = _dealt(path)
                    yield from map(_in_order, pieces if long[first] else [pa.concat_tables(pieces)])
                    path.unlink()

    def _pieces(self, table: str) -> Iterator[Any]:
        for number in range(len(self.written.get(table, ()))):
            with pq.ParquetFile(part_path(self._folder(), table, number)) as file:
                yield file.read(use_threads=False)
        if table in self._waiting:
            yield _joined(self._waiting[table])


def part_path(folder: Path, table: str, number: int) -> Path:
    return folder / f"{table}-{number:05}.parquet"


def checksum(path: Path) -> int:
    return zlib.crc32(path.read_bytes())


def _joined(chunks: list[dict[str, Any]]) -> Any:
    return pa.table({name: np.concatenate([own[name] for own in chunks]) for name in chunks[0]})


def _sorted(rows: Any) -> Any:
    keys = rows["key"].to_numpy()
    return rows if (keys[1:] >= keys[:-1]).all() else rows.take(np.argsort(keys, kind="stable"))


def _in_order(rows: Any) -> pd.DataFrame:
    return _sorted(rows).to_pandas(use_threads=False)


def _deal(rows: Any, firsts: Any, folder: str) -> None:
    rows, options = _sorted(rows), pa.ipc.IpcWriteOptions(compression="lz4", use_threads=False)
    edges = np.append(rows["key"].to_numpy().searchsorted(firsts), len(rows))
    for number in np.flatnonzero(np.diff(edges)):
        with Path(folder, str(number)).open("ab") as file, pa.ipc.new_stream(file, rows.schema, options=options) as out:
            out.write_table(rows[edges[number] : edges[number + 1]])


def _dealt(path: Path) -> Iterator[Any]:
    with pa.OSFile(str(path)) as file:
        while file.tell() < file.size():
            yield pa.ipc.open_stream(file).read_all()
