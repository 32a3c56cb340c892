"""Plan one day from history and the present state, for daily use."""

import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date, datetime
from functools import partial
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from codispatch.agents.config import Feeder
from codispatch.agents.island import IslandAgent
from codispatch.agents.runtime.island_pool import IslandPool
from codispatch.agents.runtime.loop import IslandFailedError, Loop, RunPosition
from codispatch.agents.runtime.placement import place_islands
from codispatch.agents.state import Arrays, FeederState, prefixed
from codispatch.files.schedule import read_commitment, write_schedule
from codispatch.model.arrays import look_up
from codispatch.model.errors import InputError
from codispatch.model.plan import Plan
from codispatch.model.rounds import Commitment, Round
from codispatch.model.schema.base import suggestion
from codispatch.model.schema.devices import BatteryEntry
from codispatch.model.schema.forecasts import PerfectOptions
from codispatch.model.schema.study import Study, place
from codispatch.model.timeline import local_text
from codispatch.report.day_plan import render
from codispatch.studies.build.assembly import Assembly
from codispatch.studies.build.prepare import Prepared, daily_rounds_of, prepare, run_timeline
from codispatch.studies.build.present import Present
from codispatch.studies.day_plan_results import day_results
from codispatch.studies.run import require_runnable
from codispatch.studies.storage.fingerprint import input_files
from codispatch.studies.storage.folder import DAY_PLAN, claim

_FIRST_DAY, _LAST_DAY = date(1971, 1, 1), date(2200, 1, 1)


@dataclass(frozen=True, eq=False)
class DayPlan:
    """The contents of `schedule.csv` and `summary.json`. docs/daily-plan.md describes them."""

    schedule: pd.DataFrame
    summary: dict[str, Any]


def plan(
    study: Study,
    *,
    day: date | None = None,
    soc: Mapping[str, float] | None = None,
    in_force: str | os.PathLike[str] | None = None,
    out: str | os.PathLike[str] | None = None,
    address: str | None = None,
) -> DayPlan:
    """Plan one local day, by default the study's `start`, from what is known at its gate.

    `soc` gives battery entries' state of charge at the gate, in place of their `initial_soc`. `in_force` is the
    `schedule.csv` of the day before, which stands from the gate until midnight. `out` and `address` are as in `run`.

    Raises `InputError` with every fault in the data and the network.
    """
    require_runnable(study, address)
    with claim(out, DAY_PLAN, input_files(study)) as folder:
        study = _study_of_day(study, study.start if day is None else day, soc or {})
        present = Present(_round(study, from_gate=in_force is not None))
        prepared = prepare(study, present)
        standing = [_standing(in_force, feeder, prepared, present) for feeder in prepared.feeders]
        _note_state(study, present, soc or {})
        # An actor for each device gains nothing where no step is operated.
        placement = prepared.placement if prepared.placement != "actors" else "packed" if address else "inline"
        with place_islands(prepared.feeders_by_island, prepared.control, placement, address, study.workers) as islands:
            plans, states = Loop(islands, RunPosition()).run_with_recovery(
                partial(_plan_day, islands, prepared, present, standing)
            )
        result = DayPlan(*day_results(prepared, present, plans, states))
        if folder:
            with folder.staged(render(result.schedule, result.summary), result.summary) as staging:
                write_schedule(result.schedule, staging / "schedule.csv")
    return result


def _study_of_day(study: Study, day: date, soc: Mapping[str, float]) -> Study:
    """A battery keeps the study's final_soc, so that a low state today does not become the aim for tomorrow."""
    faults, names = [], [entry.name for entry in study.devices if isinstance(entry, BatteryEntry)]
    if not isinstance(day, date) or isinstance(day, datetime) or not _FIRST_DAY <= day <= _LAST_DAY:
        faults.append(f"--day: must be a date from {_FIRST_DAY.year} to {_LAST_DAY.year - 1}, not {day!r:.60}.")
    if isinstance(study.forecast, PerfectOptions):
        cause = "perfect reads the day's own measurements, which a plan for daily use cannot. Choose another."
        faults.append(f"{place(study, 'forecast', 'method')}: {cause}")
    for name, share in soc.items():
        if name not in names:
            faults.append(
                f"--soc {name}: no battery has this name. {suggestion(name, names) if names else 'Remove it.'}"
            )
        elif not isinstance(share, Real) or not 0 <= float(share) <= 1:
            faults.append(f"--soc {name}: must be a share from 0 to 1, such as 0.45, not {share!r:.60}.")
    if faults:
        raise InputError(*faults)
    devices = list(study.devices)
    for index, entry in enumerate(devices):
        if isinstance(entry, BatteryEntry) and entry.name in soc:
            final_soc = entry.initial_soc if entry.final_soc is None else entry.final_soc
            devices[index] = entry.model_copy(update={"initial_soc": float(soc[entry.name]), "final_soc": final_soc})
    return study.model_copy(update={"start": day, "days": 1, "replan": None, "devices": tuple(devices)})


