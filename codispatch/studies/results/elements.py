"""The results for each bus and branch: their values in each step, their violations, and their extremes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from codispatch.agents.config import Feeder
from codispatch.agents.records import StepBatch
from codispatch.agents.state import Arrays, prefixed, unprefixed
from codispatch.grid.geometry import element_places
from codispatch.grid.monitoring import LOWER, UNKNOWN, UPPER, ElementRecord, Episodes, Monitored
from codispatch.grid.wiring import Cases, Trunk
from codispatch.model.arrays import IntArray
from codispatch.model.ports import phase_names
from codispatch.model.schema.networks import as_networks
from codispatch.model.schema.study import Study
from codispatch.model.timeline import HOUR_S, Timeline
from codispatch.studies.build.prepare import Prepared
from codispatch.studies.storage.parts import Parts

MOST_ROWS_BY_DEFAULT = 2_000_000
"""Of `buses.parquet`, and of `branches.parquet`."""
_CASES = ("controlled", "uncontrolled")
_PREFIXES = ("", "uncontrolled_")  # Of each case's columns.
_STEP_COLUMNS = {
    "buses": ("voltage_pu", "min_voltage_pu", "max_voltage_pu"),
    "branches": ("loading_percent", None, "max_loading_percent"),
}
"""The names of the mean, the lowest and the highest value in a step."""
_IDENTITY = ["network", "feeder", "table", "index", "name"]


@dataclass(frozen=True, eq=False)
class Zone:
    """The buses and branches that one load flow gives: those of a feeder, or of a trunk."""

    name: str
    feeders: list[int]  # the feeder itself, or all those of the trunk
    trunk: Trunk | None
    monitored: Monitored


def zones_of(prepared: Prepared) -> list[Zone]:
    """Return the zones of a study. Every supplied bus and branch is in exactly one."""
    zones = []
    for island in prepared.islands if prepared.study.network is not None else []:
        if trunk := prepared.feeders[island[0]].trunk:
            zones.append(Zone(trunk.name, island, trunk, trunk.wiring.network.monitored))
        for number in island:
            feeder = prepared.feeders[number]
            if not trunk or len(feeder.wiring.network.elements):  # Otherwise it is only a bus of the trunk.
                zones.append(Zone(feeder.name, [number], None, feeder.wiring.network.monitored))
    return zones


def step_tables(prepared: Prepared) -> list[str]:
    """Return which of the tables `buses` and `branches` a run keeps."""
    zones = zones_of(prepared)
    buses = sum(int((zone.monitored.table == "bus").sum()) for zone in zones)
    counts = {"buses": buses, "branches": sum(len(zone.monitored) for zone in zones) - buses}
    kept = []
    for table, count in counts.items():
        wanted = getattr(prepared.study.results, table)
        if count and (count * prepared.config.timeline.steps <= MOST_ROWS_BY_DEFAULT if wanted is None else wanted):
            kept.append(table)
    return kept


def network_names(study: Study, feeders: Sequence[Feeder]) -> dict[int, str]:
    """Return the name of each pandapower network, by its `id`."""
    nets = dict.fromkeys(id(feeder.reference.net) for feeder in feeders if feeder.reference)
    return dict(zip(nets, (network.label for network in as_networks(study.network)), strict=True))


class ElementRecorder:
    """Records the buses and branches round by round, in memory that does not grow with the length of the run.

    An episode becomes a row once it has ended. The tally of a zone's first feeder holds, under `elements.` or for a
    trunk under `trunk_elements.`, the time `until_s` that it has reached, and with and without control:

    - extreme, extreme_s: as in an `ElementRecord`;
    - open.COLUMN: the episodes that have not ended;
    - totals: the count, the duration and the first start of those that have, shape (3, bounds, elements).
    """

    def __init__(self, prepared: Prepared, parts: Parts, tallies: Sequence[Arrays]) -> None:
        self._prepared = prepared
        self._parts = parts
        self._tallies = tallies
        self.zones = zones_of(prepared)
        self.step_tables = step_tables(prepared)
        self._phase_column = ["phase"] if prepared.is_three_phase else []
        self._check_columns = [*_IDENTITY, *self._phase_column, "kind", "limit"]
        self._first = np.cumsum([0, *(len(zone.monitored) for zone in self.zones)])

    def record(self, steps: Timeline, batches: Mapping[int, StepBatch]) -> None:
        """Record the steps of one round, given the batch of every feeder."""
        for number, zone in enumerate(self.zones):
            self._catch_up(number, steps.start_s)
            records = self._trunk_records(zone, steps, batches) if zone.trunk else batches[zone.feeders[0]].elements
            self._add(number, steps, records)

    def finish(self) -> None:
        """Bring every zone to the end of the run, and make sure that there is a table of violations."""
        for number in range(len(self.zones)):
            self._catch_up(number, self._prepared.config.timeline.end_s)
        if self.zones:
            self._parts.add("violations", 0, 0, {"start": 0, "end": 0, "worst": 0.0})

    @property
    def recorded_from_s(self) -> int | None:
        """When the records begin, if the run went on from a checkpoint of a release that kept none."""
        return next((int(tally["elements_from_s"]) for tally in self._tallies if "elements_from_s" in tally), None)

    def _tally(self, zone: Zone) -> tuple[Arrays, str]:
        return self._tallies[zone.feeders[0]], "trunk_elements" if zone.trunk else "elements"

    def _catch_up(self, number: int, now_s: int) -> None:
        """Record as unknown the steps that a checkpoint of an earlier release has behind it."""
        run = self._prepared.config.timeline
        tally, prefix = self._tally(self.zones[number])
        if f"{prefix}.until_s" not in tally and now_s > run.start_s:
            tally["elements_from_s"] = np.array(now_s)
            self._add(number, run.window(0, run.index(now_s)), ())

    def _trunk_records(self, zone: Zone, steps: Timeline, batches: Mapping[int, StepBatch]) -> list[ElementRecord]:
        """Solve the trunk for its feeders' true imports, with and without control."""
        from codispatch.grid.feeder_grid import FeederGrid

        assert zone.trunk is not None
        grid, ticks = FeederGrid(zone.trunk.wiring), steps.refined(self._prepared.config.tick_s)
        records = []
        for prefix in _PREFIXES:
            import_kva = np.array([getattr(batches[feeder], f"{prefix}flows").import_kva for feeder in zone.feeders])
            point = np.concatenate([import_kva.real, import_kva.imag])
            records.append(grid.record(Cases(point[:0], point), ticks, steps.steps if self.step_tables else None)[1])
        return records

    def _add(self, number: int, steps: Timeline, records: Sequence[ElementRecord]) -> None:
        """Add a zone's records with and without control. If there are none, the steps have no figures."""
        zone = self.zones[number]
        if not records:
            records = [ElementRecord.blank(len(zone.monitored), steps, steps.steps if self.step_tables else None)] * 2
        tally, prefix = self._tally(zone)
        for case, record in enumerate(records):
            name = f"{prefix}.{_CASES[case]}"
            tally |= prefixed(name, self._folded(number, case, unprefixed(name, tally), record, steps.end_s))
        tally[f"{prefix}.until_s"] = np.array(steps.end_s)
        for table in self.step_tables:
            self._add_steps(number, table, steps, records)

    def _folded(self, number: int, case: int, before: Arrays, record: ElementRecord, now_s: int) -> Arrays:
        """Return a tally with one more record in it, and write the episodes that have ended."""
        totals = np.zeros((3, 3, record.extreme.shape[1]), dtype=np.int64)
        if before:
            still_open = Episodes(*(before[f"open.{column.name}"] for column in fields(Episodes)))
            record = ElementRecord.join([ElementRecord(before["extreme"], before["extreme_s"], still_open), record])
            totals = before["totals"].copy()
        is_open = (record.episodes.end_s == now_s) & (now_s < self._prepared.config.timeline.end_s)
        if len(ended := record.episodes.take(~is_open)):
            count, duration_s, first_s = totals
            place = ended.bound, ended.element
            first_s[count == 0] = np.iinfo(np.int64).max
            np.minimum.at(first_s, place, ended.start_s)
            np.add.at(count, place, 1)
            np.add.at(duration_s, place, ended.end_s - ended.start_s)
            keys = case * len(self._checks) + self._check_of[ended.bound, self._first[number] + ended.element]
            columns = {"start": ended.start_s, "end": ended.end_s, "worst": ended.worst}
            self._parts.add("violations", len(keys), keys, columns)
        still_open = record.episodes.take(is_open)
        extremes = {"extreme": record.extreme, "extreme_s": record.extreme_s, "totals": totals}
        return extremes | prefixed("open", vars(still_open))

    def _add_steps(self, number: int, table: str, steps: Timeline, records: Sequence[ElementRecord]) -> None:
        rows = np.flatnonzero((self.zones[number].monitored.table == "bus") == (table == "buses"))
        has_ticks = self._prepared.config.tick_s < steps.step_s
        columns = {"time": np.tile(steps.starts_s, len(rows))}
        for statistic, name in enumerate(_STEP_COLUMNS[table][: 3 if has_ticks else 1]):
            for prefix, record in zip(_PREFIXES, records, strict=True):
                assert record.by_step is not None
                columns |= {prefix + name: record.by_step[statistic, rows].ravel()} if name else {}
        if len(rows):
            keys = self._rank[self._first[number] + rows].repeat(steps.steps)
            self._parts.add(table, len(keys), keys, columns)

    # What the keys of the rows stand for.

    @cached_property
    def _elements(self) -> pd.DataFrame:
        """A row for each element, zone by zone, with its names and its place. A three-phase bus has three."""
        prepared = self._prepared
        names, counts = network_names(prepared.study, prepared.feeders), np.diff(self._first)
        feeders = [prepared.feeders[zone.feeders[0]] for zone in self.zones]
        references = [feeder.reference for feeder in feeders if feeder.reference]
        order = {key: position for position, key in enumerate(names)}
        monitored = Monitored.join([zone.monitored for zone in self.zones])
        by_zone = {
            "zone": np.arange(len(counts)),
            "position": np.array([order[id(reference.net)] for reference in references]),
            "network": np.array([names[id(reference.net)] for reference in references], dtype=object),
            "feeder": np.array([zone.name for zone in self.zones], dtype=object),
            "ext_grid": np.array([reference.ext_grid for reference in references]),
        }
        elements = pd.DataFrame({name: values.repeat(counts) for name, values in by_zone.items()})
        elements = elements.assign(
            table=monitored.table.astype(object), index=monitored.index, phase=phase_names(monitored.phase)
        )
        islands: dict[int, tuple[Any, list[Any]]] = {}
        for feeder in (prepared.feeders[island[0]] for island in prepared.islands):
            assert feeder.reference is not None
            net, network = feeder.reference.net, feeder.trunk.island if feeder.trunk else feeder.wiring.network
            islands.setdefault(order[id(net)], (net, []))[1].append(network)
        places = pd.concat([element_places(*islands[position]).assign(position=position) for position in islands])
        elements = elements.merge(places, how="left", on=["position", "table", "index"], validate="many_to_one")
        return elements.assign(lower=monitored.limit[:, LOWER], upper=monitored.limit[:, UPPER])

    @cached_property
    def _rank(self) -> IntArray:
        """The position of each element in the order of network, table, index and phase."""
        return np.argsort(self._elements.sort_values(["position", "table", "index", "phase"]).index.to_numpy())

    @cached_property
    def _checks(self) -> pd.DataFrame:
        """A row for each kind of violation of each element, and then one for each zone's unknown periods."""
        elements = self._elements.assign(element=self._elements.index, rank=self._rank)
        is_bus = elements.table == "bus"
        checks = pd.concat(
            [
                elements[is_bus].assign(bound=LOWER, kind="undervoltage", limit=elements.lower[is_bus]),
                elements.assign(bound=UPPER, kind=np.where(is_bus, "overvoltage", "overload"), limit=elements.upper),
            ]
        ).sort_values(["rank", "bound"])
        zones = elements.iloc[self._first[:-1]]
        unknown = zones.assign(table="ext_grid", index=zones.ext_grid, name=zones.feeder, bound=UNKNOWN, kind="unknown")
        checks = pd.concat([checks, unknown.assign(limit=np.inf, phase="all")], ignore_index=True)
        return checks.assign(limit=checks.limit.where(np.isfinite(checks.limit)))

    @cached_property
    def _check_of(self) -> IntArray:
        """The row of `_checks`, by bound and element."""
        rows = np.full((3, self._first[-1]), -1)
        rows[self._checks.bound, self._checks.element] = np.arange(len(self._checks))
        return rows

    def labels(self) -> dict[str, dict[str, Any]]:
        """Return the columns that follow from a row's key, by table."""
        if not self.zones:
            return {}
        ranked = self._elements.iloc[np.argsort(self._rank)]
        by_element = {name: ranked[name].to_numpy() for name in _IDENTITY[:-1]}
        by_bus = {"network": by_element["network"], "feeder": by_element["feeder"], "bus": by_element["index"]}
        by_check = {name: np.tile(self._checks[name].to_numpy(), 2) for name in self._check_columns}
        return {
            "buses": by_bus | {name: ranked[name].to_numpy() for name in self._phase_column},
            "branches": by_element,
            "violations": {"controlled": np.repeat([True, False], len(self._checks)), **by_check},
        }

    def extremes(self) -> pd.DataFrame | None:
        """Return `extremes.parquet` of a finished run, with its times in seconds. It is None without a network."""
        if not self.zones:
            return None
        checks = self._checks[self._checks.bound != UNKNOWN]
        place = checks.bound.to_numpy(), checks.element.to_numpy()
        columns: dict[str, Any] = {}
        for case, prefix in zip(_CASES, _PREFIXES, strict=True):
            worst, worst_s, (count, duration_s, first_s) = (
                np.concatenate([tally[f"{zone}.{case}.{name}"] for tally, zone in map(self._tally, self.zones)], -1)
                for name in ("extreme", "extreme_s", "totals")
            )
            columns |= {
                f"{prefix}worst": worst[place],
                f"{prefix}worst_time": np.where(np.isnan(worst[place]), np.nan, worst_s[place]),
                f"{prefix}episodes": count[place],
                f"{prefix}violated_h": duration_s[place] / HOUR_S,
                f"{prefix}first_time": np.where(count[place] > 0, first_s[place], np.nan),
                f"{prefix}unknown_h": duration_s[UNKNOWN, self._first[checks.zone]] / HOUR_S,
            }
        places = checks[["upstream_bus", "downstream_bus", "distance_km", "x", "y"]]
        return checks[self._check_columns].assign(**columns).join(places).reset_index(drop=True)
