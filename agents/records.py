"""The state of a feeder, and what the loop writes down."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from codispatch.agents.state import Arrays
from codispatch.coordinator.dispersion.ev_lookahead import Headroom
from codispatch.coordinator.dispersion.pilots import SentPilots
from codispatch.grid.wiring import Flows, LoadFlowMismatch
from codispatch.model.arrays import ArrayTable, ComplexArray, FloatArray, IntArray, sum_by
from codispatch.model.device_protocol import Electrics, Outcome, State
from codispatch.model.events import NO_EVENT, Event
from codispatch.model.plan import Plan, Schedule
from codispatch.model.ports import Ports
from codispatch.model.rounds import Commitment, Round
from codispatch.model.series import Series
from codispatch.model.timeline import Timeline

if TYPE_CHECKING:
    from codispatch.agents.control.trackers import Tracker
    from codispatch.coordinator.tracking.battery_mpc.kalman import Estimate


@dataclass(frozen=True, eq=False)
class ShardState:
    devices: tuple[State, ...]
    schedule: tuple[Timeline, Schedule] | None
    estimates: dict[int, "Estimate"]  # of the circuits, by unit
    sent_pilots: SentPilots


@dataclass(frozen=True, eq=False)
class ActivePlan:
    """The latest plan, with what only its tracking needs."""

    plan: Plan
    headroom: Headroom
    excess_kw: FloatArray  # (4, n, T) by which the plan knowingly passes the network's limits
    tracker: "Tracker"
    reference_kva: ComplexArray  # (T,) what tracking aims at: the plan, unless an update has moved off it
    tolerance_kw: float
    stored_kwh: Series  # the batteries' energy at each step's end, by the last plan that committed anything
    head_pu: FloatArray | None  # (T,) the voltage that the plan expects of the trunk


@dataclass(frozen=True, eq=False)
class FeederState:
    """All that a feeder carries from one step to the next. Fresh agents can go on from it."""

    shards: tuple[ShardState, ...]
    active_plan: ActivePlan | None
    commitment: Commitment
    peaks_kw: dict[tuple[int, int], float]  # the highest import of each local year and month
    generators: tuple[State, ...]
    recent_levels: FloatArray  # (S, MEMORY) of the latest ticks, as far as they were known in time
    alert: bool  # whether the last step asked for a new plan


@dataclass(frozen=True, eq=False)
class Totals:
    """What some units did in one tick."""

    point: FloatArray  # (2M,)
    uncontrolled_point: FloatArray
    metered: FloatArray  # (3, meters) power, reactive power and energy
    known_from_s: int
    electrics: tuple[Electrics, ...]
    events: Event

    @classmethod
    def of(cls, outcome: Outcome, ports: Ports, meter: IntArray, events: Event = NO_EVENT) -> "Totals":
        """`meter` is that of each of the feeder's units."""
        done = outcome.delivery
        readings = np.stack([done.power_kw, done.reactive_kvar, done.energy_kwh], axis=1)
        return cls(
            point=ports.point(done.port, done.power_kw, done.reactive_kvar),
            uncontrolled_point=ports.point(done.port, done.uncontrolled_kw),
            metered=sum_by(meter[done.unit], readings, int(meter[-1]) + 1 if len(meter) else 0).T,
            known_from_s=outcome.known_from_s,
            electrics=outcome.electrics,
            events=events,
        )

    def __add__(self, other: "Totals") -> "Totals":
        return Totals(
            self.point + other.point,
            self.uncontrolled_point + other.uncontrolled_point,
            self.metered + other.metered,
            max(self.known_from_s, other.known_from_s),
            self.electrics + other.electrics,
            self.events | other.events,
        )


@dataclass(frozen=True, eq=False)
class TickRecord:
    """What happened in a tick, and what its controller expected."""

    levels: FloatArray
    levels_known_s: IntArray
    totals: Totals
    expected_levels: FloatArray
    expected_point: FloatArray
    expected_kva: complex  # the import
    events: Event
    fallback: int
    strained: bool  # whether the devices were what forced fallback 2 or 3
    generation_cost: float
    drift: float  # of the batteries from their planned energy, as a share of their capacity

    @property
    def known_from_s(self) -> int:
        return int(self.levels_known_s.max(initial=self.totals.known_from_s))


@dataclass(frozen=True, eq=False)
class TickRecords(ArrayTable):
    """What entered the grid at each tick."""

    levels: FloatArray  # (K, S)
    point: FloatArray  # (K, 2M)
    uncontrolled_point: FloatArray
    reference_kw: FloatArray  # (K,) what its step aimed at
    events: IntArray
    fallback: IntArray
    generation_cost: FloatArray
    electrics: FloatArray  # (K, C, 7) of the batteries with a circuit, in order of unit


@dataclass(frozen=True, eq=False)
class MeterReadings(ArrayTable):
    """What each of the feeder's meters saw in each step, shape (T, meters). Energies are those of units present."""

    power_kw: FloatArray
    reactive_kvar: FloatArray
    energy_kwh: FloatArray


@dataclass(frozen=True, eq=False)
class StepBatch:
    """What happened over some steps."""

    ticks: TickRecords
    flows: Flows  # a row per tick
    uncontrolled_flows: Flows
    metered: MeterReadings
    alerts: tuple[tuple[Round, Plan], ...] = ()  # the plans that were made on the way

    @classmethod
    def join(cls, slots: Sequence["StepBatch"]) -> "StepBatch":
        return cls(
            ticks=TickRecords.join([slot.ticks for slot in slots]),
            flows=Flows.join([slot.flows for slot in slots]),
            uncontrolled_flows=Flows.join([slot.uncontrolled_flows for slot in slots]),
            metered=MeterReadings.join([slot.metered for slot in slots]),
        )


@dataclass(frozen=True, eq=False)
class Validation:
    gap: LoadFlowMismatch
    broken_limits: list[str]
    energy_kwh: FloatArray  # of each unit, at the end


@dataclass(frozen=True, eq=False)
class RoundResult:
    """What a feeder did in one round."""

    planned: list[tuple[Round, Plan]]  # the round's own plan, and those after alerts
    batch: StepBatch | None  # None if the next round follows at once
    state: Arrays  # at its end


@dataclass(frozen=True)
class Failure:
    """An island's own code has raised. It takes no further part."""

    cause: str
    from_s: int = 0  # its figures end here


def marked(state: Arrays, failure: Failure) -> Arrays:
    return state | {"failure.cause": np.array(failure.cause), "failure.from_s": np.array(failure.from_s)}


def failure_in(state: Arrays) -> Failure | None:
    return Failure(str(state["failure.cause"]), int(state["failure.from_s"])) if "failure.cause" in state else None
