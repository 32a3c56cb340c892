"""Record each round's rows, and keep the running totals that later rounds and the summary need."""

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
from codispatch.studies.results.city import shared_constraints
from codispatch.studies.results.elements import ElementRecorder
from codispatch.studies.results.scores import score_rows
from codispatch.studies.results.ticks import circuit_rows, circuits_of, control_counts, soc_of, tick_rows
from codispatch.studies.storage.parts import Parts


class Recorder:
    """Turns the results of each round into rows of the tables.

    A table's key is the feeder's number, or else that of the device, limit, circuit or element over all feeders.

    Each feeder has a tally of named arrays, which checkpoints hold:

    - planned.COLUMN: that column of the feeders' table, from the next step on;
    - charged_kw: each `chargers` entry's sum of powers;
    - import_range_kw: the least and the largest import of any tick;
    - control.NAME: counts of ticks, as in the summary;
    - circuit.first_soc, circuit.over_limit_ticks: of each battery that has one;
    - warning.text, warning.count: of the forecasts;
    - those of the `ElementRecorder`.
    """

    def __init__(self, prepared: Prepared, parts: Parts, tallies: Sequence[Arrays] = ()) -> None:
        self._prepared = prepared
        self.parts = parts
        self.tallies = list(tallies) or [{} for _ in prepared.feeders]
        detailed = prepared.assemblies if prepared.assemblies[0].detail else []
        self.listings = [Listing.join([Listing.empty(), *assembly.listings]) for assembly in detailed]
        all_devices = Listing.join([Listing.empty(), *self.listings])
        self.device_order = np.lexsort(all_devices.order.T[::-1])
        """The permutation that puts the devices of all listings in the study's order."""
        self._device_keys = np.split(np.argsort(self.device_order), np.cumsum(list(map(len, self.listings)), dtype=int))
        self.elements = ElementRecorder(prepared, parts, self.tallies)
        self.shared = shared_constraints(prepared.feeders)
        self._first_limit = [0, *accumulate(len(feeder.wiring.ports.limits.reported) for feeder in prepared.feeders)]
        self._first_tap = [0, *accumulate(feeder.wiring.network.tap_count for feeder in prepared.feeders)]
        self._first_circuit = [0, *accumulate(len(assembly.circuit_names) for assembly in prepared.assemblies)]

    def record(self, steps: Timeline, round_results: Mapping[int, RoundResult]) -> None:
        """Record one round, given by feeder. A feeder that is missing has failed, and its steps get no figures."""
        plans_kw, batches = {}, {}
        for feeder, tally in enumerate(self.tallies):
            result = round_results.get(feeder)
            planned, batch = (result.planned, result.batch) if result else ([], None)
            for round_, plan in planned:
                self._record_plan(feeder, round_, plan)
            ahead = rows.committed_columns(unprefixed("planned", tally), planned, steps)
            tally |= prefixed("planned", {name: values[steps.steps :].copy() for name, values in ahead.items()})
            if steps.steps:
                plans_kw[feeder] = ahead["plan_kw"]
                batches[feeder] = self._record_steps(feeder, steps, ahead, batch)
            if batch:
                self._record_limits(feeder, steps, batch)
        for key, constraint in enumerate(self.shared if steps.steps else []):
            self.parts.add("shared", steps.steps, key, constraint.rows(steps, plans_kw, batches))
        if steps.steps:
            self.elements.record(steps, batches)

    def forecast_warnings(self, feeder: int) -> Counter[str]:
        """Return how many of a feeder's forecasts gave each warning."""
        tally = unprefixed("warning", self.tallies[feeder])
        return Counter(dict(zip(tally["text"].tolist(), tally["count"].tolist(), strict=True)) if tally else {})

    def _record_plan(self, feeder: int, round_: Round, plan: Plan) -> None:
        self.parts.add("plans", 1, feeder, rows.plan_row(round_, plan))
        self.parts.add("issued", round_.horizon.steps, feeder, rows.issued_rows(round_, plan))
        if round_.kind == "day":
            scores = score_rows(self._prepared.feeders[feeder], round_, plan)
            self.parts.add("scores", round_.committed.steps, feeder, scores)
        if plan.warnings:
            counts = self.forecast_warnings(feeder) + Counter(plan.warnings)
            self.tallies[feeder] |= {"warning.text": np.array([*counts]), "warning.count": np.array([*counts.values()])}

    def _record_steps(self, number: int, steps: Timeline, planned: Arrays, batch: StepBatch | None) -> StepBatch:
        """Record a feeder's steps, ticks and devices. Return the batch, or a blank one if there is none."""
        feeder, assembly = self._prepared.feeders[number], self._prepared.assemblies[number]
        ticks = steps.refined(self._prepared.config.tick_s)
        tally = self.tallies[number]
        batch = batch or rows.blank_batch(feeder, assembly, steps.steps, ticks.steps)
        self.parts.add("feeders", steps.steps, number, rows.feeder_rows(feeder, assembly, steps, planned, batch))
        if ticks.steps > steps.steps:
            self.parts.add("ticks", ticks.steps, number, tick_rows(feeder, ticks, batch))
        if self.listings:
            listing = self.listings[number]
            keys = self._device_keys[number].repeat(steps.steps)
            charged_kw = tally.get("charged_kw", np.zeros((listing.kind == "chargers").sum()))
            columns, tally["charged_kw"] = rows.device_rows(listing, steps, batch, charged_kw)
            self.parts.add("devices", len(keys), keys, columns)
        return batch

    def _record_limits(self, number: int, steps: Timeline, batch: StepBatch) -> None:
        """Record the flows of a feeder's groups, its taps, its ticks' events and its batteries' circuits."""
        prepared, tally = self._prepared, self.tallies[number]
        groups = rows.group_rows(prepared.feeders[number], steps, batch.ticks, prepared.study.voltage_v)
        for key, columns in enumerate(groups, self._first_limit[number]):
            self.parts.add("groups", steps.steps, key, columns)
        for key, columns in enumerate(rows.tap_rows(prepared.feeders[number], steps, batch), self._first_tap[number]):
            self.parts.add("taps", steps.steps, key, columns)
        import_kw = np.append(tally.get("import_range_kw", []), batch.flows.import_kva.real)
        tally["import_range_kw"] = np.array([np.fmin.reduce(import_kw), np.fmax.reduce(import_kw)])
        for name, count in prefixed("control", control_counts(batch.ticks)).items():
            tally[name] = np.asarray(tally.get(name, 0) + count)
        if circuits := circuits_of(prepared.assemblies[number]):
            ticks = steps.refined(prepared.config.tick_s)
            electrics = batch.ticks.electrics
            first_soc = tally.setdefault("circuit.first_soc", soc_of(electrics[0]))
            broken = []
            for index, circuit in enumerate(circuits):
                columns = circuit_rows(circuit, ticks, electrics[:, index], first_soc[index])
                self.parts.add("circuits", ticks.steps, self._first_circuit[number] + index, columns)
                broken.append((~columns["within_limits"]).sum())
            tally["circuit.over_limit_ticks"] = tally.get("circuit.over_limit_ticks", 0) + np.array(broken)
