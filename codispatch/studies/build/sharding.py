"""Deal a feeder's devices to shards. The deal follows from the study alone, never from the placement."""

from collections.abc import Sequence
from math import ceil

import numpy as np

from codispatch.model.device_protocol import Devices
from codispatch.model.ports import NONE, Ports

_DEVICES_A_SHARD = 25_000
_MOST_BY_DEFAULT = 8


def deal_devices(fleet: Sequence[Devices], ports: Ports, shards: int | None) -> tuple[tuple[Devices, ...], ...]:
    """Dealing each kind in turn makes the shards alike, which the solver needs to converge quickly.

    A limited group stays whole, so that its shard can keep the limit alone while the plan is followed.
    """
    count = sum(devices.count for devices in fleet)
    shards = max(min(shards or min(ceil(count / _DEVICES_A_SHARD), _MOST_BY_DEFAULT), count), 1)
    outermost = np.full(len(ports), NONE)
    for number, top in enumerate(np.flatnonzero(ports.group_parent == NONE).tolist()):
        outermost[ports.within(top)] = number
    hands: list[list[Devices]] = [[] for _ in range(shards)]
    dealt = 0
    for devices in fleet:
        group = outermost[devices.device_ports()]
        shard = np.where(group == NONE, dealt + np.arange(devices.count), group) % shards
        for index in np.unique(shard):
            hands[index].append(devices.select(np.flatnonzero(shard == index)))
        dealt += devices.count
    return tuple(map(tuple, hands))
