"""Finish the tables of the results: the recorder's keys become names, and its seconds become times."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from codispatch.agents.config import Feeder
from codispatch.agents.records import Validation
from codispatch.grid.geometry import geometry_of
from codispatch.model.ports import PHYSICAL, phase_names
from codispatch.model.schema.study import Study
from codispatch.model.sessions import ChargingLog
from codispatch.model.solver_report import Fallback
from codispatch.model.timeline import HOUR_S
from codispatch.report.metrics import curtailed_for_money_kw
from codispatch.studies.build.assembly import Listing
from codispatch.studies.build.limits import less_reserve
from codispatch.studies.build.prepare import Prepared
from codispatch.studies.results.elements import network_names
from codispatch.studies.results.recorder import Recorder

_TIMES = ("time", "issued", "start", "end")


def utc(times_s: Any) -> pd.DatetimeIndex:
    """Convert seconds since the epoch to times in UTC. NaN becomes NaT."""
    times_ms = np.round(np.asarray(times_s, dtype=float) * 1000).astype("datetime64[ms]")
    return pd.DatetimeIndex(times_ms.astype("datetime64[ns]"), tz="UTC")


class Tables:
    """The tables that a recorder holds, with their labels and times."""

    def __init__(self, prepared: Prepared, recorder: Recorder) -> None:
        self._prepared = prepared
        self._recorder = recorder

    def whole(self, table: str) -> pd.DataFrame | None:
        """Return a table, or None if the run has no such table."""
        return self._finished(table, self._recorder.parts.whole(table)) if table in self._recorder.parts else None

    def batches(self, table: str) -> Iterator[pd.DataFrame]:
        """Return a table in batches, so that it is never in memory whole."""
        return (self._finished(table, rows) for rows in self._recorder.parts.batches(table))

    def extremes(self) -> pd.DataFrame | None:
        """Return the extremes of every bus and branch, or None without a network."""
        if (rows := self._recorder.elements.extremes()) is None:
            return None
        return rows.assign(**{name: utc(rows[name]) for name in rows.columns if name.endswith("_time")})

    def _finished(self, table: str, rows: pd.DataFrame) -> pd.DataFrame:
        key = rows["key"].to_numpy()
        columns = {name: rows[name].to_numpy() for name in rows.columns[1:]}
        if table == "feeders":
            run, tariff = self._prepared.config.timeline, self._prepared.config.tariff
            step = (columns["time"] - run.start_s) // run.step_s
            columns["plan_issued"] = utc(columns["plan_issued"])
            # Rows from a checkpoint of the first release lack the columns that were added since.
            added = rows.reindex(columns=["wear_cost"]).fillna(0.0).where(rows.fleet_kw.notna(), axis=0)
            columns |= {name: values.to_numpy() for name, values in added.items()}
            columns |= {name: getattr(tariff, name).on(run)[step] for name in ("import_per_kwh", "export_per_kwh")}
            for_limit_kw = columns.get("curtailed_for_limit_kw", np.nan)
            columns["curtailed_for_limit_kw"] = np.where(columns["curtailed_kw"] == 0, 0.0, for_limit_kw)
            columns["curtailed_for_money_kw"] = curtailed_for_money_kw(columns, tariff)
        if table == "plans":
            for fallback in Fallback:  # Rows from a checkpoint of format 1 have their fallbacks only in the label.
                flags = rows.reindex(columns=[fallback.column])[fallback.column].astype("boolean")
                columns[fallback.column] = flags.fillna(rows.solver.str.contains(fallback)).to_numpy(dtype=bool)
        columns |= {name: utc(columns[name]) for name in _TIMES if name in columns}
        labels = {name: by_key[key] for name, by_key in self._labels.get(table, self._labels["feeders"]).items()}
        first = {"time": columns.pop("time")} if rows.columns[1] == "time" else {}
        last = {"limit": labels.pop("limit")} if table == "violations" else {}
        return pd.DataFrame(first | labels | columns | last)

    @cached_property
    def _labels(self) -> dict[str, dict[str, Any]]:
        """The columns that follow from a row's key, by table."""
        prepared, recorder = self._prepared, self._recorder
        names = _text_column([feeder.name for feeder in prepared.feeders])
        devices = Listing.join([Listing.empty(), *recorder.listings]).take(recorder.device_order)
        limits = [feeder.wiring.ports.limits.reported for feeder in prepared.feeders]
        device_phase = phase_names(devices.phase)
        device_phase[devices.kind == "chargers"] = "by car"
        groups = [
            prepared.group_names[group] if kind == PHYSICAL else less_reserve(prepared.group_names[group])
            for rows in limits
            for group, kind in zip(rows.group, rows.kind, strict=True)
        ]
        circuits = [assembly.circuit_names for assembly in prepared.assemblies]
        changers = [feeder.wiring.network.tap_changers for feeder in prepared.feeders]
        transformers = [name.split() for on_feeder in changers if on_feeder for name in on_feeder.name]
        return {
            **recorder.elements.labels(),
            "taps": {
                "feeder": names.repeat([feeder.wiring.network.tap_count for feeder in prepared.feeders]),
                "table": _text_column([table for table, _ in transformers]),
                "index": np.array([index for _, index in transformers], dtype=np.int64),
            },
            "feeders": {"feeder": names},
            "devices": {
                "device": _text_column(devices.name),
                "feeder": names.repeat(list(map(len, recorder.listings)) or 0)[recorder.device_order],
                "kind": _text_column(devices.kind),
                "bus": devices.bus,
                **({"phase": device_phase} if prepared.is_three_phase else {}),
            },
            "groups": {
                "feeder": names.repeat([len(rows.phase) for rows in limits]),
                "group": _text_column(groups),
                "phase": phase_names(np.concatenate([rows.phase for rows in limits])),
            },
            "shared": {
                "name": _text_column([constraint.name for constraint in recorder.shared]),
                "kind": _text_column(["trunk" if constraint.trunk else "limit" for constraint in recorder.shared]),
            },
            "circuits": {
                "device": _text_column([name for on_feeder in circuits for name in on_feeder]),
                "feeder": names.repeat(list(map(len, circuits))),
            },
        }


