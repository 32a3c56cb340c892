"""The columns of a feeder's rows for one round. Times are still seconds here, and labels still numeric keys."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from codispatch.agents.config import Feeder
from codispatch.agents.records import MeterReadings, StepBatch, TickRecords
from codispatch.agents.state import Arrays
from codispatch.grid.nodal_network import NodalNetwork
from codispatch.grid.wiring import Flows
from codispatch.model.arrays import FloatArray
from codispatch.model.plan import Plan
from codispatch.model.ports import ALL_PHASES, GENERATORS, NONE, PHYSICAL
from codispatch.model.rounds import Round
from codispatch.model.solver_report import Fallback
from codispatch.model.timeline import Timeline
from codispatch.studies.build.assembly import Assembly, Listing
from codispatch.studies.storage.parts import Columns

_PLANNED: dict[str, Callable[[Plan], Any]] = {
    "plan_kw": lambda plan: plan.power_kva.real,
    "plan_kvar": lambda plan: plan.power_kva.imag,
    "day_ahead_kw": lambda plan: plan.power_kva.real,
    "plan_issued": lambda plan: np.full(plan.timeline.steps, plan.issued_s),
    "on_plan_probability": lambda plan: plan.on_plan,
    "uncontrolled_plan_kw": lambda plan: plan.uncontrolled_kw,
    "forecast_p10_kw": lambda plan: plan.deciles_kw[0],
    "forecast_p50_kw": lambda plan: plan.deciles_kw[4],
    "forecast_p90_kw": lambda plan: plan.deciles_kw[-1],
    "fleet_plan_kw": lambda plan: plan.fleet.power_kw + plan.status.undeliverable_kw,
    "fleet_min_kw": lambda plan: plan.offer.battery.power_min_kw[0],
    "fleet_max_kw": lambda plan: plan.offer.battery.power_max_kw[0],
    "fleet_plan_kwh": lambda plan: plan.fleet.energy_kwh,
    "fleet_min_kwh": lambda plan: plan.offer.battery.energy_due_kwh[0],
    "fleet_max_kwh": lambda plan: plan.offer.battery.energy_max_kwh[0],
}


def by_step(by_tick: Any, timeline: Timeline) -> Any:
    """Reshape values by tick, shape (K, ...), to (T, ticks of a step, ...)."""
    return by_tick.reshape(timeline.steps, len(by_tick) // timeline.steps, *by_tick.shape[1:])


def committed_columns(ahead: Arrays, planned: Sequence[tuple[Round, Plan]], steps: Timeline) -> Arrays:
    """Return the planned columns from the first of `steps` on, each step from the last plan that committed it.

    They reach past the end of `steps`. `ahead` holds the same columns before the plans in `planned`. An update renews
    only the fleet's columns.
    """
    ends = [steps.index(round_.scheduled_from_s) + round_.scheduled_steps.stop for round_, _ in planned]
    columns = {name: np.full(max(steps.steps, *map(len, ahead.values()), *ends, 0), np.nan) for name in _PLANNED}
    for name in ahead.keys() & columns.keys():
        columns[name][: len(ahead[name])] = ahead[name]
    for round_, plan in planned:
        scheduled = round_.scheduled_steps
        first = steps.index(round_.scheduled_from_s)
        for name, read in _PLANNED.items():
            renews = round_.kind == "day" or (round_.kind == "replan" and name != "day_ahead_kw")
            if renews or name.startswith("fleet_"):
                columns[name][first : first + scheduled.stop - scheduled.start] = read(plan)[scheduled]
    return columns


def blank_batch(feeder: Feeder, assembly: Assembly, steps: int, ticks: int) -> StepBatch:
    """Return a batch of steps without figures, for a feeder that has failed."""

    def unknown(*shape: int) -> FloatArray:
        return np.full(shape, np.nan)

    levels = unknown(ticks, len(feeder.wiring.allocations))
    point = unknown(ticks, 2 * len(feeder.wiring.ports))
    per_tick = unknown(ticks)
    zeros = np.zeros(ticks, dtype=np.int64)
    taps = np.zeros((ticks, feeder.wiring.network.tap_count, 2), dtype=np.int64)
    import_kva = np.full(ticks, complex(np.nan, np.nan))
    flows = Flows(import_kva, per_tick, per_tick, per_tick, per_tick, zeros.astype(bool), per_tick, taps[:, :, 0])
    metered = MeterReadings(*[unknown(steps, assembly.meters)] * 3)
    electrics = unknown(ticks, 0, 0)
    records = TickRecords(levels, point, point, taps, per_tick, zeros, zeros, per_tick, electrics, per_tick, per_tick)
    return StepBatch(records, flows, flows, metered)


def feeder_rows(feeder: Feeder, assembly: Assembly, steps: Timeline, planned: Arrays, batch: StepBatch) -> Columns:
    """Return a feeder's rows of `feeders.parquet`."""
    planned = {name: values[: steps.steps] for name, values in planned.items()}
    ticks = batch.ticks
    if not assembly.can_act:  # With nothing to control, the run is its own uncontrolled case.
        planned["uncontrolled_plan_kw"] = planned["plan_kw"]
    port_kw = by_step(ticks.point[:, : len(feeder.wiring.ports)], steps).mean(axis=1)
    role = feeder.wiring.ports.source
    actual_kva = by_step(batch.flows.import_kva, steps).mean(axis=1)
    per_level_kw = np.array([allocation.power_kva.real.sum() for allocation in feeder.wiring.allocations])
    profile_kw = per_level_kw * [bool(allocation.table) for allocation in feeder.wiring.allocations]
    network = feeder.wiring.network
    network_kw = network.load_kva.real.sum() + (ticks.levels * profile_kw).sum(axis=1)
    if isinstance(network, NodalNetwork) and network.zip_shares is not None:  # Its loads depend on the voltage.
        devices_kw = (ticks.levels * (per_level_kw - profile_kw)).sum(axis=1) + ticks.point[:, : len(role)].sum(axis=1)
        network_kw = batch.flows.import_kva.real - batch.flows.loss_kw - devices_kw
    return {
        "time": steps.starts_s,
        **{name: planned.pop(name) for name in ("plan_kw", "plan_kvar", "day_ahead_kw", "plan_issued")},
        "reference_kw": by_step(ticks.reference_kw, steps)[:, 0],
        "actual_kw": actual_kva.real,
        "actual_kvar": actual_kva.imag,
        "uncontrolled_kw": by_step(batch.uncontrolled_flows.import_kva.real, steps).mean(axis=1),
        **planned,
        "net_load_kw": by_step((ticks.levels * per_level_kw).sum(axis=1), steps).mean(axis=1),
        "fleet_kw": port_kw[:, role == NONE].sum(axis=1),
        "curtailed_kw": port_kw[:, role >= 0].sum(axis=1),
        "curtailed_for_limit_kw": by_step(ticks.curtailed_for_limit_kw, steps).mean(axis=1),
        "generator_kw": port_kw[:, role == GENERATORS].sum(axis=1),
        "generation_cost": by_step(ticks.generation_cost, steps).sum(axis=1),
        "wear_cost": by_step(ticks.wear_cost, steps).sum(axis=1),
        "network_kw": by_step(network_kw, steps).mean(axis=1),
        "loss_kw": by_step(batch.flows.loss_kw, steps).mean(axis=1),
        "stored_kwh": batch.metered.energy_kwh[:, assembly.storage_meters].sum(axis=1),
        "stored_min_kwh": assembly.stored_kwh("min_kwh"),
        "stored_max_kwh": assembly.stored_kwh("max_kwh"),
        **_limit_columns(feeder, batch.flows, ticks.levels, ticks.point, steps, ""),
        **_limit_columns(
            feeder, batch.uncontrolled_flows, ticks.levels, ticks.uncontrolled_point, steps, "uncontrolled_"
        ),
    }


