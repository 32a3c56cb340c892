"""Everything that the agents of one feeder are built from."""

from dataclasses import dataclass
from typing import Any

from codispatch.grid.wiring import Wiring
from codispatch.model.arrays import IntArray
from codispatch.model.devices.protocol import Devices
from codispatch.model.forecast import Forecaster
from codispatch.model.limits import Connection
from codispatch.model.rounds import Replanning
from codispatch.model.schema.methods import PlanOptions, TrackOptions
from codispatch.model.series import Series
from codispatch.model.tariff import Tariff
from codispatch.model.timeline import Timeline


@dataclass(frozen=True, eq=False)
class Control:
    """How a study's feeders are run."""

    timeline: Timeline
    tick_s: int
    tariff: Tariff
    forecaster: Forecaster
    plan: PlanOptions
    track: TrackOptions
    disperse: str
    fairness: float
    target: Series | None  # an import that plans aim for
    seed: int
    tolerance_kw: float  # the study's own; zero if it gives none
    replanning: Replanning


@dataclass(frozen=True, eq=False)
class Reference:
    """The user's pandapower network, and the slack in it that feeds this feeder."""

    net: Any
    ext_grid: int


@dataclass(frozen=True, eq=False)
class Feeder:
    name: str
    wiring: Wiring
    reference: Reference | None
    connection: Connection
    sources: tuple[Devices, ...]  # in the order of the wiring's spreads
    shards: tuple[tuple[Devices, ...], ...]  # the devices that take set-points; at least one shard
    meter: IntArray  # of each unit: the group within which its power is recorded
    generators: tuple[Devices, ...]

    @property
    def devices(self) -> list[Devices]:
        return [*self.sources, *(devices for shard in self.shards for devices in shard), *self.generators]
