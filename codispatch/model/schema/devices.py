"""The entries of `devices`."""

from datetime import timedelta
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from codispatch.model.schema.base import Amount, Duration, Number, Positive, Section, Share, Whole, as_list
from codispatch.model.schema.circuits import Circuit
from codispatch.model.schema.inputs import PowerFile, SessionsFile

LOAD_BUSES = "loads"
"""As a `bus`: every bus at which the network has a load."""


def _bus(value: Any) -> Any:
    if isinstance(value, bool) or not isinstance(value, int | str):
        raise ValueError(f"{value!r} is not a bus. Give the bus's index in the network, or its name.")
    return value


Bus = Annotated[int | str, BeforeValidator(_bus)]
Buses = Annotated[tuple[Bus, ...], BeforeValidator(as_list), Field(min_length=1)]
Phase = Literal["L1", "L2", "L3"]


class Entry(Section, frozen=True):
    """The base class of the entries of `devices`."""

    name: str = Field(min_length=1)
    """A name that is unique among the devices."""


class Population(Entry, frozen=True):
    """An entry stands for one device, or for equal ones that are spread evenly over some buses."""

    bus: Buses | None = None
    """The bus in the network: an index or a name, a list of them, or `loads` for every bus that has a load. With
    several networks, it follows the network's name: `north/12`.
    """
    count: Annotated[Whole, Field(ge=1, le=10_000_000)] | None = None
    """How many equal devices there are in all. Ratings and series are per device. Default: one at each bus."""


class LoadEntry(Population, frozen=True):
    """An uncontrolled load."""

    kind: Literal["load"]
    """A consumer that follows a series."""
    series: PowerFile
    """The series of its power or energy."""
    power_factor: Number = Field(default=1, gt=0, le=1)
    """The power factor, which is inductive."""
    phase: Phase | None = None
    """The phase on which it draws, which makes its network [three-phase](study-file.md#three-phase-runs).
    Default: all three."""
    additional: bool = False
    """Whether it is meant to come on top of the network's own load at its bus. Otherwise that gives a
    [warning](profiles.md#loads-that-count-twice)."""


class PVEntry(Population, frozen=True):
    """A PV plant."""

    kind: Literal["pv"]
    """A PV plant that follows a series."""
    series: PowerFile
    """The series of its power or energy, positive when it generates."""
    curtailable: bool = False
    """Whether its output may be [curtailed](grid-limits.md#curtailment)."""
    phase: Phase | None = None
    """The phase on which it feeds in, which makes its network [three-phase](study-file.md#three-phase-runs).
    Default: all three."""


