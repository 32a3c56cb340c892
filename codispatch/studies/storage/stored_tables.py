"""Tables that are too long to hold: written in batches, and read only if someone asks."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from codispatch.model.results import LazyTable


class StoredTable(LazyTable):
    """The file is held open, so its rows are still these after it has been replaced or removed."""

    def __init__(self, path: Path) -> None:
        self._file, self._frame = pa.OSFile(str(path)), None

    def frame(self) -> pd.DataFrame:
        if self._frame is None:
            self._frame = self.read()
            self.close()
        return self._frame

    def read(self, *, without: Collection[str] = (), as_codes: Sequence[str] = ()) -> pd.DataFrame:
        """`as_codes` are columns of text to read as categories."""
        file = pq.ParquetFile(self._file, read_dictionary=as_codes)
        return file.read([name for name in file.schema_arrow.names if name not in without]).to_pandas()

    def close(self) -> None:
        self._file.close()


def store_tables(tables: Mapping[str, Iterable[pd.DataFrame]], folder: Path) -> dict[str, StoredTable]:
    for table, batches in tables.items():
        with ExitStack() as stack:
            writer = None
            for batch in batches:
                rows = pa.Table.from_pandas(batch, preserve_index=False, nthreads=1)
                writer = writer or stack.enter_context(pq.ParquetWriter(folder / f"{table}.parquet", rows.schema))
                writer.write_table(rows)
    return {table: StoredTable(folder / f"{table}.parquet") for table in tables}
