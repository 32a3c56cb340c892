"""Copies of the pandas objects and pandapower networks that a study is given in place of files.

A live site's server reads this schema without pandas, so an object's type is looked up only in loaded modules.
"""

import copy
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from hashlib import sha256
from typing import Any

from codispatch.model.schema.size import MAX_CELLS, MAX_COLUMNS

_TAKEN: ContextVar[dict[int, tuple[Any, "Snapshot"]] | None] = ContextVar("snapshots", default=None)


class Snapshot:
    """An object's content at the time when the study was made. It cannot change, and is known by its `digest`."""

    def __init__(self, kind: str, title: str, content: Any, digest: str) -> None:
        self.kind = kind  # the name of the object's type
        self.title = title  # the object's own name, which may be empty
        self.content = content
        self.digest = digest

    @property
    def name(self) -> str:
        """The words by which messages call the object, as they call a file by its name."""
        return f"{self.kind} {self.title!r}" if self.title else self.kind

    def __repr__(self) -> str:
        return f"<{self.name}, SHA-256 {self.digest[:16]}>"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Snapshot) and (self.name, self.digest) == (other.name, other.digest)

    def __hash__(self) -> int:
        return hash(self.digest)

    def __deepcopy__(self, memo: Any) -> "Snapshot":
        return self


class TableSnapshot(Snapshot):
    """A Series or a DataFrame. Its `content` is an Arrow table, in which the index comes first."""


class NetworkSnapshot(Snapshot):
    """A pandapowerNet. Its `content` is the text of `pandapower.to_json`, without results."""


def _is_instance(value: Any, module: str, *types: str) -> bool:
    return isinstance(value, tuple(getattr(sys.modules.get(module), name, ()) for name in types))


def is_table(value: Any) -> bool:
    """Tell whether the value is a Series, a DataFrame or a snapshot of one."""
    return isinstance(value, TableSnapshot) or _is_instance(value, "pandas", "Series", "DataFrame")


def is_network(value: Any) -> bool:
    """Tell whether the value is a pandapowerNet or a snapshot of one."""
    return isinstance(value, NetworkSnapshot) or _is_instance(value, "pandapower", "pandapowerNet")


@contextmanager
def sharing_snapshots() -> Iterator[None]:
    """Copy each object only once within the block, since hundreds of entries may take columns from one DataFrame."""
    token = _TAKEN.set({})
    try:
        yield
    finally:
        _TAKEN.reset(token)


def snapshot(value: Any) -> Any:
    """Return a snapshot of a table or a network, and any other value as it is. Raise `ValueError` if that fails."""
    if isinstance(value, Snapshot) or not (is_table(value) or is_network(value)):
        return value
    taken = _TAKEN.get()
    taken = {} if taken is None else taken
    if id(value) not in taken:  # The object is kept too, so that no other gets its id.
        taken[id(value)] = value, _of_table(value) if is_table(value) else _of_network(value)
    return taken[id(value)][1]


def _of_network(net: Any) -> NetworkSnapshot:
    import pandapower

    inputs = copy.copy(net)
    for key in [key for key in inputs if str(key).startswith("res_")]:
        del inputs[key]  # A load flow that the user has run does not make it another network.
    inputs.update(converged=False, OPF_converged=False)
    try:
        with warnings.catch_warnings(action="ignore"):
            text = pandapower.to_json(inputs, indent=None)
    except Exception as error:  # pandapower raises whatever the network's content happens to cause.
        raise ValueError(
            f"pandapower.to_json cannot save this network ({error!s:.200}). Remove what is not data from it."
        ) from None
    title = str(net.get("name") or "")[:80]
    return NetworkSnapshot("pandapowerNet", title, text, sha256(text.encode()).hexdigest())


