"""What the agents write down: the active plan, and the records of ticks, steps and rounds."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from codispatch.coordinator.dispersion.ev_lookahead import Headroom
from codispatch.coordinator.dispersion.ev_outlook import ChargingOutlook
from codispatch.grid.monitoring import ElementRecord
from codispatch.grid.wiring import Flows, LoadFlowMismatch
from codispatch.model.arrays import ArrayTable, ComplexArray, FloatArray, IntArray, sum_by
from codispatch.model.device_protocol import Electrics, Outcome
from codispatch.model.events import NO_EVENT, Event
from codispatch.model.plan import Plan
from codispatch.model.ports import Ports
from codispatch.model.rounds import Round

if TYPE_CHECKING:
    from codispatch.agents.control.direct import Tracker
    from codispatch.agents.state import Arrays


@dataclass(frozen=True, eq=False)
class ActivePlan:
    """The plan that a feeder follows, with what only its tracking needs."""

    plan: Plan
    headroom: Headroom
    outlook: ChargingOutlook | None  # None if the cars follow the plan, and do not book their own steps
    excess_kw: FloatArray  # (L, T) by which the plan knowingly violates the network's limits
    jump_kw: FloatArray  # (L, 1) by which the load may move each of those limits before that is measured
    tracker: "Tracker"
    reference_kva: ComplexArray  # (T,) what tracking aims at: the plan, unless an update has moved off it
    tolerance_kw: float
    head_pu: FloatArray | None  # (T,) the voltage that the plan expects at the feeder's head


@dataclass(frozen=True, eq=False)
class UnitTotals:
    """What some units did in one tick, summed by port and by meter."""

    point: FloatArray  # (2M,)
    uncontrolled_point: FloatArray
    metered: FloatArray  # (3, meters) power, reactive power and energy
    known_from_s: int
    electrics: tuple[Electrics, ...]
    events: Event
    wear_cost: float

    @classmethod
    def of(cls, outcome: Outcome, ports: Ports, meter: IntArray, events: Event = NO_EVENT) -> "UnitTotals":
        """Sum up the devices' outcome. `meter` holds the meter of each of the feeder's units."""
        delivery = outcome.delivery
        readings = np.stack([delivery.power_kw, delivery.reactive_kvar, delivery.energy_kwh], axis=1)
        return cls(
            point=ports.point(delivery.port, delivery.power_kw, delivery.reactive_kvar),
            uncontrolled_point=ports.point(delivery.port, delivery.uncontrolled_kw),
            metered=sum_by(meter[delivery.unit], readings, int(meter[-1]) + 1 if len(meter) else 0).T,
            known_from_s=outcome.known_from_s,
            electrics=outcome.electrics,
            events=events,
            wear_cost=float(delivery.wear_cost.sum()),
        )

    def __add__(self, other: "UnitTotals") -> "UnitTotals":
        return UnitTotals(
            point=self.point + other.point,
            uncontrolled_point=self.uncontrolled_point + other.uncontrolled_point,
            metered=self.metered + other.metered,
            known_from_s=max(self.known_from_s, other.known_from_s),
            electrics=self.electrics + other.electrics,
            events=self.events | other.events,
            wear_cost=self.wear_cost + other.wear_cost,
        )


@dataclass(frozen=True, eq=False)
class TickRecord:
    """What happened in a tick, and what its controller expected."""

    levels: FloatArray  # (S,)
    levels_known_s: IntArray  # when the measurement of each level arrives
    totals: UnitTotals
    taps: IntArray  # (tap changers, 2) with control and without
    expected_levels: FloatArray
    expected_point: FloatArray
    expected_kva: complex  # the import
    events: Event
    fallback: int  # the step of the stochastic MPC's fallbacks that gave the set-points
    strained: bool  # whether the devices were what forced fallback 2 or 3
    generation_cost: float
    drift: float  # of the batteries from their planned energy, as a share of their capacity
    curtailed_for_limit_kw: float

    @property
    def known_from_s(self) -> int:
        """When all of the tick's measurements have arrived."""
        return int(self.levels_known_s.max(initial=self.totals.known_from_s))


@dataclass(frozen=True, eq=False)
class StepRecord:
    """The ticks of one step, and the mean import that they aimed at."""

    reference_kw: float
    ticks: list[TickRecord]