def _round(study: Study, *, from_gate: bool) -> Round:
    """As a run's later rounds, whose horizon starts at the gate, or else as its first."""
    (first,) = daily_rounds_of(study, run_timeline(study))
    earlier = study.plan.gate // study.step if from_gate else 0
    return replace(first, horizon=first.horizon.window(-earlier, earlier + first.horizon.steps))


def _standing(file: str | os.PathLike[str] | None, feeder: Feeder, prepared: Prepared, present: Present) -> Commitment:
    if file is None:
        return Commitment.none()
    if not Path(file).is_file():
        raise InputError(f"--in-force {file}: there is no such file. Give the schedule.csv of the day before.")
    steps = present.round.horizon.window(0, present.round.inherited_steps)
    try:
        standing, notes = read_commitment(Path(file), feeder.name, steps, alone=len(prepared.feeders) == 1)
    except InputError as error:
        raise InputError(*(f"--in-force {fault}" for fault in error.faults)) from None
    present.assumptions.extend(notes)
    return standing


def _note_state(study: Study, present: Present, soc: Mapping[str, float]) -> None:
    round_, notes = present.round, []
    if round_.horizon.start_s > round_.issued_s:
        notes.append(
            f"No schedule in force is given for the time from the gate, {local_text(round_.issued_s, study.timezone)}, "
            "to midnight. So batteries and cars start the day as they are at the gate, and no car comes in between. "
            "--in-force gives that schedule."
        )
    if unread := [entry for entry in study.devices if isinstance(entry, BatteryEntry) and entry.name not in soc]:
        states = ", ".join(f"{entry.name} {entry.initial_soc:g}" for entry in unread[:5]) + ", ..." * (len(unread) > 5)
        notes.append(f"The state of charge at the gate is the study's initial_soc: {states}. --soc gives another.")
    if study.tariff.demand_per_kw and "peak_so_far_kw" not in study.tariff.model_fields_set:
        notes.append("tariff.peak_so_far_kw is not given, so the demand charge counts on this plan's whole peak.")
    present.assumptions[:0] = notes


def _plan_day(
    islands: IslandPool, prepared: Prepared, present: Present, standing: list[Commitment]
) -> tuple[list[Plan], list[FeederState]]:
    """A schedule that lacks a feeder is of no use, so any island's error is the whole day's."""
    starts = {
        number: _at_the_gate(state, prepared.assemblies[number], present, standing[number])
        for number, state in prepared.by_feeder(islands.ask_all(IslandAgent.checkpoint)).items()
    }
    islands.ask(
        IslandAgent.restore, {own: ([starts[one] for one in prepared.islands[own]],) for own in islands.working}
    )
    with suppress(IslandFailedError):
        together, round_ = prepared.together, present.round
        plans = together.plan(islands, round_) if together else islands.ask_all(IslandAgent.plan, round_)
        states = islands.ask_all(IslandAgent.dump)
    for error in islands.errors.values():
        raise error
    return list(prepared.by_feeder(plans).values()), list(prepared.by_feeder(states).values())


def _at_the_gate(state: Arrays, assembly: Assembly, present: Present, standing: Commitment) -> Arrays:
    """With the commitment in force, and what the cars that are plugged in have taken so far."""
    state = state | prefixed("standing", vars(standing))
    if assembly.cars and "device.delivered_kwh" in state:
        unit = np.concatenate([cars.unit for cars in assembly.cars])
        taken_kwh = np.concatenate([present.taken_kwh[cars.device][cars.number] for cars in assembly.cars])
        state["device.delivered_kwh"] = look_up(unit, taken_kwh, state["device.delivered_kwh.unit"])
    return state
