"""Read the factors of SimBench's profiles, from the tables in `net.profiles` or from a file with the same columns."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from codispatch.files.meters import WideTable
from codispatch.model.arrays import IntArray
from codispatch.model.errors import InputError
from codispatch.model.schema.inputs import ShapeFile, TableFile
from codispatch.model.series import Series

ZONE = "Europe/Berlin"
"""SimBench's stamps are in German local time, with both clock changes."""

_TIME_FORMAT = "%d.%m.%Y %H:%M"
_STORED_IN = {"load": ("load",), "sgen": ("renewables", "powerplants"), "storage": ("storage",)}


def read_factors(spec: TableFile, columns: Sequence[str]) -> tuple[dict[str, Series], list[str]]:
    """Return those of the columns that a file has, and notes on what was assumed."""
    table = WideTable.open(spec)
    present = set(table.value_columns())
    # Read as kW, the factors are taken as they stand, whatever a profile's name seems to say of a unit.
    keys: dict[str, Any] = dict(spec) | {"unit": "kW", "scale": 1, "cumulative": False}
    specs = {name: ShapeFile.model_construct(column=(name,), **keys) for name in columns if name in present}
    return table.read(specs, ZONE)


def stored_factors(stored: Mapping[str, Any], wanted: Sequence[tuple[str, str]]) -> dict[tuple[str, str], Series]:
    """Return the series that `net.profiles` holds, of some pairs of a network's table and a column of factors."""
    factors = {}
    edges_s: dict[str, IntArray] = {}
    for table, column in wanted:
        for key in _STORED_IN[table]:
            if isinstance(frame := stored.get(key), pd.DataFrame) and column in frame:
                if key not in edges_s:
                    edges_s[key] = _edges_s(frame, key)
                values = pd.to_numeric(frame.loc[:, [column]].iloc[:, 0], errors="coerce").to_numpy(float)
                if not np.isfinite(values).all():
                    row = frame.index[~np.isfinite(values)][0]
                    raise InputError(f"profiles[{key!r}] has no number in row {row} of {column!r}. Fill it in.")
                factors[table, column] = Series(edges_s[key], values)
    return factors


def _edges_s(frame: pd.DataFrame, key: str) -> IntArray:
    """Return the edges of a table's intervals in UTC. Its `time` must mark their starts, at even distances."""
    fault = InputError(
        f"profiles[{key!r}] needs a column `time` as SimBench writes it: evenly spaced stamps such as "
        f"31.01.2016 23:45, on the clock of {ZONE}. Correct it."
    )
    try:
        times = pd.DatetimeIndex(pd.to_datetime(frame["time"], format=_TIME_FORMAT))
        if times.tz is None:  # Of the hour that clocks repeat, the first pass is in summer time.
            times = times.tz_localize(ZONE, ambiguous=~times.duplicated(), nonexistent="NaT")
    except (KeyError, ValueError, TypeError):
        raise fault from None
    starts_s = times.as_unit("s").asi8
    if times.hasnans or len(steps_s := np.unique(np.diff(starts_s))) != 1 or steps_s[0] <= 0:
        raise fault
    return np.append(starts_s, starts_s[-1] + steps_s[0])
