"""From what the loop recorded to the tables of the results."""

from typing import Any

import numpy as np
import pandas as pd

from codispatch.agents.feeder import Control, Feeder
from codispatch.agents.records import FeederRecord
from codispatch.grid.wiring import Flows
from codispatch.model.arrays import FloatArray, look_up
from codispatch.model.sessions import ChargingLog
from codispatch.model.timeline import Timeline
from codispatch.studies.assembly import NO_METER, Assembly, Listing
from codispatch.studies.prepare import Prepared


def _utc(times_s: Any) -> pd.DatetimeIndex:
    return pd.to_datetime(np.round(np.asarray(times_s, dtype=float) * 1000).astype(np.int64), unit="ms", utc=True)


def _by_step(by_tick: Any, timeline: Timeline) -> Any:
    """Shape (K, ...) to (T, ticks of a step, ...)."""
    return by_tick.reshape(timeline.steps, len(by_tick) // timeline.steps, *by_tick.shape[1:])


def feeder_table(prepared: Prepared, records: list[FeederRecord]) -> pd.DataFrame:
    parts = zip(prepared.feeders, prepared.assemblies, records, strict=True)
    return pd.concat([_feeder_rows(prepared.control, *part) for part in parts], ignore_index=True)


def _feeder_rows(control: Control, feeder: Feeder, assembly: Assembly, record: FeederRecord) -> pd.DataFrame:
    timeline, run = control.timeline, record.run
    plan_kva = np.concatenate([commitment.power_kva for commitment in record.commitments])
    actual_kva = _by_step(run.flows.import_kva, timeline).mean(axis=1)
    own_kw = np.array([spread.power_kva.real.sum() if spread.table else 0 for spread in feeder.wiring.spreads])
    network_kw = feeder.wiring.network.load_kva.real.sum() + (run.ticks.levels * own_kw).sum(axis=1)
    return pd.DataFrame(
        {
            "time": _utc(timeline.starts_s),
            "feeder": feeder.name,
            "plan_kw": plan_kva.real,
            "plan_kvar": plan_kva.imag,
            "day_ahead_kw": plan_kva.real,
            "actual_kw": actual_kva.real,
            "actual_kvar": actual_kva.imag,
            "uncontrolled_kw": _by_step(run.uncontrolled_flows.import_kva.real, timeline).mean(axis=1),
            "uncontrolled_plan_kw": np.concatenate([commitment.uncontrolled_kw for commitment in record.commitments]),
            "network_kw": _by_step(network_kw, timeline).mean(axis=1),
            "loss_kw": _by_step(run.flows.loss_kw, timeline).mean(axis=1),
            "stored_kwh": run.metered.energy_kwh[:, assembly.storage_meters].sum(axis=1),
            "stored_min_kwh": assembly.stored_kwh[1],
            "stored_max_kwh": assembly.stored_kwh[2],
            **_stress(feeder, run.flows, timeline, ""),
            **_stress(feeder, run.uncontrolled_flows, timeline, "uncontrolled_"),
            "import_per_kwh": control.tariff.import_per_kwh.on(timeline),
            "export_per_kwh": control.tariff.export_per_kwh.on(timeline),
        }
    )


def _stress(feeder: Feeder, flows: Flows, timeline: Timeline, prefix: str) -> dict[str, Any]:
    """The worst tick of each step."""
    worst = {
        "min_voltage_pu": _by_step(flows.min_voltage_pu, timeline).min(axis=1),
        "max_voltage_pu": _by_step(flows.max_voltage_pu, timeline).max(axis=1),
        "max_loading_percent": 100 * _by_step(flows.max_loading, timeline).max(axis=1),
    }
    within = flows.within_limits & ~feeder.connection.exceeded(flows.import_kva.real)
    columns = {name: values if feeder.reference else np.nan for name, values in worst.items()}
    return {
        prefix + name: values
        for name, values in (columns | {"within_limits": _by_step(within, timeline).all(axis=1)}).items()
    }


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
            "time": _utc(np.tile(timeline.starts_s, len(order))),
            **{name: label[order].astype(object).repeat(timeline.steps) for name, label in labels.items()},
            "bus": listing.bus[order].repeat(timeline.steps),
            **dict(zip(("power_kw", "reactive_kvar", "energy_kwh"), values, strict=True)),
        }
    )


def _device_series(listing: Listing, record: FeederRecord, timeline: Timeline) -> FloatArray:
    """Power, reactive power and energy. Shape (3, devices, T)."""
    series, metered = np.full((3, len(listing), timeline.steps), np.nan), record.run.metered
    read = listing.meter != NO_METER
    series[:, read] = np.stack([metered.power_kw, metered.reactive_kvar, metered.energy_kwh])[
        :, :, listing.meter[read]
    ].mT
    delivers = read & ~listing.stores
    series[2, delivers] = timeline.step_h * np.cumsum(series[0, delivers], axis=1)
    levels = _by_step(record.run.ticks.levels, timeline).mean(axis=1).T
    power_kva = listing.per_level_kva[~read, None] * levels[listing.source[~read]]
    series[:2, ~read] = np.stack([power_kva.real, power_kva.imag]) + 0.0  # Adding zero turns −0 into 0.
    return series


def session_table(prepared: Prepared, records: list[FeederRecord]) -> pd.DataFrame:
    logs, devices, delivered_kwh = [ChargingLog.empty()], [], [np.zeros(0)]
    for assembly, record in zip(prepared.assemblies, records, strict=True):
        for cars in assembly.cars:
            logs.append(cars.log)
            devices += [cars.device] * len(cars.log)
            delivered_kwh.append(look_up(record.run.last_heard.unit, record.run.last_heard.energy_kwh, cars.unit))
    log = ChargingLog.join(logs)
    table = pd.DataFrame(
        {
            "arrival": _utc(log.arrival_s),
            "departure": _utc(log.departure_s),
            "device": np.array(devices, dtype=object),
            "charger": log.charger.astype(object),
            "wanted_kwh": log.energy_kwh,
            "delivered_kwh": np.concatenate(delivered_kwh),
            "ended": log.departure_s <= prepared.control.timeline.end_s,
        }
    )
    return table.sort_values("arrival", kind="stable", ignore_index=True)


def plan_table(prepared: Prepared, records: list[FeederRecord]) -> pd.DataFrame:
    table = pd.DataFrame(
        {
            "feeder": feeder.name,
            "issued": commitment.round.issued_s,
            "start": commitment.round.committed.start_s,
            "end": commitment.round.committed.end_s,
            "scenarios": commitment.status.scenarios,
            "passes": commitment.status.passes,
            "converged": commitment.status.converged,
            "gap_kw": commitment.status.gap_kw,
            "undeliverable_kwh": np.abs(commitment.status.undeliverable_kw).sum() * commitment.round.committed.step_h,
            "unmet_kwh": commitment.status.unmet_kwh,
            "over_limit_steps": int(commitment.status.over_limit.sum()),
        }
        for feeder, record in zip(prepared.feeders, records, strict=True)
        for commitment in record.commitments
    )
    return table.assign(**{column: _utc(table[column]) for column in ("issued", "start", "end")})