def _limit_columns(
    feeder: Feeder, flows: Flows, levels: FloatArray, point: FloatArray, timeline: Timeline, prefix: str
) -> dict[str, Any]:
    """Return the voltages and the loading in each step's worst tick, and whether all physical limits held."""
    worst = {
        "min_voltage_pu": by_step(flows.min_voltage_pu, timeline).min(axis=1),
        "max_voltage_pu": by_step(flows.max_voltage_pu, timeline).max(axis=1),
        "max_loading_percent": 100 * by_step(flows.max_loading, timeline).max(axis=1),
    }
    within = flows.within_limits & ~feeder.connection.exceeded(flows.import_kva.real)
    limits = feeder.wiring.ports.limits
    within &= limits.hold(limits.flow_kw(levels.T, point.T))[limits.kind == PHYSICAL].all(axis=0)
    columns = {name: values if feeder.reference else np.nan for name, values in worst.items()}
    columns["within_limits"] = by_step(within, timeline).all(axis=1)
    return {prefix + name: values for name, values in columns.items()}


def group_rows(feeder: Feeder, steps: Timeline, ticks: TickRecords, voltage_v: float) -> Iterator[Columns]:
    """Yield the rows of `groups.parquet` for each limit of a group or of a phase."""
    limits = feeder.wiring.ports.limits.reported
    flow_kw, uncontrolled_kw = (
        limits.flow_kw(ticks.levels.T, point.T) for point in (ticks.point, ticks.uncontrolled_point)
    )
    for row, (phase, holds) in enumerate(zip(limits.phase, limits.hold(flow_kw), strict=True)):
        tick_kw = by_step(flow_kw[row], steps)
        kw_per_a = np.nan if phase == ALL_PHASES else voltage_v / 1000
        yield {
            "time": steps.starts_s,
            "power_kw": tick_kw.mean(axis=1),
            "uncontrolled_kw": by_step(uncontrolled_kw[row], steps).mean(axis=1),
            "import_limit_kw": limits.import_kw[row, 0] if np.isfinite(limits.import_kw[row, 0]) else np.nan,
            "current_a": np.abs(tick_kw).max(axis=1) / kw_per_a,
            "within_limits": by_step(holds, steps).all(axis=1),
        }


