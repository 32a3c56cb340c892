"""What happened within the steps: the tables by tick, their figures, and their warnings."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from codispatch.agents.records import FeederRecord
from codispatch.model.circuit import Circuit
from codispatch.model.devices.protocol import Electrics
from codispatch.model.events import Event
from codispatch.model.ports import GENERATORS
from codispatch.studies.prepare import Prepared
from codispatch.studies.tables import utc

_ROUNDING = 1e-9
_EVENTS = {str(event.name).lower(): event for event in Event}
_FALLBACKS, _MANY = 4, 0.1
_SAFE = "Each got the nearest safe set-point."
_SENTENCES = {
    "measurement_missing": "a measurement was missing, and the last one or the model stood in",
    "solver_failed": "the controller's solver failed",
    "timed_out": "the controller ran out of time",
}
_LIMITS = ("min_soc", "max_soc", "min_voltage_v", "max_voltage_v", "max_current_a", "max_ramp_a_per_s")


def tick_table(prepared: Prepared, records: list[FeederRecord]) -> pd.DataFrame:
    parts, times = [], utc(prepared.control.timeline.refined(prepared.control.tick_s).starts_s)
    for feeder, record in zip(prepared.feeders, records, strict=True):
        ticks, ports = record.run.ticks, feeder.wiring.ports
        port_kw = ticks.point[:, : len(ports)]
        columns = {
            "actual_kw": record.run.flows.import_kva.real,
            "fleet_kw": port_kw[:, ports.stores].sum(axis=1),
            "generator_kw": port_kw[:, ports.source == GENERATORS].sum(axis=1),
            "fallback": ticks.fallback,
            **{name: ticks.events & event > 0 for name, event in _EVENTS.items()},
        }
        parts.append(pd.DataFrame({"time": times, "feeder": feeder.name, **columns}))
    return pd.concat(parts, ignore_index=True)


def control_figures(ticks: pd.DataFrame) -> dict[str, Any]:
    counts = {name: int(ticks[name].sum()) for name in _EVENTS}
    return {"ticks": len(ticks), **counts, "fallbacks": np.bincount(ticks.fallback, minlength=_FALLBACKS).tolist()}


def _circuits(prepared: Prepared) -> Iterator[tuple[int, int, str, Circuit]]:
    """Each battery's feeder, its place among that feeder's, its name and its circuit."""
    for feeder, assembly in enumerate(prepared.assemblies):
        circuits = [own.circuit for own in assembly.circuits for _ in own.unit]
        for place, (name, circuit) in enumerate(zip(assembly.circuit_names, circuits, strict=True)):
            yield feeder, place, name, circuit


def circuit_table(prepared: Prepared, records: list[FeederRecord]) -> pd.DataFrame | None:
    parts, times = [], utc(prepared.control.timeline.refined(prepared.control.tick_s).starts_s)
    for feeder, place, name, circuit in _circuits(prepared):
        rows = pd.DataFrame(records[feeder].run.ticks.electrics[:, place], columns=Electrics._fields)
        # A battery that starts outside its band breaks nothing by being there.
        start = rows.soc[0]
        within = rows.soc.between(min(circuit.min_soc, start) - _ROUNDING, max(circuit.max_soc, start) + _ROUNDING)
        within &= (rows.lowest_v >= circuit.min_voltage_v) & (rows.highest_v <= circuit.max_voltage_v)
        within &= (rows.current_a.abs() <= circuit.max_current_a) & (rows.ramp_a_per_s <= circuit.max_ramp_a_per_s)
        labels = pd.DataFrame({"time": times, "device": name, "feeder": prepared.feeders[feeder].name})
        parts.append(labels.join(rows.drop(columns="unit")).assign(within_limits=within))
    return pd.concat(parts, ignore_index=True) if parts else None


def circuit_figures(prepared: Prepared, table: pd.DataFrame | None) -> dict[str, Any]:
    broken = {} if table is None else (~table.within_limits).groupby(table.device).sum()
    return {
        name: {key: limit if np.isfinite(limit := getattr(circuit, key)) else None for key in _LIMITS}
        | {"over_limit_ticks": int(broken[name])}
        for _, _, name, circuit in _circuits(prepared)
    }


def control_warnings(control: dict[str, Any], circuits: dict[str, Any]) -> Iterator[str]:
    for name, sentence in _SENTENCES.items():
        if control[name]:
            yield f"In {control[name]:,} of {control['ticks']:,} ticks, {sentence}. {_SAFE}"
    if control["fallbacks"][2] > _MANY * control["ticks"]:
        yield (
            f"In {control['fallbacks'][2]:,} of {control['ticks']:,} ticks, track.tolerance_kwh left no room for the "
            "noise, so no chance constraint held. Widen it, or leave it out."
        )
    if broken := {name: own["over_limit_ticks"] for name, own in circuits.items() if own["over_limit_ticks"]}:
        worst = max(broken, key=lambda name: broken[name])
        others = f", and so did {len(broken) - 1:,} more" * (len(broken) > 1)
        yield f"Battery {worst!r} broke a limit of its circuit in {broken[worst]:,} ticks{others}. Raise its margin."
