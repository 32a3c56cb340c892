"""From the ratings in a study's entries to simulated batteries and generators."""

from collections.abc import Callable
from datetime import timedelta
from functools import partial
from math import inf
from typing import Any

import numpy as np

from codispatch.agents.battery import Batteries
from codispatch.agents.equivalent_circuit_battery import EquivalentCircuitBatteries
from codispatch.agents.generator import Generators, tick_response
from codispatch.files.circuits import read_circuit
from codispatch.model.arrays import IntArray
from codispatch.model.circuit import EquivalentCircuit
from codispatch.model.errors import InputError
from codispatch.model.schema.base import duration_text
from codispatch.model.schema.devices import BatteryEntry, GeneratorEntry
from codispatch.studies.build.diagnostics import Diagnostics

DEFAULT_EFFICIENCY = 0.95


def battery_maker(diagnostics: Diagnostics, entry: BatteryEntry) -> Callable[[IntArray, IntArray], Batteries]:
    """It takes the units and their ports."""
    ratings = _battery_ratings(diagnostics, entry)
    kind: Callable[..., Batteries] = Batteries
    if entry.circuit:
        circuit, errors = circuit_of(entry), entry.circuit.simulated.model_dump(exclude={"voltage_noise_v"})
        for name in ("min_kwh", "max_kwh", "initial_kwh", "final_kwh"):
            ratings[name] = float(circuit.energy_kwh(np.array(ratings[name] / entry.capacity_kwh)))
        ratings["max_power_kw"] = min(entry.max_power_kw, circuit.sustained_kw())  # All that plans count on.
        own: dict[str, Any] = {"initial_soc": entry.initial_soc, "circuit": circuit, "seed": diagnostics.study.seed}
        kind = partial(EquivalentCircuitBatteries, **own, **errors)
    return lambda unit, port: kind(
        unit, port, **{name: np.full(len(unit), float(own)) for name, own in ratings.items()}
    )


def _battery_ratings(diagnostics: Diagnostics, entry: BatteryEntry) -> dict[str, float]:
    resistive = entry.resistance_pu is not None
    if not resistive and entry.efficiency is None:
        diagnostics.assumptions.append(
            f"Where a battery has no efficiency, it is taken as {DEFAULT_EFFICIENCY} each way."
        )
    if not entry.min_soc <= entry.initial_soc <= entry.max_soc:
        short_kwh = entry.capacity_kwh * max(entry.min_soc - entry.initial_soc, entry.initial_soc - entry.max_soc)
        diagnostics.warnings.append(
            f"Battery {entry.name!r} starts {short_kwh:.4g} kWh outside its band of {entry.min_soc:g} to "
            f"{entry.max_soc:g}. It moves no further out, and returns as fast as it can."
        )
    final_soc = np.clip(entry.initial_soc if entry.final_soc is None else entry.final_soc, entry.min_soc, entry.max_soc)
    return {
        "capacity_kwh": entry.capacity_kwh,
        "min_kwh": entry.min_soc * entry.capacity_kwh,
        "max_kwh": entry.max_soc * entry.capacity_kwh,
        "initial_kwh": entry.initial_soc * entry.capacity_kwh,
        "final_kwh": final_soc * entry.capacity_kwh,
        "max_power_kw": entry.max_power_kw,
        "apparent_kva": entry.max_apparent_kva or entry.max_power_kw,
        "dead_band_kw": entry.dead_band_kw,
        "efficiency": 1.0 if resistive else entry.efficiency or DEFAULT_EFFICIENCY,
        "resistance_per_kw": (entry.resistance_pu or 0) / (entry.max_power_kw or 1),
        "self_discharge_per_day": entry.self_discharge_per_day,
    }


def circuit_of(entry: BatteryEntry) -> EquivalentCircuit:
    spec = entry.circuit
    assert spec is not None
    ranges = read_circuit(spec.file) if spec.file else spec.ranges or ()
    for own in ranges:
        if not spec.min_voltage_v < own.voltage_v < spec.max_voltage_v:
            raise InputError(
                f"up to a state of charge of {own.up_to_soc:g} the voltage at rest is {own.voltage_v:g} V, which is "
                f"outside the limits of {spec.min_voltage_v:g} to {spec.max_voltage_v:g} V. Correct one of them."
            )
    branches = np.tile([0.0, 1.0], (len(ranges), max(len(own.branches) for own in ranges), 1))
    for row, own in zip(branches, ranges, strict=True):
        by_speed = sorted(((branch.ohm, branch.ohm * branch.farad) for branch in own.branches), key=lambda b: -b[1])
        row[: len(by_speed)] = np.reshape(by_speed, (-1, 2))
    up_to_soc, voltage_v, series_ohm = np.transpose([(own.up_to_soc, own.voltage_v, own.series_ohm) for own in ranges])
    return EquivalentCircuit(
        up_to_soc=up_to_soc,
        voltage_v=voltage_v,
        series_ohm=series_ohm,
        branch_ohm=branches[..., 0],
        branch_s=branches[..., 1],
        **entry.model_dump(include={"capacity_kwh", "max_power_kw", "min_soc", "max_soc"}),
        **spec.model_dump(
            include={"min_voltage_v", "max_voltage_v", "max_current_a", "converter_efficiency", "margin"}
        ),
        max_ramp_a_per_s=spec.max_ramp_a_per_s or inf,
        voltage_noise_v=spec.simulated.voltage_noise_v,
    )


def generators_of(diagnostics: Diagnostics, entry: GeneratorEntry, unit: IntArray, port: IntArray) -> Generators:
    study = diagnostics.study

    def whole_steps_s(key: str) -> IntArray:
        span: timedelta = entry.hot_start if getattr(entry, key) is None else getattr(entry, key)
        whole = -(-span // study.step) * study.step
        if whole != span:
            diagnostics.assumptions.append(
                f"The {key} of {entry.name!r} counts as {duration_text(whole)}, in whole steps."
            )
        return np.full(len(unit), int(whole.total_seconds()))

    response = tick_response(int((study.tick or study.step).total_seconds()), **entry.response.model_dump())
    return Generators(
        unit=unit,
        port=port,
        min_kw=np.full(len(unit), float(entry.min_power_kw)),
        max_kw=np.full(len(unit), float(entry.max_power_kw)),
        cost_per_kwh=np.full(len(unit), float(entry.cost_per_kwh)),
        start_cost=np.full(len(unit), float(entry.start_cost)),
        **{f"{key}_s": whole_steps_s(key) for key in ("hot_start", "cold_start", "cold_after", "min_run")},
        initially_on=np.full(len(unit), entry.initially_on),
        response=np.tile(response, (len(unit), 1)),
    )