def _text_column(words: Any) -> Any:
    return np.array(words, dtype=str).astype(object)


def session_table(prepared: Prepared, validations: Sequence[Validation], ends_s: Sequence[int]) -> pd.DataFrame:
    """Return `sessions.parquet`. `ends_s` is how far each feeder came.

    What a car took is unknown if its feeder failed before the car left.
    """
    devices, feeders = [], []
    logs = [ChargingLog.empty()]
    buses = [np.zeros(0, dtype=np.int64)]
    phases = [np.zeros(0, dtype=np.int64)]
    delivered_kwh = [np.zeros(0)]
    ended = [np.zeros(0, dtype=bool)]
    for feeder, assembly, validation, end_s in zip(
        prepared.feeders, prepared.assemblies, validations, ends_s, strict=True
    ):
        for cars in assembly.cars:
            logs.append(cars.log)
            devices += [cars.device] * len(cars.log)
            feeders += [feeder.name] * len(cars.log)
            buses.append(cars.bus)
            phases.append(cars.phase)
            taken_kwh = validation.energy_kwh[cars.unit]
            ended.append((cars.log.departure_s <= end_s) & ~np.isnan(taken_kwh))
            delivered_kwh.append(np.where(ended[-1] | (end_s == prepared.config.timeline.end_s), taken_kwh, np.nan))
    log = ChargingLog.join(logs)
    plugged_h = (np.minimum(log.departure_s, prepared.config.timeline.end_s) - log.arrival_s) / HOUR_S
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
    if any(assembly.by_phase for assembly in prepared.assemblies):
        table["phase"] = phase_names(np.concatenate(phases))
    return table.sort_values("arrival", kind="stable", ignore_index=True)


def geometry_table(study: Study, feeders: Sequence[Feeder]) -> pd.DataFrame | None:
    """Return the coordinates of each line in use and each slack, for the report's map.

    It is None if no line has coordinates.
    """
    if study.network is None:
        return None
    nets = {id(feeder.reference.net): feeder.reference.net for feeder in feeders if feeder.reference}
    names = network_names(study, feeders)
    points = {key: geometry_of(net) for key, net in nets.items()}
    rows, slacks = [], set()
    for feeder in feeders:
        assert feeder.reference is not None
        key = id(feeder.reference.net)
        slack = f"ext_grid {feeder.reference.ext_grid}"
        trunk = feeder.trunk
        parts = [("feeder", feeder.name, feeder.wiring.network.elements.name.tolist())]
        if (key, slack) not in slacks:
            slacks.add((key, slack))
            parts += [("trunk", trunk.name, trunk.wiring.network.elements.name.tolist())] if trunk else []
            parts.append(("slack", (trunk or feeder).name, [slack]))
        for kind, name, elements in parts:
            for element in elements:
                rows += [(names[key], kind, name, element, *point) for point in points[key].get(element, [])]
    table = pd.DataFrame(rows, columns=["network", "kind", "name", "element", "x", "y"])
    return table if (table.kind != "slack").any() else None