def _of_table(table: Any) -> TableSnapshot:
    import pyarrow as pa

    is_series = table.ndim == 1
    frame = table.to_frame("value" if table.name is None else table.name) if is_series else table
    if frame.shape[1] > MAX_COLUMNS or frame.size > MAX_CELLS:
        raise ValueError(
            f"holds more than {MAX_CELLS:,} cells or {MAX_COLUMNS:,} columns. Keep only the columns and days needed."
        )
    columns = [*_index_columns(frame), *((_header(label), values) for label, values in frame.items())]
    if is_series and len(columns) == 1:
        raise ValueError("the Series has no times. Give it a DatetimeIndex, as `frame.set_index('time')` does.")
    try:
        content = pa.table([_cells(values) for _, values in columns], names=[name for name, _ in columns])
    except (pa.ArrowException, UnicodeError) as error:
        raise ValueError(f"cannot be read ({error!s:.200}). Keep only times, numbers and text in it.") from None
    digest = sha256(repr((is_series, content.shape, content.column_names)).encode())
    for cells in content.columns:
        is_number = cells.type == pa.float64()
        digest.update(cells.to_numpy().tobytes() if is_number else repr(cells.cast(pa.string()).to_pylist()).encode())
    title = _header(table.name)[:80] if is_series and table.name is not None else ""
    return TableSnapshot("Series" if is_series else "DataFrame", title, content, digest.hexdigest())


def _header(label: Any) -> str:
    """Return a column's label as text. The levels of a MultiIndex are joined, as the rows of a file's header are."""
    return " ".join(map(str, label)).strip() if isinstance(label, tuple) else str(label)


def _index_columns(frame: Any) -> Iterator[tuple[str, Any]]:
    """Yield the levels of the index as columns, except for mere row numbers and those that repeat a column."""
    for level, label in enumerate(frame.index.names):
        values = frame.index.get_level_values(level).to_series()
        if label is None and values.dtype.kind in "iuf":
            continue
        if any(label == name and values.array.equals(column.array) for name, column in frame.items() if label):
            continue
        is_time = values.dtype.kind == "M" or _is_instance(values.dtype, "pandas", "PeriodDtype")
        yield ("time" if is_time else "index") if label is None else _header(label), values


def _cells(values: Any) -> Any:
    """Copy a column into an Arrow array of numbers, times or text. A missing value of any kind becomes a null."""
    import pyarrow as pa

    if _is_instance(values.dtype, "pandas", "PeriodDtype"):
        values = values.dt.start_time
    if _is_instance(values.dtype, "pandas", "DatetimeTZDtype"):
        return _with_offsets(values)
    if values.dtype.kind == "m":
        return _texts(values.dt.total_seconds().round().map(_duration_text, na_action="ignore"))
    if values.dtype.kind not in "iufM":
        return _texts(values)
    return pa.array(values.copy(deep=True), from_pandas=True)


def _with_offsets(times: Any) -> Any:
    """Write times as text with their offsets from UTC, since Arrow knows fewer kinds of time zone than pandas."""
    import pyarrow as pa
    import pyarrow.compute as pc

    clock = times.dt.tz_localize(None)
    minutes = (clock.array - times.dt.tz_convert(None).array).total_seconds() // 60
    offsets = pa.array(minutes, from_pandas=True).cast(pa.int64()).dictionary_encode()
    texts = [f"{'-' if n < 0 else '+'}{abs(n) // 60:02}:{abs(n) % 60:02}" for n in offsets.dictionary.to_pylist()]
    return pc.binary_join_element_wise(
        pa.array(clock, from_pandas=True).cast(pa.string()), pa.array(texts, pa.string()).take(offsets.indices), ""
    )


def _texts(values: Any) -> Any:
    import pyarrow as pa

    return pa.array(list(map(str, values)), pa.string(), mask=values.isna().to_numpy())


def _duration_text(seconds: float) -> str:
    whole = int(abs(seconds))
    return f"{'-' * (seconds < 0)}{whole // 3600}:{whole // 60 % 60:02}:{whole % 60:02}"
