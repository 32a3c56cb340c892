"""What a feeder carries from one round to the next, as named arrays. Checkpoints hold them, so the names are fixed.

They do not depend on where the agents run: what belongs to a unit is kept by its number, in NAME and NAME.unit.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from codispatch.model.arrays import FloatArray, IntArray

Arrays = dict[str, NDArray[Any]]


def by_unit(prefix: str, unit: IntArray, columns: Mapping[str, FloatArray]) -> Arrays:
    """Each column has a row for each unit. It is laid flat, since the width differs from one entry to the next."""
    arrays: Arrays = {}
    for name, rows in columns.items():
        arrays[f"{prefix}.{name}"] = rows.ravel()
        arrays[f"{prefix}.{name}.unit"] = unit.repeat(rows.size // max(len(unit), 1))
    return arrays


def merged(parts: Iterable[Arrays]) -> Arrays:
    """Of `by_unit`'s, in order of unit."""
    pieces = defaultdict(list)
    for part in parts:
        for name, values in part.items():
            pieces[name].append(values)
    arrays = {name: np.concatenate(own) for name, own in pieces.items()}
    for name in (name.removesuffix(".unit") for name in pieces if name.endswith(".unit")):
        order = np.argsort(arrays[f"{name}.unit"], kind="stable")
        arrays[name], arrays[f"{name}.unit"] = arrays[name][order], arrays[f"{name}.unit"][order]
    return arrays


def of_units(arrays: Arrays, name: str, units: IntArray) -> tuple[IntArray, FloatArray]:
    """The part of one flat column that belongs to some units."""
    unit = arrays.get(f"{name}.unit", units[:0])
    own = np.isin(unit, units)
    return unit[own], arrays.get(name, np.zeros(0))[own]


def prefixed(prefix: str, arrays: Mapping[str, NDArray[Any]]) -> Arrays:
    return {f"{prefix}.{name}": values for name, values in arrays.items()}


def unprefixed(prefix: str, arrays: Arrays) -> Arrays:
    """The reverse of `prefixed`."""
    start = f"{prefix}."
    return {name.removeprefix(start): values for name, values in arrays.items() if name.startswith(start)}
