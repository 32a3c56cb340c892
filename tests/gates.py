"""Stop a feeder in the middle of a step, so that a test can strike there."""

import json
import os
import sys
import time
from dataclasses import dataclass, replace
from pathlib import Path

from codispatch.agents.load import Load

PATIENCE_S = 300


@dataclass(frozen=True, eq=False)
class GatedLoad(Load):
    """A load is applied last in its tick: the batteries have moved by then, and nothing has been recorded.

    Each visit to a gate is noted in its file. The first one waits there until the gate is opened.
    """

    folder: Path = Path()
    gates_s: tuple[int, ...] = ()

    def apply(self, state, tick, set_points):
        if tick.start_s in self.gates_s:
            gate = Gate(self.folder, tick.start_s)
            first, node = not gate.visits(), sys.modules["ray"].get_runtime_context().get_node_id()
            with gate.log.open("a") as log:
                log.write(json.dumps({"pid": os.getpid(), "node": node}) + "\n")
            if first:
                wait_until(gate.log.with_suffix(".open").exists)
        return super().apply(state, tick, set_points)


@dataclass(frozen=True)
class Gate:
    folder: Path
    time_s: int

    @property
    def log(self):
        return self.folder / f"{self.time_s}.log"

    def visits(self):
        return [json.loads(line) for line in self.log.read_text().split("\n")[:-1]] if self.log.exists() else []

    def open(self):
        self.log.with_suffix(".open").touch()


def gated(prepare, folder, gates_s):
    """A stand-in for `prepare`, with the gates in the first feeder's first load."""

    def with_gates(study):
        prepared = prepare(study)
        feeder = prepared.feeders[0]
        load = GatedLoad(**vars(feeder.sources[0]), folder=Path(folder), gates_s=tuple(gates_s))
        prepared.feeders[0] = replace(feeder, sources=(load, *feeder.sources[1:]))
        return prepared

    return with_gates


def wait_until(condition):
    deadline_s = time.monotonic() + PATIENCE_S
    while not (found := condition()):
        assert time.monotonic() < deadline_s, "waited in vain"
        time.sleep(0.05)
    return found
