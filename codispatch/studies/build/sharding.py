"""Partition a feeder's devices into shards. The partition follows from the study alone, never from the placement."""

from collections.abc import Sequence
from math import ceil

import numpy as np

from codispatch.model.device_protocol import Devices
from codispatch.model.ports import NONE, Ports

_DEVICES_A_SHARD = 25_000
_MOST_BY_DEFAULT = 8


def shard_devices(fleet: Sequence[Devices], ports: Ports, shards: int | None) -> tuple[tuple[Devices, ...], ...]:
    """Return each shard's devices, assigned round-robin.

    Assigning each kind in turn makes the shards alike, which the solver needs to converge quickly. A limited group
    stays whole, so that its shard can keep the limit alone while the plan is followed.
    """
    count = sum(devices.count for devices in fleet)
    wanted = shards or min(ceil(count / _DEVICES_A_SHARD), _MOST_BY_DEFAULT)
    shards = max(min(wanted, count), 1)
    outermost = np.full(len(ports), NONE)
    for number, top in enumerate(np.flatnonzero(ports.group_parent == NONE).tolist()):
        outermost[ports.within(top)] = number
    partitions: list[list[Devices]] = [[] for _ in range(shards)]
    assigned = 0
    for devices in fleet:
        group = outermost[devices.device_ports()]
        shard = np.where(group == NONE, assigned + np.arange(devices.count), group) % shards
        for index in np.unique(shard):
            partitions[index].append(devices.select(np.flatnonzero(shard == index)))
        assigned += devices.count
    return tuple(map(tuple, partitions))
