"""Build simulated batteries and generators from the ratings in a study's entries."""

from collections.abc import Callable
from datetime import timedelta
from functools import partial
from math import inf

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
    """Return a function that builds the entry's batteries, given their units and ports."""
    ratings = _battery_ratings(diagnostics, entry)
    kind: Callable[..., Batteries] = Batteries
    if entry.circuit:
        circuit = circuit_of(entry)
        for name in ("min_kwh", "max_kwh", "initial_kwh", "final_kwh"):
            ratings[name] = float(circuit.energy_kwh(np.array(ratings[name] / entry.capacity_kwh)))
        ratings["max_power_kw"] = min(entry.max_power_kw, circuit.sustained_kw())  # Plans count on no more.
        errors = entry.circuit.simulated.model_dump(exclude={"voltage_noise_v"})
        seed = diagnostics.study.seed
        kind = partial(EquivalentCircuitBatteries, initial_soc=entry.initial_soc, circuit=circuit, seed=seed, **errors)

    def make_batteries(unit: IntArray, port: IntArray) -> Batteries:
        return kind(unit, port, **{name: np.full(len(unit), float(rating)) for name, rating in ratings.items()})

    return make_batteries


def _battery_ratings(diagnostics: Diagnostics, entry: BatteryEntry) -> dict[str, float]:
    resistive = entry.resistance_pu is not None
    if not resistive and entry.efficiency is None:
        diagnostics.assumptions.append(
            f"Where a battery has no efficiency, it is taken as {DEFAULT_EFFICIENCY} each way."
        )
    if not entry.min_soc <= entry.initial_soc <= entry.max_soc:
        outside_kwh = entry.capacity_kwh * max(entry.min_soc - entry.initial_soc, entry.initial_soc - entry.max_soc)
        diagnostics.warnings.append(
            f"Battery {entry.name!r} starts {outside_kwh:.4g} kWh outside its band of {entry.min_soc:g} to "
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
        "wear_per_kwh": entry.wear_per_kwh,
    }


def circuit_of(entry: BatteryEntry) -> EquivalentCircuit:
    """Return a battery's equivalent-circuit model. Each range's RC branches are sorted slowest first."""
    spec = entry.circuit
    assert spec is not None
    ranges = read_circuit(spec.file) if spec.file else spec.ranges or ()
    for soc_range in ranges:
        if not spec.min_voltage_v < soc_range.voltage_v < spec.max_voltage_v:
            raise InputError(
                f"up to a state of charge of {soc_range.up_to_soc:g} the voltage at rest is {soc_range.voltage_v:g} V, "
                f"which is outside the limits of {spec.min_voltage_v:g} to {spec.max_voltage_v:g} V. "
                "Correct one of them."
            )
    # The last axis holds the resistance and the time constant. Ranges with fewer branches are padded with 0 ohm.
    branches = np.tile([0.0, 1.0], (len(ranges), max(len(soc_range.branches) for soc_range in ranges), 1))
    for row, soc_range in zip(branches, ranges, strict=True):
        pairs = [(branch.ohm, branch.ohm * branch.farad) for branch in soc_range.branches]
        row[: len(pairs)] = np.reshape(sorted(pairs, key=lambda pair: -pair[1]), (-1, 2))
    up_to_soc, voltage_v, series_ohm = np.transpose([(r.up_to_soc, r.voltage_v, r.series_ohm) for r in ranges])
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
    """Build an entry's generators. Their start and running times are rounded up to whole steps."""
    study = diagnostics.study

    def whole_steps_s(key: str) -> IntArray:
        duration: timedelta = entry.hot_start if getattr(entry, key) is None else getattr(entry, key)
        rounded = -(-duration // study.step) * study.step
        if rounded != duration:
            diagnostics.assumptions.append(
                f"The {key} of {entry.name!r} counts as {duration_text(rounded)}, in whole steps."
            )
        return np.full(len(unit), int(rounded.total_seconds()))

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
