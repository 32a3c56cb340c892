"""Enter each round in the tables' parts, and keep the little that later rounds and the summary need."""

from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import accumulate

import numpy as np

from codispatch.agents.records import RoundResult, StepBatch
from codispatch.agents.state import Arrays, prefixed, unprefixed
from codispatch.model.plan import Plan
from codispatch.model.rounds import Round
from codispatch.model.timeline import Timeline
from codispatch.studies.build.assembly import Listing
from codispatch.studies.build.prepare import Prepared
from codispatch.studies.results import rows
from codispatch.studies.results import ticks as tick_results
from codispatch.studies.results.city import commons_of
from codispatch.studies.results.scores import score_rows
from codispatch.studies.storage.parts import Parts


class Ledger:
    """A table's key is the feeder's number, or else the device's, the limit's or the circuit's over all feeders.

    Each feeder has a tally of named arrays, which checkpoints hold:

    - planned.COLUMN: that column of the feeders' table, from the next step on;
    - charged_kw: each `chargers` entry's sum of powers;
    - import_range_kw: the least and the largest import of any tick;
    - control.NAME: counts of ticks, as in the summary;
    - circuit.first_soc, circuit.over_limit_ticks: of each battery that has one;
    - warning.text, warning.count: of the forecasts.
    """

    def __init__(self, prepared: Prepared, parts: Parts, tallies: Sequence[Arrays] = ()) -> None:
        self._prepared, self.parts = prepared, parts
        self.tallies = list(tallies) or [{} for _ in prepared.feeders]
        detailed = prepared.assemblies if prepared.assemblies[0].detail else []
        self.listings = [Listing.join([Listing.empty(), *own.listings]) for own in detailed]
        every = Listing.join([Listing.empty(), *self.listings])
        self.device_order = np.lexsort(every.order.T[::-1])
        """Of all listings' devices, as the study has them."""
        self._device_keys = np.split(np.argsort(self.device_order), np.cumsum(list(map(len, self.listings)), dtype=int))
        self.commons = commons_of(prepared.feeders)
        self._first_limit = [0, *accumulate(len(own.wiring.ports.limits.phase) for own in prepared.feeders)]
        self._first_circuit = [0, *accumulate(len(own.circuit_names) for own in prepared.assemblies)]

    def enter(self, steps: Timeline, laps: Mapping[int, RoundResult]) -> None:
        """By feeder. One that has no lap has failed, and its steps get no figures."""
        plans_kw, slots = {}, {}
        for feeder, tally in enumerate(self.tallies):
            planned, slot = (laps[feeder].planned, laps[feeder].batch) if feeder in laps else ([], None)
            for round_, plan in planned:
                self._enter_plan(feeder, round_, plan)
            ahead = rows.last_word(unprefixed("planned", tally), planned, steps)
            tally |= prefixed("planned", {name: values[steps.steps :].copy() for name, values in ahead.items()})
            if steps.steps:
                plans_kw[feeder], slots[feeder] = ahead["plan_kw"], self._enter_steps(feeder, steps, ahead, slot)
            if slot:
                self._enter_limits(feeder, steps, slot)
        for key, common in enumerate(self.commons if steps.steps else []):
            self.parts.add("shared", steps.steps, key, common.rows(steps, plans_kw, slots))

    def forecast_warnings(self, feeder: int) -> Counter[str]:
        tally = unprefixed("warning", self.tallies[feeder])
        return Counter(dict(zip(tally["text"].tolist(), tally["count"].tolist(), strict=True)) if tally else {})

    def _enter_plan(self, feeder: int, round_: Round, plan: Plan) -> None:
        self.parts.add("plans", 1, feeder, rows.plan_row(round_, plan))
        self.parts.add("issued", round_.horizon.steps, feeder, rows.issued_rows(round_, plan))
        if round_.kind == "day":
            scores = score_rows(self._prepared.feeders[feeder], round_, plan)
            self.parts.add("scores", round_.committed.steps, feeder, scores)
        if plan.warnings:
            counts = self.forecast_warnings(feeder) + Counter(plan.warnings)
            self.tallies[feeder] |= {"warning.text": np.array([*counts]), "warning.count": np.array([*counts.values()])}

    def _enter_steps(self, number: int, steps: Timeline, planned: Arrays, slot: StepBatch | None) -> StepBatch:
        """Gives the slot, or a blank one."""
        feeder, assembly = self._prepared.feeders[number], self._prepared.assemblies[number]
        ticks, tally = steps.refined(self._prepared.control.tick_s), self.tallies[number]
        slot = slot or rows.blank_slot(feeder, assembly, steps.steps, ticks.steps)
        self.parts.add("feeders", steps.steps, number, rows.feeder_rows(feeder, assembly, steps, planned, slot))
        if ticks.steps > steps.steps:
            self.parts.add("ticks", ticks.steps, number, tick_results.tick_rows(feeder, ticks, slot))
        if self.listings:
            listing, keys = self.listings[number], self._device_keys[number].repeat(steps.steps)
            charged_kw = tally.get("charged_kw", np.zeros((listing.kind == "chargers").sum()))
            columns, tally["charged_kw"] = rows.device_rows(listing, steps, slot, charged_kw)
            self.parts.add("devices", len(keys), keys, columns)
        return slot

    def _enter_limits(self, number: int, steps: Timeline, slot: StepBatch) -> None:
        prepared, tally = self._prepared, self.tallies[number]
        groups = rows.group_rows(prepared.feeders[number], steps, slot.ticks, prepared.study.voltage_v)
        for key, columns in enumerate(groups, self._first_limit[number]):
            self.parts.add("groups", steps.steps, key, columns)
        import_kw = np.append(tally.get("import_range_kw", []), slot.flows.import_kva.real)
        tally["import_range_kw"] = np.array([np.fmin.reduce(import_kw), np.fmax.reduce(import_kw)])
        for name, count in prefixed("control", tick_results.control_counts(slot.ticks)).items():
            tally[name] = np.asarray(tally.get(name, 0) + count)
        if circuits := tick_results.circuits_of(prepared.assemblies[number]):
            ticks, electrics = steps.refined(prepared.control.tick_s), slot.ticks.electrics
            first_soc, broken = tally.setdefault("circuit.first_soc", tick_results.soc_of(electrics[0])), []
            for place, circuit in enumerate(circuits):
                columns = tick_results.circuit_rows(circuit, ticks, electrics[:, place], first_soc[place])
                self.parts.add("circuits", ticks.steps, self._first_circuit[number] + place, columns)
                broken.append((~columns["within_limits"]).sum())
            tally["circuit.over_limit_ticks"] = tally.get("circuit.over_limit_ticks", 0) + np.array(broken)
