"""The limits through which each unit's power flows."""

from typing import NamedTuple

import numpy as np

from codispatch.model.arrays import FloatArray, IntArray
from codispatch.model.compilation import compiled
from codispatch.model.errors import InputError


class Paths(NamedTuple):
    """A sparse matrix from *places*, where units connect, to *nodes*, where limits apply.

    Node 0 is the connection point, and place 0 lies behind it alone.

    Of the power at place p, `share[k]` flows through `node[k]`, for each k in `start[p]:start[p + 1]`.
    A share is negative where drawing power relieves a limit, as it can in a ring or on another phase.
    """

    nodes: int
    start: IntArray
    node: IntArray
    share: FloatArray


def weighted_paths(share: FloatArray) -> Paths:
    """Return the paths where `share[g, p]`, from −1 to 1, of the power at place p + 1 counts at node g + 1."""
    table = np.zeros((share.shape[1] + 1, len(share) + 1))
    table[:, 0], table[1:, 1:] = 1, share.T
    place, node = np.nonzero(table)
    return Paths(len(share) + 1, np.searchsorted(place, np.arange(len(table) + 1)), node.copy(), table[place, node])


def nested_paths(parent: IntArray) -> Paths:
    """Return the paths of nested groups. Group g is place and node g + 1; its `parent` encloses it, or is -1."""
    if ((parent < -1) | (parent >= len(parent))).any():
        raise InputError(f"A group's parent must be -1 or one of the {len(parent)} groups.")
    paths = [[0]]
    for group in range(len(parent)):
        paths.append(path := [group + 1])
        while path[-1]:
            if len(path) > len(parent):
                raise InputError(f"Group {group} never leads to the connection point. Check the parents.")
            path.append(parent[path[-1] - 1] + 1)
    node = np.concatenate(paths).astype(np.int64)
    return Paths(len(paths), np.cumsum([0, *map(len, paths)]), node, np.ones(len(node)))


def path_labels(paths: Paths) -> IntArray:
    """Return a label for each place, which is the same for places with the same path."""
    labels: dict[bytes, int] = {}
    links = map(slice, paths.start[:-1], paths.start[1:])
    keys = (paths.node[link].tobytes() + paths.share[link].tobytes() for link in links)
    return np.array([labels.setdefault(key, len(labels)) for key in keys])


@compiled()
def along_paths(paths: Paths, table: FloatArray) -> FloatArray:
    """Sum a table of nodes, such as prices, along each place's path, weighted by the shares."""
    total = np.zeros((len(paths.start) - 1, table.shape[1]))
    for place in range(len(total)):
        for k in range(paths.start[place], paths.start[place + 1]):
            _add(total[place], paths.share[k], table[paths.node[k]])
    return total


@compiled()
def behind_nodes(paths: Paths, place: IntArray, table: FloatArray) -> FloatArray:
    """Sum a table of units, such as powers, into each node that they are behind, weighted by the shares."""
    by_place, total = np.zeros((len(paths.start) - 1, table.shape[1])), np.zeros((paths.nodes, table.shape[1]))
    for j in range(len(place)):
        _add(by_place[place[j]], 1.0, table[j])
    for index in range(len(by_place)):
        for k in range(paths.start[index], paths.start[index + 1]):
            _add(total[paths.node[k]], paths.share[k], by_place[index])
    return total


@compiled(inline="always")
def _add(total: FloatArray, factor: float, row: FloatArray) -> None:
    for t in range(len(total)):
        total[t] += factor * row[t]