class BatteryEntry(Population, frozen=True):
    """A stationary battery."""

    kind: Literal["battery"]
    """A stationary battery."""
    capacity_kwh: Amount
    """The energy that it holds at a state of charge of 1."""
    max_power_kw: Amount
    """The highest power of charging and of discharging."""
    max_apparent_kva: Amount | None = None
    """The converter's apparent power rating, which is at least `max_power_kw`. Default: `max_power_kw`."""
    dead_band_kw: Amount = 0
    """The converter's [least power](reliability.md#the-dead-band) other than zero, in either direction."""
    efficiency: Annotated[Number, Field(gt=0, le=1)] | None = None
    """The one-way efficiency: charging multiplies by it, and discharging divides by it. Default: 0.95."""
    resistance_pu: Annotated[Number, Field(ge=0, le=0.25)] | None = None
    """The share that is lost at full power, in place of `efficiency`. The loss grows with the square of the power."""
    initial_soc: Share = 0.5
    """The state of charge at the start. A battery that starts outside `min_soc` and `max_soc` returns as fast as it
    can."""
    final_soc: Share | None = None
    """The lowest state of charge that a `hedged`, `deterministic` or `commitment` plan leaves at the end of its
    horizon. The default methods hold a stated one, but may leave the default for money. Default: `initial_soc`.
    """
    min_soc: Share = 0
    """The lowest state of charge that is allowed."""
    max_soc: Share = 1
    """The highest state of charge that is allowed."""
    self_discharge_per_day: Share = 0
    """The share of the stored energy that is lost in a day."""
    wear_per_kwh: Amount = 0
    """The cost of wear for each kWh that it discharges at its terminals. Plans weigh it against what a cycle earns."""
    circuit: Circuit | None = None
    """Its equivalent circuit, with limits of voltage and current."""
    phase: Phase | None = None
    """The phase to which it is connected, which makes its network [three-phase](study-file.md#three-phase-runs).
    Default: all three."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        faults = []
        if self.min_soc > self.max_soc:
            faults.append(f"min_soc {self.min_soc:g} is above max_soc {self.max_soc:g}. Lower min_soc.")
        if self.final_soc is not None and self.final_soc > self.max_soc:
            faults.append(f"final_soc {self.final_soc:g} is above max_soc {self.max_soc:g}. Lower final_soc.")
        if self.efficiency is not None and self.resistance_pu is not None:
            faults.append("efficiency and resistance_pu are two models of the same loss. Keep one.")
        if self.max_apparent_kva is not None and self.max_apparent_kva < self.max_power_kw:
            faults.append(f"max_apparent_kva {self.max_apparent_kva:g} is below max_power_kw. Raise it.")
        if self.dead_band_kw > self.max_power_kw:
            faults.append(f"dead_band_kw {self.dead_band_kw:g} is above max_power_kw. Lower it.")
        if self.circuit and not self.capacity_kwh:
            faults.append("a battery with a circuit needs a capacity_kwh above 0.")
        if faults:
            raise ValueError(" ".join(faults))
        return self


class Pilot(Section, frozen=True):
    """The current that a charger offers its car, after IEC 61851-1."""

    min_a: Positive = 6
    """The lowest current above 0."""
    step_a: Positive = 1
    """The size of the steps above `min_a`."""
    hold: Duration = timedelta(minutes=15)
    """The least time for which a car stays on or off, unless a limit needs it off."""


def _pilot(value: Any) -> Any:
    """Expand the short forms of `pilot`: `continuous` is no pilot, and `discrete` is one with the defaults."""
    if isinstance(value, str | bool) and value not in ("continuous", "discrete"):
        raise ValueError("must be continuous, discrete, or a mapping with min_a, step_a and hold.")
    if value == "continuous":
        return None
    return {} if value == "discrete" else value


_PilotAsWritten = Literal["continuous", "discrete"] | Pilot | None


class ChargersEntry(Entry, frozen=True):
    """EV chargers with a log of their sessions."""

    kind: Literal["chargers"]
    """The chargers of one log. The entry takes no `count`."""
    bus: Buses | None = None
    """The bus in the network: an index or a name, a list of them, or `loads`. The log's chargers are
    [distributed](networks.md#chargers-at-several-buses) evenly over the buses.
    """
    sessions: SessionsFile
    """The log of charging sessions. Cars that arrive before `start` are history."""
    vehicle_to_grid_kwh: Amount = 0
    """How far a car may be discharged below the energy that it came with."""
    pilot: Annotated[Pilot | None, BeforeValidator(_pilot, json_schema_input_type=_PilotAsWritten)] = None
    """Whether a charger offers any current, or only [discrete steps](charging-sites.md#electrics). Default:
    `continuous`.
    """
    phases: Literal[1, 3] | None = None
    """The number of phases on which cars charge, where the log does not say. Default: 1 up to 33 A, else 3."""
    phase: Phase | None = None
    """The phase on which single-phase cars draw. Without it, chargers at several buses of a three-phase network take
    [their load's phase, or each in turn](charging-sites.md#the-phase-of-a-charger). Default: `L1`."""
    wiring: dict[str, Phase] = Field(default_factory=dict)
    """The phase of single chargers, by the charger's name. It overrides `phase`."""


Seconds = Annotated[Number, Field(gt=0, le=3600)]


class Response(Section, frozen=True):
    """How a generator's output follows its set-point: (1) of Cominesi et al."""

    delay_s: Number = Field(default=0, ge=0, le=3600)
    """The dead time."""
    lags_s: Annotated[tuple[Seconds, ...], BeforeValidator(as_list), Field(max_length=2)] = ()
    """The time constants of up to two lags."""
    lead_s: Number = Field(default=0, ge=0, le=3600)
    """The time constant of the lead. It needs `lags_s`."""

    @model_validator(mode="after")
    def _proper(self) -> Self:
        if self.lead_s and not self.lags_s:
            raise ValueError("lead_s needs lags_s, or the output would have no bound.")
        return self


class GeneratorEntry(Population, frozen=True):
    """A dispatchable generator."""

    kind: Literal["generator"]
    """A generator that can be started and stopped. It needs the planner
    [`commitment`](real-time.md#generators-and-commitment). Its durations are rounded up to whole steps."""
    max_power_kw: Positive
    """The rated output."""
    min_power_kw: Amount = 0
    """The lowest output while it runs."""
    cost_per_kwh: Amount
    """The cost of the energy that it generates."""
    start_cost: Amount = 0
    """The cost of each start."""
    hot_start: Duration = timedelta(0)
    """The delay from the start signal until a warm generator runs."""
    cold_start: Duration | None = None
    """The delay from the start signal until a cold generator runs. Default: `hot_start`."""
    cold_after: Duration = timedelta(hours=1)
    """How long it must have been switched off to be cold."""
    min_run: Duration = timedelta(0)
    """The minimum run time."""
    initially_on: bool = False
    """Whether it begins the run at `min_power_kw`, free to stop. Otherwise it is off and cold."""
    response: Response = Response()
    """How its output follows its set-point. Default: at once."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.min_power_kw > self.max_power_kw:
            raise ValueError(f"min_power_kw {self.min_power_kw:g} is above max_power_kw. Lower it.")
        return self


AnyEntry = LoadEntry | PVEntry | BatteryEntry | ChargersEntry | GeneratorEntry
