"""The tree of nested groups of devices."""

from collections.abc import Hashable, Mapping, Set
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from codispatch.model.arrays import IntArray
from codispatch.model.errors import InputError
from codispatch.model.ports import NONE

Name = TypeVar("Name", bound=Hashable)


@dataclass(frozen=True, eq=False)
class Nesting(Generic[Name]):
    """Groups of devices as a tree, in which each group's parent is the smallest group that contains it."""

    names: list[Name]  # inner groups first; the indices below refer to this order
    parent: IntArray
    innermost: dict[Hashable, int]  # the smallest group of each device that is in any


def nest(groups: Mapping[Name, Set[Hashable]]) -> Nesting[Name]:
    """Build the tree. A group lies inside another if all its devices do. Raise `InputError` for a partial overlap."""
    names = sorted(groups, key=lambda name: len(groups[name]))
    parent = np.full(len(names), NONE)
    innermost: dict[Hashable, int] = {}
    outermost: dict[Hashable, int] = {}
    for index, name in enumerate(names):
        for inner in sorted({outermost[device] for device in groups[name] if device in outermost}):
            if not groups[names[inner]] <= groups[name]:
                raise InputError(
                    f"groups {names[inner]!r} and {name!r} overlap. Keep them apart, or one inside the other."
                )
            parent[inner] = index
        for device in groups[name]:
            innermost.setdefault(device, index)
            outermost[device] = index
    return Nesting(names, parent, innermost)
