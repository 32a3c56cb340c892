"""The results within the steps: the rows by tick, their figures and their warnings."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from codispatch.agents.config import Feeder
from codispatch.agents.records import StepBatch, TickRecords
from codispatch.agents.state import Arrays
from codispatch.model.arrays import FloatArray
from codispatch.model.circuit import EquivalentCircuit
from codispatch.model.device_protocol import Electrics
from codispatch.model.events import Event
from codispatch.model.ports import GENERATORS
from codispatch.model.timeline import Timeline
from codispatch.studies.build.assembly import Assembly
from codispatch.studies.storage.parts import Columns

_ROUNDING = 1e-9
_EVENTS = {str(event.name).lower(): event for event in Event}
_FALLBACKS = 4  # The stochastic MPC numbers them from 0.
_MANY = 0.1  # The share of ticks without a chance constraint above which there is a warning.
_SAFE = "Each got a set-point within the devices' limits."
_SENTENCES = {
    "measurement_missing": "a measurement was missing, and the last one or the model stood in",
    "solver_failed": "the controller's solver failed",
    "timed_out": "the controller ran out of time",
}
_LIMITS = ("min_soc", "max_soc", "min_voltage_v", "max_voltage_v", "max_current_a", "max_ramp_a_per_s")


def tick_rows(feeder: Feeder, ticks: Timeline, batch: StepBatch) -> Columns:
    """Return a feeder's rows of `ticks.parquet`."""
    ports = feeder.wiring.ports
    port_kw = batch.ticks.point[:, : len(ports)]
    return {
        "time": ticks.starts_s,
        "actual_kw": batch.flows.import_kva.real,
        "fleet_kw": port_kw[:, ports.stores].sum(axis=1),
        "generator_kw": port_kw[:, ports.source == GENERATORS].sum(axis=1),
        "fallback": batch.ticks.fallback,
        **_events(batch.ticks),
    }


def _events(ticks: TickRecords) -> Arrays:
    return {name: ticks.events & event > 0 for name, event in _EVENTS.items()}


def control_counts(ticks: TickRecords) -> Arrays:
    """Count the ticks, those with each event, and those that ended in each fallback."""
    counts = {name: happened.sum() for name, happened in _events(ticks).items()}
    return {"ticks": np.array(len(ticks)), **counts, "fallbacks": np.bincount(ticks.fallback, minlength=_FALLBACKS)}


def control_figures(tallies: Sequence[Arrays]) -> dict[str, Any]:
    """Return the summary's `control`: the counts of all feeders added up."""
    zeros = {name: np.zeros((), int) for name in ("ticks", *_EVENTS)} | {"fallbacks": np.zeros(_FALLBACKS, int)}
    return {
        name: np.sum([tally.get(f"control.{name}", zero) for tally in tallies], axis=0).tolist()
        for name, zero in zeros.items()
    }


def circuits_of(assembly: Assembly) -> list[EquivalentCircuit]:
    """Return the equivalent-circuit model of each battery that has one."""
    return [batteries.circuit for batteries in assembly.circuits for _ in batteries.unit]


def soc_of(electrics: FloatArray) -> FloatArray:
    """Return the state of charge from readings whose last axis has the fields of `Electrics`."""
    return electrics[..., Electrics._fields.index("soc")].copy()


def circuit_rows(circuit: EquivalentCircuit, ticks: Timeline, electrics: FloatArray, first_soc: float) -> Columns:
    """Return a battery's rows of `circuits.parquet`. One that starts outside its band breaks no limit by that."""
    values = dict(zip(Electrics._fields[1:], electrics.T[1:], strict=True))
    low, high = min(circuit.min_soc, first_soc) - _ROUNDING, max(circuit.max_soc, first_soc) + _ROUNDING
    within = (low <= values["soc"]) & (values["soc"] <= high) & (np.abs(values["current_a"]) <= circuit.max_current_a)
    within &= (values["lowest_v"] >= circuit.min_voltage_v) & (values["highest_v"] <= circuit.max_voltage_v)
    within &= values["ramp_a_per_s"] <= circuit.max_ramp_a_per_s
    return {"time": ticks.starts_s, **values, "within_limits": within}


def circuit_figures(assemblies: Sequence[Assembly], tallies: Sequence[Arrays]) -> dict[str, Any]:
    """Return the summary's `circuits`: each battery's limits, and in how many ticks it broke one."""
    figures = {}
    for assembly, tally in zip(assemblies, tallies, strict=True):
        broken = tally.get("circuit.over_limit_ticks", np.zeros(len(assembly.circuit_names)))
        for name, circuit, ticks in zip(assembly.circuit_names, circuits_of(assembly), broken, strict=True):
            limits = {key: limit if np.isfinite(limit := getattr(circuit, key)) else None for key in _LIMITS}
            figures[name] = limits | {"over_limit_ticks": int(ticks)}
    return figures


def control_warnings(control: dict[str, Any], circuits: dict[str, Any]) -> Iterator[str]:
    """Warn of missing measurements, failed solves and broken limits of circuits."""
    for name, sentence in _SENTENCES.items():
        if control[name]:
            yield f"In {control[name]:,} of {control['ticks']:,} ticks, {sentence}. {_SAFE}"
    if control["fallbacks"][2] > _MANY * control["ticks"]:
        yield (
            f"In {control['fallbacks'][2]:,} of {control['ticks']:,} ticks, track.tolerance_kwh was too narrow for the "
            "noise, so no chance constraint held. Widen it, or leave it out."
        )
    if broken := {
        name: figures["over_limit_ticks"] for name, figures in circuits.items() if figures["over_limit_ticks"]
    }:
        worst = max(broken, key=lambda name: broken[name])
        others = f", and so did {len(broken) - 1:,} more" * (len(broken) > 1)
        yield (
            f"Battery {worst!r} broke a limit of its circuit in {broken[worst]:,} ticks{others}. "
            "If its model or its measurements are rough, a higher margin helps."
        )
