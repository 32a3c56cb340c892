"""Everything that the agents of one feeder are built from."""

from dataclasses import dataclass
from typing import Any

from codispatch.grid.wiring import Wiring
from codispatch.model.arrays import IntArray
from codispatch.model.devices.protocol import Devices
from codispatch.model.forecast import Forecaster
from codispatch.model.limits import Connection
from codispatch.model.schema.methods import PlanOptions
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
    track: str
    disperse: str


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
    devices: tuple[Devices, ...]  # sources in the order of the wiring's spreads
    meter: IntArray  # of each unit: the group within which its power is recorded
