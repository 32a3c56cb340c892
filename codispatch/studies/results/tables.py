"""From the ledger's rows to the tables of the results: keys become names, and seconds times."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from codispatch.agents.records import Validation
from codispatch.model.ports import ALL_PHASES, PHASES
from codispatch.model.sessions import ChargingLog
from codispatch.model.solver_report import Fallback
from codispatch.model.timeline import HOUR_S
from codispatch.studies.build.assembly import Listing
from codispatch.studies.build.prepare import Prepared
from codispatch.studies.results.recorder import Ledger

_TIMES = ("time", "issued", "start", "end")


def utc(times_s: Any) -> pd.DatetimeIndex:
    """NaN is no time."""
    times_ms = np.round(np.asarray(times_s, dtype=float) * 1000).astype("datetime64[ms]")
    return pd.DatetimeIndex(times_ms.astype("datetime64[ns]"), tz="UTC")


class Tables:
    def __init__(self, prepared: Prepared, ledger: Ledger) -> None:
        self._prepared, self._ledger, self._parts = prepared, ledger, ledger.parts

    def whole(self, table: str) -> pd.DataFrame | None:
        """None if the run has no such table."""
        return self._finished(table, self._parts.whole(table)) if table in self._parts else None

    def batches(self, table: str) -> Iterator[pd.DataFrame]:
        return (self._finished(table, rows) for rows in self._parts.batches(table))

    def _finished(self, table: str, rows: pd.DataFrame) -> pd.DataFrame:
        key, columns = rows["key"].to_numpy(), {name: rows[name].to_numpy() for name in rows.columns[1:]}
        if table == "feeders":
            run, tariff = self._prepared.control.timeline, self._prepared.control.tariff
            step = (columns["time"] - run.start_s) // run.step_s
            columns["plan_issued"] = utc(columns["plan_issued"])
            columns |= {name: getattr(tariff, name).on(run)[step] for name in ("import_per_kwh", "export_per_kwh")}
        if table == "plans":
            for fallback in Fallback:  # Rows from a checkpoint of format 1 have their fallbacks only in the label.
                flags = rows.reindex(columns=[fallback.column])[fallback.column].astype("boolean")
                columns[fallback.column] = flags.fillna(rows.solver.str.contains(fallback)).to_numpy(dtype=bool)
        columns |= {name: utc(columns[name]) for name in _TIMES if name in columns}
        labels = {name: own[key] for name, own in self._labels.get(table, self._labels["feeders"]).items()}
        first = {"time": columns.pop("time")} if rows.columns[1] == "time" else {}
        return pd.DataFrame(first | labels | columns)

    @cached_property
    def _labels(self) -> dict[str, dict[str, Any]]:
        """The columns that follow from a table's key."""
        prepared, listings, order = self._prepared, self._ledger.listings, self._ledger.device_order
        names, every = _text([own.name for own in prepared.feeders]), Listing.join([Listing.empty(), *listings])
        limits = [own.wiring.ports.limits for own in prepared.feeders]
        circuits = [own.circuit_names for own in prepared.assemblies]
        return {
            "feeders": {"feeder": names},
            "devices": {
                "device": _text(every.name[order]),
                "feeder": names.repeat(list(map(len, listings)) or 0)[order],
                "kind": _text(every.kind[order]),
                "bus": every.bus[order],
            },
            "groups": {
                "feeder": names.repeat([len(own.phase) for own in limits]),
                "group": _text([prepared.group_names[group] for own in limits for group in own.group]),
                "phase": _text(["all" if one == ALL_PHASES else PHASES[one] for own in limits for one in own.phase]),
            },
            "shared": {
                "name": _text([own.name for own in self._ledger.commons]),
                "kind": _text(["trunk" if own.trunk else "limit" for own in self._ledger.commons]),
            },
            "circuits": {
                "device": _text([name for own in circuits for name in own]),
                "feeder": names.repeat(list(map(len, circuits))),
            },
        }


def _text(words: Any) -> Any:
    return np.array(words, dtype=str).astype(object)


def session_table(prepared: Prepared, audits: Sequence[Validation], ends_s: Sequence[int]) -> pd.DataFrame:
    """`ends_s` is how far each feeder came. What a car took is unknown if its feeder failed before it left."""
    logs, devices, delivered_kwh, ended = [ChargingLog.empty()], [], [np.zeros(0)], [np.zeros(0, dtype=bool)]
    feeders, buses = [], [np.zeros(0, dtype=np.int64)]
    for feeder, assembly, audit, end_s in zip(prepared.feeders, prepared.assemblies, audits, ends_s, strict=True):
        for cars in assembly.cars:
            logs.append(cars.log)
            devices += [cars.device] * len(cars.log)
            feeders += [feeder.name] * len(cars.log)
            buses.append(cars.bus)
            taken_kwh = audit.energy_kwh[cars.unit]
            ended.append((cars.log.departure_s <= end_s) & ~np.isnan(taken_kwh))
            delivered_kwh.append(np.where(ended[-1] | (end_s == prepared.control.timeline.end_s), taken_kwh, np.nan))
    log = ChargingLog.join(logs)
    plugged_h = (np.minimum(log.departure_s, prepared.control.timeline.end_s) - log.arrival_s) / HOUR_S
    table = pd.DataFrame(
        {
            "arrival": utc(log.arrival_s),
            "departure": utc(log.departure_s),
            "device": np.array(devices, dtype=object),
            "feeder": np.array(feeders, dtype=object),
            "bus": np.concatenate(buses),
            "charger": log.charger.astype(object),
            "wanted_kwh": log.energy_kwh,
            "delivered_kwh": np.concatenate(delivered_kwh),
            "uncontrolled_kwh": np.minimum(log.energy_kwh, log.max_power_kw * plugged_h),
            "max_power_kw": log.max_power_kw,
            "stated_departure": utc(log.stated_departure_s),
            "stated_kwh": log.stated_kwh,
            "max_energy_kwh": log.max_energy_kwh,
            "ended": np.concatenate(ended),
        }
    )
    return table.sort_values("arrival", kind="stable", ignore_index=True)