def tap_rows(feeder: Feeder, steps: Timeline, batch: StepBatch) -> Iterator[Columns]:
    """Yield the rows of `taps.parquet` for each tap changer: its position in the last tick of each step."""
    if changers := feeder.wiring.network.tap_changers:
        for number, table_position in enumerate(changers.table_position):
            columns: dict[str, Any] = {"time": steps.starts_s}
            for name, flows in (("tap_pos", batch.flows), ("uncontrolled_tap_pos", batch.uncontrolled_flows)):
                position = np.where(np.isnan(flows.loss_kw), np.nan, table_position + flows.taps[:, number])
                columns[name] = by_step(position, steps)[:, -1]
            yield columns


def device_rows(
    listing: Listing, steps: Timeline, batch: StepBatch, charged_kw: FloatArray
) -> tuple[Columns, FloatArray]:
    """Return the rows of `devices.parquet`, device by device, and `charged_kw` after these steps.

    `charged_kw` is the running sum of each `chargers` entry's powers.
    """
    series = np.zeros((3, len(listing), steps.steps))  # power, reactive power and energy
    metered = batch.metered
    has_meter, has_source = listing.meter != NONE, listing.source != NONE
    by_meter = np.stack([metered.power_kw, metered.reactive_kvar, metered.energy_kwh]).mT
    series[:, has_meter] = by_meter[:, listing.meter[has_meter]] * listing.meter_share[has_meter, None]
    levels = by_step(batch.ticks.levels, steps).mean(axis=1).T
    power_kva = listing.per_level_kva[has_source, None] * levels[listing.source[has_source]]
    series[:2, has_source] += np.stack([power_kva.real, power_kva.imag])
    series[2, has_source | (listing.kind == "generator")] = np.nan
    chargers = listing.kind == "chargers"
    sums_kw = np.cumsum(np.column_stack([charged_kw, series[0, chargers]]), axis=1)
    series[2, chargers] = steps.step_h * sums_kw[:, 1:]
    columns = dict(zip(("power_kw", "reactive_kvar", "energy_kwh"), series.reshape(3, -1), strict=True))
    return {"time": np.tile(steps.starts_s, len(listing)), **columns}, sums_kw[:, -1].copy()


def plan_row(round_: Round, plan: Plan) -> Columns:
    """Return a plan's row of `plans.parquet`."""
    status, scheduled = plan.status, round_.scheduled_steps
    return {
        "issued": plan.issued_s,
        "kind": round_.kind,
        "cause": round_.cause,
        "start": round_.scheduled_from_s,
        "end": round_.committed.end_s,
        "scenarios": status.scenarios,
        "expected_tracking_ratio": plan.on_plan[scheduled].mean(),
        "passes": status.passes,
        "converged": status.converged,
        "gap_kw": float(status.gap_kw),
        "solver": status.solver,
        "optimality_gap": float(status.optimality_gap),
        "city_rounds": status.city_rounds,
        "city_gap": float(status.city_gap),
        "undeliverable_kwh": np.abs(status.undeliverable_kw[scheduled]).sum() * plan.timeline.step_h,
        "unmet_kwh": float(plan.fleet.unmet_kwh),
        "over_limit_steps": int(status.over_limit[scheduled].sum()),
        "diverged_steps": int(status.diverged[scheduled].sum()),
        "assumption_1_broken": plan.offer.broken_assumptions[0],
        "assumption_2_broken": plan.offer.broken_assumptions[1],
        **{fallback.column: fallback in status.fallbacks for fallback in Fallback},
    }


def issued_rows(round_: Round, plan: Plan) -> Columns:
    """Return a plan's rows of `issued.parquet`, over its whole horizon."""
    times_s = round_.horizon.starts_s
    roles = np.array(["inherited", "committed", "lookahead"])
    return {
        "issued": round_.issued_s,
        "kind": round_.kind,
        "time": times_s,
        "role": roles[np.searchsorted([round_.committed.start_s, round_.committed.end_s], times_s, side="right")],
        "plan_kw": plan.power_kva.real,
        "plan_kvar": plan.power_kva.imag,
    }
