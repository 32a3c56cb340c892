"""The state that the loop carries, and what it writes down."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from codispatch.grid.wiring import Flows, Gap
from codispatch.model.arrays import ComplexArray, FloatArray, Rows
from codispatch.model.devices.protocol import Delivery, State
from codispatch.model.plan import Plan, PlanStatus
from codispatch.model.rounds import Round


@dataclass(frozen=True, eq=False)
class FeederState:
    """All that a feeder carries from one step to the next. Fresh agents can go on from it."""

    devices: tuple[State, ...]
    plan: Plan | None = None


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
    last_heard: Delivery  # of each unit, in order of unit

    @classmethod
    def join(cls, slots: Sequence["Slot"]) -> "Slot":
        return cls(
            ticks=Ticks.join([slot.ticks for slot in slots]),
            flows=Flows.join([slot.flows for slot in slots]),
            uncontrolled_flows=Flows.join([slot.uncontrolled_flows for slot in slots]),
            metered=Metered.join([slot.metered for slot in slots]),
            last_heard=Delivery.latest([slot.last_heard for slot in slots]),
        )


@dataclass(frozen=True, eq=False)
class Commitment:
    """The steps of a plan that bind."""

    round: Round
    power_kva: ComplexArray
    uncontrolled_kw: FloatArray
    status: PlanStatus

    @classmethod
    def of(cls, plan: Plan, round_: Round) -> "Commitment":
        steps, status = round_.committed_steps, plan.status
        status = replace(status, undeliverable_kw=status.undeliverable_kw[steps], over_limit=status.over_limit[steps])
        return cls(round_, plan.power_kva[steps], plan.uncontrolled_kw[steps], status)


@dataclass(frozen=True, eq=False)
class FeederRecord:
    commitments: list[Commitment]
    run: Slot
    gap: Gap
    broken_limits: list[str]