@dataclass(frozen=True, eq=False)
class TickRecords(ArrayTable):
    """What entered the grid in each of K ticks."""

    levels: FloatArray  # (K, S)
    point: FloatArray  # (K, 2M)
    uncontrolled_point: FloatArray
    taps: IntArray  # (K, tap changers, 2) with control and without
    reference_kw: FloatArray  # (K,) what its step aimed at
    events: IntArray
    fallback: IntArray
    generation_cost: FloatArray
    electrics: FloatArray  # (K, C, 7) of the equivalent-circuit batteries, in order of unit
    wear_cost: FloatArray
    curtailed_for_limit_kw: FloatArray

    @classmethod
    def of(cls, steps: Sequence[StepRecord]) -> "TickRecords":
        """Tabulate the ticks of some steps."""
        ticks = [tick for step in steps for tick in step.ticks]
        return cls(
            levels=np.array([tick.levels for tick in ticks]),
            point=np.array([tick.totals.point for tick in ticks]),
            uncontrolled_point=np.array([tick.totals.uncontrolled_point for tick in ticks]),
            taps=np.array([tick.taps for tick in ticks]),
            reference_kw=np.array([step.reference_kw for step in steps for _ in step.ticks]),
            events=np.array([tick.events for tick in ticks], dtype=np.int64),
            fallback=np.array([tick.fallback for tick in ticks]),
            generation_cost=np.array([tick.generation_cost for tick in ticks]),
            electrics=np.reshape(
                [sorted(tick.totals.electrics) for tick in ticks],
                (len(ticks), len(ticks[0].totals.electrics), len(Electrics._fields)),
            ),
            wear_cost=np.array([tick.totals.wear_cost for tick in ticks], dtype=float),
            curtailed_for_limit_kw=np.array([tick.curtailed_for_limit_kw for tick in ticks]),
        )


@dataclass(frozen=True, eq=False)
class MeterReadings(ArrayTable):
    """What each of the feeder's meters saw in each step, shape (T, meters). Energies are those of units present."""

    power_kw: FloatArray
    reactive_kvar: FloatArray
    energy_kwh: FloatArray


@dataclass(frozen=True, eq=False)
class StepBatch:
    """What happened over some consecutive steps, with the load flows of their ticks."""

    ticks: TickRecords
    flows: Flows  # a row per tick
    uncontrolled_flows: Flows
    metered: MeterReadings
    alerts: tuple[tuple[Round, Plan], ...] = ()  # the plans that alerts brought about on the way
    elements: tuple[ElementRecord, ...] = ()  # with and without control; none if the feeder has failed

    @classmethod
    def join(cls, batches: Sequence["StepBatch"]) -> "StepBatch":
        """Join consecutive batches, without their alerts."""
        return cls(
            ticks=TickRecords.join([batch.ticks for batch in batches]),
            flows=Flows.join([batch.flows for batch in batches]),
            uncontrolled_flows=Flows.join([batch.uncontrolled_flows for batch in batches]),
            metered=MeterReadings.join([batch.metered for batch in batches]),
            elements=tuple(map(ElementRecord.join, zip(*(batch.elements for batch in batches), strict=True))),
        )


@dataclass(frozen=True, eq=False)
class Validation:
    """A feeder's final check: the mismatch to pandapower's load flows, and the worst limits that were violated."""

    gap: LoadFlowMismatch
    broken_limits: list[str]
    energy_kwh: FloatArray  # of each unit, at the end


@dataclass(frozen=True, eq=False)
class RoundResult:
    """What a feeder did in one round."""

    planned: list[tuple[Round, Plan]]  # the round's first plan, and those after alerts
    batch: StepBatch | None  # None if the next round follows at once
    state: "Arrays"  # the checkpoint state at its end


@dataclass(frozen=True)
class Failure:
    """The code of a feeder or an island has raised an error. It takes no further part."""

    cause: str
    from_s: int = 0  # its figures end here


def with_failure(state: "Arrays", failure: Failure) -> "Arrays":
    """Return a feeder's checkpoint state, marked as failed."""
    return state | {"failure.cause": np.array(failure.cause), "failure.from_s": np.array(failure.from_s)}


def failure_in(state: "Arrays") -> Failure | None:
    """Return the failure with which a checkpoint state is marked, if any."""
    return Failure(str(state["failure.cause"]), int(state["failure.from_s"])) if "failure.cause" in state else None
