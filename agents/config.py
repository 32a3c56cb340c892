"""Everything that the agents of one feeder are built from."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from codispatch.grid.wiring import Trunk, Wiring
from codispatch.model.arrays import IntArray
from codispatch.model.device_protocol import Devices
from codispatch.model.drivers import Hedging
from codispatch.model.forecast import Forecaster
from codispatch.model.limits import Connection, SharedLimit
from codispatch.model.rounds import Replanning
from codispatch.model.schema.city import CityOptions
from codispatch.model.schema.methods import PlanOptions, TrackOptions
from codispatch.model.series import Series
from codispatch.model.tariff import Tariff
from codispatch.model.timeline import Timeline


@dataclass(frozen=True, eq=False)
class RunConfig:
    """The settings under which all of a study's feeders are run."""

    timeline: Timeline
    tick_s: int
    tariff: Tariff
    forecaster: Forecaster
    plan: PlanOptions
    track: TrackOptions
    disperse: str
    hedging: Hedging
    target: Series | None  # an import that plans aim for
    holds_final_soc: bool  # whether the study states a battery's `final_soc`
    seed: int
    tolerance_kw: float  # the study's; zero if it gives none
    replanning: Replanning
    city: CityOptions
    keeps_element_steps: bool = False  # whether every bus and branch is recorded in every step


@dataclass(frozen=True, eq=False)
class PandapowerReference:
    """The user's pandapower network, and the slack in it that feeds this feeder."""

    net: Any
    ext_grid: int


@dataclass(frozen=True, eq=False)
class Feeder:
    """One feeder's network, limits and devices."""

    name: str
    wiring: Wiring
    reference: PandapowerReference | None
    connection: Connection
    sources: tuple[Devices, ...]  # in the order of the wiring's allocations
    shards: tuple[tuple[Devices, ...], ...]  # the devices that take set-points; at least one shard
    meter: IntArray  # of each unit: the group within which its power is recorded
    generators: tuple[Devices, ...]
    trunk: Trunk | None = None  # if it is a part of an island, whose feeders are in the order of the trunk's ports
    shared: tuple[SharedLimit, ...] = ()

    @property
    def devices(self) -> list[Devices]:
        """All of the feeder's devices."""
        return [*self.sources, *(devices for shard in self.shards for devices in shard), *self.generators]


def coupled_feeders(feeders: Sequence[Feeder]) -> tuple[dict[SharedLimit, list[int]], dict[Trunk, list[int]]]:
    """Return the numbers of the feeders under each shared limit, and under each trunk that is more than a slack."""
    under_limit = defaultdict[SharedLimit, list[int]](list)
    under_trunk = defaultdict[Trunk, list[int]](list)
    for number, feeder in enumerate(feeders):
        for limit in feeder.shared:
            under_limit[limit].append(number)
        if feeder.trunk and not feeder.trunk.is_bare:
            under_trunk[feeder.trunk].append(number)
    return under_limit, under_trunk
