"""Tables that are too long to hold in memory: collected in Parquet parts, sorted on disk, and read back lazily."""

import tempfile
import zlib
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from codispatch.model.results import LazyTable
from codispatch.studies.storage.authorship import sync_file

MOST_WAITING_B = 16 * 2**20
BATCH_ROWS = 200_000
_ARRAY_B = 112  # What numpy needs beside an array's values.

Columns = Mapping[str, Any]
"""Arrays of one length, or single values."""


class Parts:
    """Tables that grow round by round. Their rows wait in memory until they are many, and then go to Parquet parts.

    Every row has a `key`, such as its feeder's number. Rows are read in order of key, and then as they came.
    """

    def __init__(self, folder: Callable[[], Path]) -> None:
        """`folder` is called when it is needed, which for a small run is never."""
        self._folder = folder
        self._waiting = defaultdict[str, list[dict[str, Any]]](list)
        self._waiting_b = 0
        self.written: dict[str, list[int]] = {}
        """The checksum of each part, by table."""

    def __contains__(self, table: str) -> bool:
        return table in self.written or table in self._waiting

    def add(self, table: str, rows: int, key: Any, columns: Columns) -> None:
        """Append rows to a table. The key, and each column, is an array or one value for all rows."""
        arrays = {
            name: np.array(values) if isinstance(values, np.ndarray) and values.ndim else np.full(rows, values)
            for name, values in {"key": key, **columns}.items()
        }
        self._waiting[table].append(arrays)
        self._waiting_b += sum(values.nbytes + _ARRAY_B for values in arrays.values())
        if self._waiting_b > MOST_WAITING_B:
            self.flush()

    def flush(self) -> None:
        """Write all waiting rows safely to the disk."""
        for table in list(self._waiting):
            path = part_path(self._folder(), table, len(self.written.get(table, ())))
            pq.write_table(_joined(self._waiting[table]), path, use_dictionary=["key", "time"], write_statistics=False)
            sync_file(path)
            self.written.setdefault(table, []).append(checksum(path))
            del self._waiting[table]
        self._waiting_b = 0

    def whole(self, table: str) -> pd.DataFrame:
        """Return a table's rows, in order."""
        return _in_order(pa.concat_tables(self._pieces(table), promote_options="permissive"))

    def batches(self, table: str) -> Iterator[pd.DataFrame]:
        """Yield a table's rows in order, with no more than a part and two batches in memory at a time.

        This is an external distribution sort. The parts run over time and the batches over keys, so each part is first
        distributed to a bucket file for each batch. pyarrow's sort holds the whole table, and the memory of its
        partitioned writer grows with the table too.
        """
        rows_per_key = np.zeros(0, dtype=np.int64)
        schema = pa.schema([])
        for piece in self._pieces(table):
            counts = np.bincount(piece["key"].to_numpy(), minlength=len(rows_per_key))
            counts[: len(rows_per_key)] += rows_per_key
            rows_per_key = counts
            schema = pa.unify_schemas([schema, piece.schema], promote_options="permissive")
        if rows_per_key.sum() <= BATCH_ROWS:
            yield self.whole(table)
            return
        # A key with more rows than a batch has a bucket to itself, which needs no sorting.
        is_long = rows_per_key > BATCH_ROWS
        batch_of_key = (rows_per_key.cumsum() - rows_per_key) // BATCH_ROWS
        first_keys = np.flatnonzero((np.diff(batch_of_key, prepend=-1) > 0) | is_long)
        with tempfile.TemporaryDirectory(dir=self._folder()) as scratch:
            for piece in self._pieces(table):
                rows = pa.concat_tables([schema.empty_table(), piece], promote_options="permissive")
                _append_to_buckets(rows, first_keys, scratch)
            for number, first_key in enumerate(first_keys):
                if (path := Path(scratch, str(number))).exists():
                    pieces = _read_bucket(path)
                    yield from map(_in_order, pieces if is_long[first_key] else [pa.concat_tables(pieces)])
                    path.unlink()

    def _pieces(self, table: str) -> Iterator[Any]:
        for number in range(len(self.written.get(table, ()))):
            with pq.ParquetFile(part_path(self._folder(), table, number)) as file:
                yield file.read(use_threads=False)
        if table in self._waiting:
            yield _joined(self._waiting[table])


def part_path(folder: Path, table: str, number: int) -> Path:
    """Return the file of a table's part."""
    return folder / f"{table}-{number:05}.parquet"


def checksum(path: Path) -> int:
    """Return the CRC-32 of a file."""
    return zlib.crc32(path.read_bytes())


def _joined(chunks: list[dict[str, Any]]) -> Any:
    return pa.table({name: np.concatenate([chunk[name] for chunk in chunks]) for name in chunks[0]})


def _sorted(rows: Any) -> Any:
    keys = rows["key"].to_numpy()
    return rows if (keys[1:] >= keys[:-1]).all() else rows.sort_by("key")  # The sort is stable.


def _in_order(rows: Any) -> pd.DataFrame:
    return _sorted(rows).to_pandas(use_threads=False)


def _append_to_buckets(rows: Any, first_keys: Any, folder: str) -> None:
    """Append each row to the file of its bucket. `first_keys` holds the least key of each bucket."""
    rows, options = _sorted(rows), pa.ipc.IpcWriteOptions(compression="lz4", use_threads=False)
    edges = np.append(rows["key"].to_numpy().searchsorted(first_keys), len(rows))
    for number in np.flatnonzero(np.diff(edges)):
        with Path(folder, str(number)).open("ab") as file, pa.ipc.new_stream(file, rows.schema, options=options) as out:
            out.write_table(rows[edges[number] : edges[number + 1]])


def _read_bucket(path: Path) -> Iterator[Any]:
    with pa.OSFile(str(path)) as file:
        while file.tell() < file.size():
            yield pa.ipc.open_stream(file).read_all()


class StoredTable(LazyTable):
    """A table in a Parquet file, which is read when it is first used.

    The file is held open, so the rows outlast its being replaced or removed.
    """

    def __init__(self, path: Path) -> None:
        self._file, self._frame = pa.OSFile(str(path)), None

    def frame(self) -> pd.DataFrame:
        """Return the whole table, and keep it in memory."""
        if self._frame is None:
            self._frame = self.read()
            self.close()
        return self._frame

    def read(self, *, without: Collection[str] = (), as_codes: Sequence[str] = ()) -> pd.DataFrame:
        """Read the table without some columns. `as_codes` are columns of text to read as categories."""
        file = pq.ParquetFile(self._file, read_dictionary=as_codes)
        return file.read([name for name in file.schema_arrow.names if name not in without]).to_pandas()

    def close(self) -> None:
        """Close the file."""
        self._file.close()


def store_tables(tables: Mapping[str, Iterable[pd.DataFrame]], folder: Path) -> dict[str, StoredTable]:
    """Write each table to a file in `folder`, batch by batch, and return the tables as stored."""
    for table, batches in tables.items():
        with ExitStack() as stack:
            writer = None
            for batch in batches:
                rows = pa.Table.from_pandas(batch, preserve_index=False, nthreads=1)
                writer = writer or stack.enter_context(pq.ParquetWriter(folder / f"{table}.parquet", rows.schema))
                writer.write_table(rows)
    return {table: StoredTable(folder / f"{table}.parquet") for table in tables}
