"""From what the loop recorded to the tables of the results."""

from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd

from codispatch.agents.feeder import Feeder
from codispatch.agents.records import FeederRecord
from codispatch.grid.wiring import Flows
from codispatch.model.arrays import FloatArray
from codispatch.model.plan import Plan
from codispatch.model.ports import ALL_PHASES, GENERATORS, NONE
from codispatch.model.rounds import Round
from codispatch.model.sessions import ChargingLog
from codispatch.model.timeline import Timeline
from codispatch.studies.assembly import Assembly, Listing
from codispatch.studies.groups import PHASES
from codispatch.studies.prepare import Prepared


def utc(times_s: Any) -> pd.DatetimeIndex:
    return pd.to_datetime(np.round(np.asarray(times_s, dtype=float) * 1000).astype(np.int64), unit="ms", utc=True)


def by_step(by_tick: Any, timeline: Timeline) -> Any:
    """Shape (K, ...) to (T, ticks of a step, ...)."""
    return by_tick.reshape(timeline.steps, len(by_tick) // timeline.steps, *by_tick.shape[1:])


def feeder_table(prepared: Prepared, records: list[FeederRecord]) -> pd.DataFrame:
    parts = zip(prepared.feeders, prepared.assemblies, records, strict=True)
    return pd.concat([_feeder_rows(prepared, *part) for part in parts], ignore_index=True)


def _planned(plans: list[Plan], rounds: list[Round], run: Timeline) -> dict[str, FloatArray]:
    """For each step, what the last plan that committed it says. An update renews only the fleet's part."""
    planned: dict[str, FloatArray] = defaultdict(lambda: np.full(run.steps, np.nan))
    for plan, round_ in zip(plans, rounds, strict=True):
        own, columns = round_.scheduled_steps, _plan_columns(plan)
        first = run.index(round_.scheduled_from_s)
        if round_.kind == "day":
            columns["day_ahead_kw"] = plan.power_kva.real
        for name, values in columns.items():
            if round_.kind != "update" or name.startswith("fleet_"):
                planned[name][first : first + own.stop - own.start] = values[own]
    return dict(planned)


def _plan_columns(plan: Plan) -> dict[str, FloatArray]:
    battery = plan.offer.battery
    return {
        "plan_kw": plan.power_kva.real,
        "plan_kvar": plan.power_kva.imag,
        "plan_issued": np.full(plan.timeline.steps, plan.issued_s),
        "on_plan_probability": plan.on_plan,
        "uncontrolled_plan_kw": plan.uncontrolled_kw,
        "forecast_p10_kw": plan.deciles_kw[0],
        "forecast_p50_kw": plan.deciles_kw[4],
        "forecast_p90_kw": plan.deciles_kw[-1],
        "fleet_plan_kw": plan.fleet.power_kw + plan.status.undeliverable_kw,
        "fleet_min_kw": battery.power_min_kw[0],
        "fleet_max_kw": battery.power_max_kw[0],
        "fleet_plan_kwh": plan.fleet.energy_kwh,
        "fleet_min_kwh": battery.energy_due_kwh[0],
        "fleet_max_kwh": battery.energy_max_kwh[0],
    }


def _feeder_rows(prepared: Prepared, feeder: Feeder, assembly: Assembly, record: FeederRecord) -> pd.DataFrame:
    control, timeline, run = prepared.control, prepared.control.timeline, record.run
    planned = _planned(record.plans, record.rounds, timeline)
    port_kw = by_step(run.ticks.point[:, : len(feeder.wiring.ports)], timeline).mean(axis=1)
    role = feeder.wiring.ports.source
    actual_kva = by_step(run.flows.import_kva, timeline).mean(axis=1)
    per_level_kw = np.array([spread.power_kva.real.sum() for spread in feeder.wiring.spreads])
    own_kw = per_level_kw * [bool(spread.table) for spread in feeder.wiring.spreads]
    network_kw = feeder.wiring.network.load_kva.real.sum() + (run.ticks.levels * own_kw).sum(axis=1)
    return pd.DataFrame(
        {
            "time": utc(timeline.starts_s),
            "feeder": feeder.name,
            **{name: planned.pop(name) for name in ("plan_kw", "plan_kvar", "day_ahead_kw")},
            "plan_issued": utc(planned.pop("plan_issued")),
            "reference_kw": by_step(run.ticks.reference_kw, timeline)[:, 0],
            "actual_kw": actual_kva.real,
            "actual_kvar": actual_kva.imag,
            "uncontrolled_kw": by_step(run.uncontrolled_flows.import_kva.real, timeline).mean(axis=1),
            **planned,
            "net_load_kw": by_step((run.ticks.levels * per_level_kw).sum(axis=1), timeline).mean(axis=1),
            "fleet_kw": port_kw[:, role == NONE].sum(axis=1),
            "curtailed_kw": port_kw[:, role >= 0].sum(axis=1),
            "generator_kw": port_kw[:, role == GENERATORS].sum(axis=1),
            "generation_cost": by_step(run.ticks.generation_cost, timeline).sum(axis=1),
            "network_kw": by_step(network_kw, timeline).mean(axis=1),
            "loss_kw": by_step(run.flows.loss_kw, timeline).mean(axis=1),
            "stored_kwh": run.metered.energy_kwh[:, assembly.storage_meters].sum(axis=1),
            "stored_min_kwh": assembly.stored_kwh("min_kwh"),
            "stored_max_kwh": assembly.stored_kwh("max_kwh"),
            **_stress(feeder, run.flows, run.ticks.levels, run.ticks.point, timeline, ""),
            **_stress(
                feeder,
                run.uncontrolled_flows,
                run.ticks.levels,
                run.ticks.uncontrolled_point,
                timeline,
                "uncontrolled_",
            ),
            "import_per_kwh": control.tariff.import_per_kwh.on(timeline),
            "export_per_kwh": control.tariff.export_per_kwh.on(timeline),
        }
    )


def _stress(
    feeder: Feeder, flows: Flows, levels: FloatArray, point: FloatArray, timeline: Timeline, prefix: str
) -> dict[str, Any]:
    """The worst tick of each step."""
    worst = {
        "min_voltage_pu": by_step(flows.min_voltage_pu, timeline).min(axis=1),
        "max_voltage_pu": by_step(flows.max_voltage_pu, timeline).max(axis=1),
        "max_loading_percent": 100 * by_step(flows.max_loading, timeline).max(axis=1),
    }
    within = flows.within_limits & ~feeder.connection.exceeded(flows.import_kva.real)
    limits = feeder.wiring.ports.limits
    within &= limits.hold(limits.flow_kw(levels.T, point.T)).all(axis=0)
    columns = {name: values if feeder.reference else np.nan for name, values in worst.items()}
    return {
        prefix + name: values
        for name, values in (columns | {"within_limits": by_step(within, timeline).all(axis=1)}).items()
    }


def group_table(prepared: Prepared, records: list[FeederRecord]) -> pd.DataFrame | None:
    """Each limit of a group or of a phase, with all its steps."""
    timeline, kw_per_a, parts = prepared.control.timeline, prepared.study.voltage_v / 1000, []
    for feeder, record in zip(prepared.feeders, records, strict=True):
        limits, ticks = feeder.wiring.ports.limits, record.run.ticks
        flow_kw, free_kw = (
            limits.flow_kw(ticks.levels.T, point.T) for point in (ticks.point, ticks.uncontrolled_point)
        )
        for row, (phase, holds) in enumerate(zip(limits.phase, limits.hold(flow_kw), strict=True)):
            own_kw, per_a = by_step(flow_kw[row], timeline), np.nan if phase == ALL_PHASES else kw_per_a
            columns = {
                "time": utc(timeline.starts_s),
                "feeder": feeder.name,
                "group": prepared.group_names[limits.group[row]],
                "phase": "all" if phase == ALL_PHASES else PHASES[phase],
                "power_kw": own_kw.mean(axis=1),
                "uncontrolled_kw": by_step(free_kw[row], timeline).mean(axis=1),
                "import_limit_kw": limits.import_kw[row, 0] if np.isfinite(limits.import_kw[row, 0]) else np.nan,
                "current_a": np.abs(own_kw).max(axis=1) / per_a,
                "within_limits": by_step(holds, timeline).all(axis=1),
            }
            parts.append(pd.DataFrame(columns))
    return pd.concat(parts, ignore_index=True) if parts else None


def device_table(prepared: Prepared, records: list[FeederRecord]) -> pd.DataFrame | None:
    """Devices in the order of the study, each with all its steps."""
    if not prepared.assemblies[0].detail:
        return None
    timeline, listings, feeders, series = prepared.control.timeline, [Listing.empty()], [], []
    for feeder, assembly, record in zip(prepared.feeders, prepared.assemblies, records, strict=True):
        listings.append(listing := Listing.join([Listing.empty(), *assembly.listings]))
        feeders += [feeder.name] * len(listing)
        series.append(_device_series(listing, record, timeline))
    listing = Listing.join(listings)
    order = np.lexsort(listing.order.T[::-1])
    labels = {"device": listing.name, "feeder": np.array(feeders, dtype=str), "kind": listing.kind}
    values = np.concatenate(series, axis=1)[:, order].reshape(3, -1)
    return pd.DataFrame(
        {
            "time": utc(np.tile(timeline.starts_s, len(order))),
            **{name: label[order].astype(object).repeat(timeline.steps) for name, label in labels.items()},
            "bus": listing.bus[order].repeat(timeline.steps),
            **dict(zip(("power_kw", "reactive_kvar", "energy_kwh"), values, strict=True)),
        }
    )


def _device_series(listing: Listing, record: FeederRecord, timeline: Timeline) -> FloatArray:
    """Power, reactive power and energy. Shape (3, devices, T)."""
    series, metered = np.zeros((3, len(listing), timeline.steps)), record.run.metered
    read, follows = listing.meter != NONE, listing.source != NONE
    by_meter = np.stack([metered.power_kw, metered.reactive_kvar, metered.energy_kwh]).mT
    series[:, read] = by_meter[:, listing.meter[read]] * listing.meter_share[read, None]
    levels = by_step(record.run.ticks.levels, timeline).mean(axis=1).T
    power_kva = listing.per_level_kva[follows, None] * levels[listing.source[follows]]
    series[:2, follows] += np.stack([power_kva.real, power_kva.imag])
    series[2, follows | (listing.kind == "generator")], chargers = np.nan, listing.kind == "chargers"
    series[2, chargers] = timeline.step_h * np.cumsum(series[0, chargers], axis=1)
    return series


def session_table(prepared: Prepared, records: list[FeederRecord]) -> pd.DataFrame:
    logs, devices, delivered_kwh = [ChargingLog.empty()], [], [np.zeros(0)]
    for assembly, record in zip(prepared.assemblies, records, strict=True):
        for cars in assembly.cars:
            logs.append(cars.log)
            devices += [cars.device] * len(cars.log)
            delivered_kwh.append(record.audit.energy_kwh[cars.unit])
    log = ChargingLog.join(logs)
    table = pd.DataFrame(
        {
            "arrival": utc(log.arrival_s),
            "departure": utc(log.departure_s),
            "device": np.array(devices, dtype=object),
            "charger": log.charger.astype(object),
            "wanted_kwh": log.energy_kwh,
            "delivered_kwh": np.concatenate(delivered_kwh),
            "stated_departure": pd.to_datetime(np.round(1000 * log.stated_departure_s), unit="ms", utc=True),
            "stated_kwh": log.stated_kwh,
            "max_energy_kwh": log.max_energy_kwh,
            "ended": log.departure_s <= prepared.control.timeline.end_s,
        }
    )
    return table.sort_values("arrival", kind="stable", ignore_index=True)


def plan_table(prepared: Prepared, records: list[FeederRecord]) -> pd.DataFrame:
    table = pd.DataFrame(
        {
            "feeder": feeder.name,
            "issued": plan.issued_s,
            "kind": round_.kind,
            "cause": round_.cause,
            "start": round_.scheduled_from_s,
            "end": round_.committed.end_s,
            "scenarios": plan.status.scenarios,
            "expected_tracking_ratio": plan.on_plan[round_.scheduled_steps].mean(),
            "passes": plan.status.passes,
            "converged": plan.status.converged,
            "gap_kw": plan.status.gap_kw,
            "solver": plan.status.solver,
            "optimality_gap": plan.status.optimality_gap,
            "undeliverable_kwh": np.abs(plan.status.undeliverable_kw[round_.scheduled_steps]).sum()
            * plan.timeline.step_h,
            "unmet_kwh": plan.fleet.unmet_kwh,
            "over_limit_steps": int(plan.status.over_limit[round_.scheduled_steps].sum()),
            "diverged_steps": int(plan.status.diverged[round_.scheduled_steps].sum()),
            "assumption_1_broken": plan.offer.broken_assumptions[0],
            "assumption_2_broken": plan.offer.broken_assumptions[1],
        }
        for feeder, record in zip(prepared.feeders, records, strict=True)
        for plan, round_ in zip(record.plans, record.rounds, strict=True)
    )
    return table.assign(**{column: utc(table[column]) for column in ("issued", "start", "end")})


def issued_table(prepared: Prepared, records: list[FeederRecord]) -> pd.DataFrame:
    """Every plan over its whole horizon."""
    parts = zip(prepared.feeders, records, strict=True)
    return pd.concat([_issued_rows(feeder.name, record) for feeder, record in parts], ignore_index=True)


def _issued_rows(feeder: str, record: FeederRecord) -> pd.DataFrame:
    rounds, power_kva = record.rounds, np.concatenate([plan.power_kva for plan in record.plans])
    steps, times_s = [own.horizon.steps for own in rounds], np.concatenate([own.horizon.starts_s for own in rounds])
    edges_s = np.repeat([(own.committed.start_s, own.committed.end_s) for own in rounds], steps, axis=0)
    roles = np.array(["inherited", "committed", "lookahead"], dtype=object)
    return pd.DataFrame(
        {
            "feeder": feeder,
            "issued": utc(np.repeat([own.issued_s for own in rounds], steps)),
            "kind": np.repeat(np.array([own.kind for own in rounds], dtype=object), steps),
            "time": utc(times_s),
            "role": roles[(times_s >= edges_s.T).sum(axis=0)],
            "plan_kw": power_kva.real,
            "plan_kvar": power_kva.imag,
        }
    )
