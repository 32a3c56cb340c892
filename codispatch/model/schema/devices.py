"""The entries of `devices` and `profiles`."""

from datetime import timedelta
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from codispatch.model.schema.base import Amount, Duration, Number, Positive, Section, Share, Whole, as_list
from codispatch.model.schema.circuits import Circuit
from codispatch.model.schema.inputs import PowerFile, SessionsFile, ShapeFile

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
    name: str = Field(min_length=1)


class Population(Entry, frozen=True):
    """Equal devices, spread evenly over the buses: one at each, unless `count` says how many in all."""

    bus: Buses | None = None
    count: Annotated[Whole, Field(ge=1, le=10_000_000)] | None = None


class LoadEntry(Population, frozen=True):
    kind: Literal["load"]
    series: PowerFile
    power_factor: Number = Field(default=1, gt=0, le=1)
    phase: Phase | None = None


class PVEntry(Population, frozen=True):
    kind: Literal["pv"]
    series: PowerFile
    curtailable: bool = False
    phase: Phase | None = None


class BatteryEntry(Population, frozen=True):
    kind: Literal["battery"]
    capacity_kwh: Amount
    max_power_kw: Amount
    max_apparent_kva: Amount | None = None
    dead_band_kw: Amount = 0
    efficiency: Annotated[Number, Field(gt=0, le=1)] | None = None
    resistance_pu: Annotated[Number, Field(ge=0, le=0.25)] | None = None
    initial_soc: Share = 0.5
    final_soc: Share | None = None
    min_soc: Share = 0
    max_soc: Share = 1
    self_discharge_per_day: Share = 0
    circuit: Circuit | None = None
    phase: Phase | None = None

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
    step_a: Positive = 1
    hold: Duration = timedelta(minutes=15)


def _pilot(value: Any) -> Any:
    if isinstance(value, str | bool) and value not in ("continuous", "discrete"):
        raise ValueError("must be continuous, discrete, or a mapping with min_a, step_a and hold.")
    return None if value == "continuous" else {} if value == "discrete" else value


_PilotAsWritten = Literal["continuous", "discrete"] | Pilot | None


class ChargersEntry(Entry, frozen=True):
    kind: Literal["chargers"]
    bus: Buses | None = None
    sessions: SessionsFile
    vehicle_to_grid_kwh: Amount = 0
    pilot: Annotated[Pilot | None, BeforeValidator(_pilot, json_schema_input_type=_PilotAsWritten)] = None
    phases: Literal[1, 3] | None = None
    phase: Phase | None = None
    wiring: dict[str, Phase] = Field(default_factory=dict)


Seconds = Annotated[Number, Field(gt=0, le=3600)]


class Response(Section, frozen=True):
    """How a generator's output follows its set-point: (1) of Cominesi et al."""

    delay_s: Number = Field(default=0, ge=0, le=3600)
    lags_s: Annotated[tuple[Seconds, ...], BeforeValidator(as_list), Field(max_length=2)] = ()
    lead_s: Number = Field(default=0, ge=0, le=3600)

    @model_validator(mode="after")
    def _proper(self) -> Self:
        if self.lead_s and not self.lags_s:
            raise ValueError("lead_s needs lags_s, or the output would have no bound.")
        return self


class GeneratorEntry(Population, frozen=True):
    kind: Literal["generator"]
    max_power_kw: Positive
    min_power_kw: Amount = 0
    cost_per_kwh: Amount
    start_cost: Amount = 0
    hot_start: Duration = timedelta(0)
    cold_start: Duration | None = None
    cold_after: Duration = timedelta(hours=1)
    min_run: Duration = timedelta(0)
    initially_on: bool = False
    response: Response = Response()

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.min_power_kw > self.max_power_kw:
            raise ValueError(f"min_power_kw {self.min_power_kw:g} is above max_power_kw. Lower it.")
        return self


AnyEntry = LoadEntry | PVEntry | BatteryEntry | ChargersEntry | GeneratorEntry


class Profile(Section, frozen=True):
    """A series that drives the network's own loads or static generators, in place of their `scaling`."""

    table: Literal["load", "sgen"]
    network: str | None = None
    elements: Annotated[tuple[Whole, ...], BeforeValidator(as_list), Field(min_length=1)] | None = None
    series: ShapeFile
    peak_kw: Positive | None = None
    peak_scaling: Amount = 1
