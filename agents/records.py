"""The state of a feeder, and what the loop writes down."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from codispatch.coordinator.crowding import Headroom
from codispatch.grid.wiring import Flows, Gap
from codispatch.model.arrays import FloatArray, Rows
from codispatch.model.devices.protocol import State
from codispatch.model.plan import Plan, Schedule
from codispatch.model.rounds import Commitment
from codispatch.model.timeline import Timeline

if TYPE_CHECKING:
    from codispatch.coordinator.reschedule import Lookout


@dataclass(frozen=True, eq=False)
class ShardState:
    devices: tuple[State, ...]
    schedule: tuple[Timeline, Schedule] | None


@dataclass(frozen=True, eq=False)
class InForce:
    """The latest plan, with what only its tracking needs."""

    plan: Plan
    headroom: Headroom
    excess_kw: FloatArray  # (4, n, T) by which the plan knowingly passes the network's limits
    lookout: "Lookout | None"  # under `reschedule`


@dataclass(frozen=True, eq=False)
class FeederState:
    """All that a feeder carries from one step to the next. Fresh agents can go on from it."""

    shards: tuple[ShardState, ...]
    in_force: InForce | None
    standing: Commitment
    peaks_kw: dict[tuple[int, int], float]  # the highest import of each local year and month


@dataclass(frozen=True, eq=False)
class Totals:
    """What some units did in one tick."""

    point: FloatArray  # (2M,)
    uncontrolled_point: FloatArray
    metered: FloatArray  # (3, meters) power, reactive power and energy
    known_from_s: int

    def __add__(self, other: "Totals") -> "Totals":
        return Totals(
            self.point + other.point,
            self.uncontrolled_point + other.uncontrolled_point,
            self.metered + other.metered,
            max(self.known_from_s, other.known_from_s),
        )


@dataclass(frozen=True, eq=False)
class Ticks(Rows):
    """What entered the grid at each tick."""

    levels: FloatArray  # (K, S)
    point: FloatArray  # (K, 2M)
    uncontrolled_point: FloatArray


@dataclass(frozen=True, eq=False)
class Metered(Rows):
    """What each of the feeder's meters saw in each step, shape (T, meters). Energies are those of units present."""

    power_kw: FloatArray
    reactive_kvar: FloatArray
    energy_kwh: FloatArray


@dataclass(frozen=True, eq=False)
class Slot:
    """What happened over some steps."""

    ticks: Ticks
    flows: Flows  # a row per tick
    uncontrolled_flows: Flows
    metered: Metered

    @classmethod
    def join(cls, slots: Sequence["Slot"]) -> "Slot":
        return cls(
            ticks=Ticks.join([slot.ticks for slot in slots]),
            flows=Flows.join([slot.flows for slot in slots]),
            uncontrolled_flows=Flows.join([slot.uncontrolled_flows for slot in slots]),
            metered=Metered.join([slot.metered for slot in slots]),
        )


@dataclass(frozen=True, eq=False)
class Audit:
    gap: Gap
    broken_limits: list[str]
    energy_kwh: FloatArray  # of each unit, at the end


@dataclass(frozen=True, eq=False)
class FeederRecord:
    plans: list[Plan]  # one per round
    run: Slot
    audit: Audit
