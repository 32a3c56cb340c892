"""Plan one day from history and the present state, for daily use, and turn the plans into a schedule and a summary."""

import os
from collections.abc import Iterator, Mapping, Sequence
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
from codispatch.agents.generator import Generators
from codispatch.agents.island import IslandAgent
from codispatch.agents.runtime.island_pool import IslandPool
from codispatch.agents.runtime.loop import IslandFailedError, Loop, RunPosition
from codispatch.agents.runtime.placement import place_islands
from codispatch.agents.state import Arrays, FeederState, prefixed
from codispatch.files.schedule import generator_columns, read_commitment, write_schedule
from codispatch.forecast.methods import calendar_of
from codispatch.model.arrays import FloatArray, look_up
from codispatch.model.errors import InputError
from codispatch.model.forecast import Forecaster
from codispatch.model.limits import default_tolerance_kw
from codispatch.model.plan import Plan
from codispatch.model.rounds import Commitment, Round
from codispatch.model.schema.base import suggestion
from codispatch.model.schema.devices import BatteryEntry
from codispatch.model.schema.extensions import built_in_key
from codispatch.model.schema.forecasts import PerfectOptions
from codispatch.model.schema.snapshots import TableSnapshot, is_table, snapshot
from codispatch.model.schema.study import Study, place
from codispatch.model.timeline import local_text, local_time
from codispatch.report.day_plan import render, too_small_sentence
from codispatch.report.metrics import energy_cost
from codispatch.studies.build.assembly import Assembly
from codispatch.studies.build.prepare import Prepared, daily_rounds_of, prepare, run_timeline, states_final_soc
from codispatch.studies.build.present import Present
from codispatch.studies.evening_cars import WithEveningCars
from codispatch.studies.results.city import shared_constraints
from codispatch.studies.results.rows import plan_row
from codispatch.studies.results.scores import too_small
from codispatch.studies.results.summary import limit_figures, study_description
from codispatch.studies.results.warnings import peak_warnings, plan_warnings
from codispatch.studies.run import require_runnable
from codispatch.studies.storage.fingerprint import input_files
from codispatch.studies.storage.folder import DAY_PLAN, claim

_FIRST_DAY, _LAST_DAY = date(1971, 1, 1), date(2200, 1, 1)
_GENERATORS_AT_REST = "Each generator starts as its initially_on says: cold, or else running and free to stop."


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
    in_force: str | os.PathLike[str] | pd.DataFrame | None = None,
    out: str | os.PathLike[str] | None = None,
    address: str | None = None,
) -> DayPlan:
    """Plan one local day, by default the study's `start`, from what is known at its gate.

    `soc` gives battery entries' state of charge at the gate, in place of their `initial_soc`. `in_force` is the
    `schedule.csv` of the day before, or that plan's `schedule`, which stands from the gate until midnight. `out` and
    `address` are as in `run`.

    Raises `InputError` with every fault in the data and the network.
    """
    require_runnable(study, address)
    with claim(out, DAY_PLAN, input_files(study)) as folder:
        holds_final_soc = states_final_soc(study)
        study = _study_of_day(study, study.start if day is None else day, soc or {})
        present = Present(_planning_round(study, from_gate=in_force is not None))
        prepared = prepare(study, present)
        forecaster = _forecaster(prepared, present.round)
        config = replace(prepared.config, forecaster=forecaster, holds_final_soc=holds_final_soc)
        prepared = replace(prepared, config=config)
        schedule = _schedule_in_force(in_force)
        commitments = [_read_commitment(schedule, feeder, prepared, present) for feeder in prepared.feeders]
        _note_assumed_state(study, present, soc or {})
        # An actor for each device gains nothing where no step is operated.
        placement = prepared.placement if prepared.placement != "actors" else "packed" if address else "inline"
        with place_islands(prepared.feeders_by_island, prepared.config, placement, address, study.workers) as islands:
            plans, states = Loop(islands, RunPosition()).run_with_recovery(
                partial(_plan_day, islands, prepared, present, commitments)
            )
        result = DayPlan(*_day_results(prepared, present, plans, states))
        if folder:
            with folder.staged(render(result.schedule, result.summary), result.summary) as staging:
                write_schedule(result.schedule, staging / "schedule.csv")
    return result


def _study_of_day(study: Study, day: date, soc: Mapping[str, float]) -> Study:
    """Return the study for one day, with the batteries' measured states of charge.

    A battery keeps the study's final_soc, so that a low state today does not become the aim for tomorrow.
    """
    faults = []
    names = [entry.name for entry in study.devices if isinstance(entry, BatteryEntry)]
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


def _planning_round(study: Study, *, from_gate: bool) -> Round:
    """Return the day's round. Its horizon starts at the gate, as in a run's later rounds, or else at midnight."""
    (first,) = daily_rounds_of(study, run_timeline(study))
    earlier = study.plan.gate // study.step if from_gate else 0
    return replace(first, horizon=first.horizon.window(-earlier, earlier + first.horizon.steps))


def _forecaster(prepared: Prepared, round_: Round) -> Forecaster:
    """Return the study's forecaster, with the cars that come after the gate if the horizon starts later."""
    study, config = prepared.study, prepared.config
    if round_.horizon.start_s == round_.issued_s or isinstance(study.forecast, PerfectOptions):
        return config.forecaster
    limit_kw = np.inf if study.limits.import_kw is None else study.limits.import_kw
    return WithEveningCars(config.forecaster, calendar_of(study.forecast, study.timezone), config.tariff, limit_kw)


def _schedule_in_force(given: str | os.PathLike[str] | pd.DataFrame | None) -> Path | TableSnapshot | None:
    if given is None or is_table(given):
        try:
            return snapshot(given)
        except ValueError as error:
            raise InputError(f"in_force: {error}") from None
    if not Path(given).is_file():
        raise InputError(f"--in-force {given}: there is no such file. Give the schedule.csv of the day before.")
    return Path(given)


def _read_commitment(
    file: Path | TableSnapshot | None, feeder: Feeder, prepared: Prepared, present: Present
) -> Commitment:
    """Return a feeder's committed plan from the gate to midnight, as the file of `--in-force` has it."""
    if file is None:
        return Commitment.none()
    steps = present.round.horizon.window(0, present.round.inherited_steps)
    try:
        commitment, notes = read_commitment(file, feeder.name, steps, alone=len(prepared.feeders) == 1)
    except InputError as error:
        raise InputError(*(f"--in-force {fault}" for fault in error.faults)) from None
    present.assumptions.extend(notes)
    return commitment


def _note_assumed_state(study: Study, present: Present, soc: Mapping[str, float]) -> None:
    round_, notes = present.round, []
    if round_.horizon.start_s > round_.issued_s:
        notes.append(
            f"No schedule in force is given for the time from the gate, {local_text(round_.issued_s, study.timezone)}, "
            "to midnight. So batteries and cars start the day as they are at the gate, and cars that are expected in "
            "between charge in their cheapest hours. "
            "--in-force gives that schedule."
        )
    if unread := [entry for entry in study.devices if isinstance(entry, BatteryEntry) and entry.name not in soc]:
        states = ", ".join(f"{entry.name} {entry.initial_soc:g}" for entry in unread[:5]) + ", ..." * (len(unread) > 5)
        notes.append(f"The state of charge at the gate is the study's initial_soc: {states}. --soc gives another.")
    if study.tariff.demand_per_kw and "peak_so_far_kw" not in study.tariff.model_fields_set:
        notes.append("tariff.peak_so_far_kw is not given, so the demand charge counts on this plan's whole peak.")
    present.assumptions[:0] = notes


def _plan_day(
    islands: IslandPool, prepared: Prepared, present: Present, commitments: list[Commitment]
) -> tuple[list[Plan], list[FeederState]]:
    """Plan the day, and return each feeder's plan and its state afterwards.

    A schedule that lacks a feeder is of no use, so any island's error is raised.
    """
    starts = {
        number: _state_at_gate(state, prepared.assemblies[number], present, commitments[number])
        for number, state in prepared.by_feeder(islands.ask_all(IslandAgent.checkpoint)).items()
    }
    islands.ask(
        IslandAgent.restore,
        {island: ([starts[feeder] for feeder in prepared.islands[island]],) for island in islands.working},
    )
    with suppress(IslandFailedError):
        coupled, round_ = prepared.coupled_islands, present.round
        plans = coupled.plan(islands, round_) if coupled else islands.ask_all(IslandAgent.plan, round_)
        states = islands.ask_all(IslandAgent.dump)
    for error in islands.errors.values():
        raise error
    return list(prepared.by_feeder(plans).values()), list(prepared.by_feeder(states).values())


def _state_at_gate(state: Arrays, assembly: Assembly, present: Present, commitment: Commitment) -> Arrays:
    """Return a feeder's state with the committed plan, and with what its plugged-in cars have taken so far."""
    state = state | prefixed("standing", vars(commitment))
    if assembly.cars and "device.delivered_kwh" in state:
        unit = np.concatenate([cars.unit for cars in assembly.cars])
        taken_kwh = np.concatenate([present.taken_kwh[cars.device][cars.number] for cars in assembly.cars])
        state["device.delivered_kwh"] = look_up(unit, taken_kwh, state["device.delivered_kwh.unit"])
    return state


def _day_results(
    prepared: Prepared, present: Present, plans: Sequence[Plan], states: Sequence[FeederState]
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Return the day's schedule and summary. `states` are the feeders' after planning, with the devices' schedules."""
    round_ = present.round
    security = built_in_key(prepared.study.plan, "security")
    tables = []
    feeders = {}
    warnings = [*present.warnings, *prepared.warnings]
    for feeder, assembly, plan, state in zip(prepared.feeders, prepared.assemblies, plans, states, strict=True):
        battery_kw, stored_kwh = _battery_schedule(assembly, state, plan)
        generator_series, generator_figures = _generation(assembly, plan, round_.committed_steps)
        tables.append(
            rows := _schedule_rows(prepared, feeder.name, plan, battery_kw, stored_kwh).assign(**generator_series)
        )
        expected = None if rows.on_plan_probability.isna().any() else float(rows.on_plan_probability.mean())
        status = plan_row(round_, plan)
        feeders[feeder.name] = figures = {
            "expected_tracking_ratio": expected,
            "storage_too_small": expected is not None and security is not None and bool(too_small(expected, security)),
            **_trade_figures(prepared, rows),
            **generator_figures,
            "stored_gate_kwh": assembly.stored_kwh("initial_kwh"),
            "stored_start_kwh": float(stored_kwh[round_.inherited_steps]),
            "stored_end_kwh": float(rows.stored_kwh.iloc[-1]),
            "stored_min_kwh": assembly.stored_kwh("min_kwh"),
            "stored_max_kwh": assembly.stored_kwh("max_kwh"),
            "cars_plugged_in": sum(len(cars.unit) for cars in assembly.cars),
            "limits": limit_figures(feeder),
            "has_group_limits": bool(len(feeder.wiring.ports.limits)),
            **{key: status[key] for key in ("over_limit_steps", "diverged_steps")},
            "unmet_kwh": max(status["unmet_kwh"], _expected_shortfall_kwh(plan)),
        }
        feeder_warnings = [too_small_sentence(expected, security)] if figures["storage_too_small"] else []
        feeder_warnings += [
            *plan.warnings,
            *plan_warnings(pd.DataFrame([status]), prepared.study.plan.max_ramp_kw_per_h),
        ]
        feeder_warnings += peak_warnings(
            rows, prepared.study.plan, prepared.study.tolerance_kw or default_tolerance_kw(plan.uncontrolled_kw)
        )
        warnings += [f"{feeder.name}: {warning}" if len(plans) > 1 else warning for warning in feeder_warnings]
    over_shared = _steps_over_shared_limits(prepared, plans, round_)
    warnings += _shared_warnings(prepared, plans, over_shared)
    schedule = pd.concat(tables, ignore_index=True)
    assumptions = [*present.assumptions, *[_GENERATORS_AT_REST] * any(part.generators for part in prepared.assemblies)]
    probability = schedule.on_plan_probability
    return schedule, {
        **DAY_PLAN.head,
        "day": prepared.study.start.isoformat(),
        "issued": local_time(round_.issued_s, "UTC").isoformat(),
        "expected_tracking_ratio": None if probability.isna().any() else float(probability.mean()),
        "feeders": feeders,
        "over_shared_limit_steps": over_shared,
        "unsupplied_kw": prepared.unsupplied.load_kw,
        "city": _negotiation_figures(plans),
        "study": study_description(prepared),
        "warnings": list(dict.fromkeys(warnings)),
        "assumptions": list(dict.fromkeys([*assumptions, *prepared.assumptions])),
    }


def _battery_schedule(assembly: Assembly, state: FeederState, plan: Plan) -> tuple[FloatArray, FloatArray]:
    """Return the batteries' summed power, shape (T,), and energy, (T + 1,). Plug-in devices count in the power."""
    power_kw, energy_kwh = np.zeros(plan.timeline.steps), np.zeros(plan.timeline.steps + 1)
    units = np.concatenate([[], *(batteries.unit for batteries in assembly.batteries)])
    plugin_units = np.concatenate([[], *(stores.unit for stores in assembly.stores)])
    for shard in state.shards:
        assert shard.schedule is not None
        schedule = shard.schedule[1]
        batteries = schedule.take(np.isin(schedule.unit, units))
        power_kw += batteries.power_kw.sum(axis=0)
        power_kw += schedule.power_kw[np.isin(schedule.unit, plugin_units)].sum(axis=0)
        energy_kwh += batteries.energy_kwh.sum(axis=0)
    return power_kw, energy_kwh


def _generation(assembly: Assembly, plan: Plan, day: slice) -> tuple[dict[str, FloatArray], dict[str, Any]]:
    """Return each generator's columns of the schedule, and the figures of all. A start is paid for at its signal."""
    names = [str(name) for listing in assembly.listings for name in listing.name[listing.kind == "generator"]]
    tables = [table for table in assembly.generators if isinstance(table, Generators)]
    members = [(table, row) for table in tables for row in range(len(table))]
    columns = dict[str, FloatArray]()
    by_name = {}
    for index, (name, (ratings, row)) in enumerate(zip(names, members, strict=True)):
        assert plan.generation is not None
        on = plan.generation.on[index].astype(float)
        output_kw = plan.generation.output_kw[index, day]
        columns.update(zip(generator_columns(name), (on[day], output_kw), strict=True))
        starts = int((np.diff(on, prepend=ratings.initially_on[row])[day] > 0).sum())
        energy_kwh = float(output_kw.sum() * plan.timeline.step_h)
        cost = float(starts * ratings.start_cost[row] + energy_kwh * ratings.cost_per_kwh[row])
        by_name[name] = {"starts": starts, "generated_kwh": energy_kwh, "generation_cost": cost}
    sums = {
        key: float(sum(figures[key] for figures in by_name.values())) for key in ("generated_kwh", "generation_cost")
    }
    return columns, sums | {"generators": by_name}


def _schedule_rows(
    prepared: Prepared, feeder: str, plan: Plan, battery_kw: FloatArray, stored_kwh: FloatArray
) -> pd.DataFrame:
    (round_,) = prepared.rounds
    prices = prepared.config.tariff.prices(round_.horizon, known_s=round_.issued_s)
    output_kw = np.zeros(len(battery_kw)) if plan.generation is None else plan.generation.output_kw.sum(axis=0)
    planned = {
        "plan_kw": plan.power_kva.real,
        "plan_kvar": plan.power_kva.imag,
        "on_plan_probability": plan.on_plan,
        "forecast_p10_kw": plan.deciles_kw[0],
        "forecast_p50_kw": plan.deciles_kw[4],
        "forecast_p90_kw": plan.deciles_kw[-1],
        "battery_kw": battery_kw,
        "cars_kw": plan.fleet.power_kw - battery_kw,
        "generator_kw": 0 - output_kw,  # Not a negation, which would write -0.
        "stored_kwh": stored_kwh[1:],
        "import_per_kwh": prices.import_per_kwh,
        "export_per_kwh": prices.export_per_kwh,
    }
    times = pd.to_datetime(round_.committed.starts_s, unit="s", utc=True)
    return pd.DataFrame(
        {
            "time_utc": times,
            "time_local": times.tz_convert(prepared.study.timezone),
            "feeder": feeder,
            **{name: values[round_.committed_steps] for name, values in planned.items()},
        }
    )


def _trade_figures(prepared: Prepared, rows: pd.DataFrame) -> dict[str, float]:
    step_h = prepared.config.timeline.step_h
    import_kw, export_kw = rows.plan_kw.clip(lower=0), (-rows.plan_kw).clip(lower=0)
    return {
        "schedule_cost": float(energy_cost(rows, rows.plan_kw, step_h, prepared.study.tariff)),
        "import_kwh": float(step_h * import_kw.sum()),
        "export_kwh": float(step_h * export_kw.sum()),
        "peak_import_kw": float(rows.plan_kw.max()),
    }


def _negotiation_figures(plans: Sequence[Plan]) -> dict[str, Any] | None:
    """Return the iterations and the gap of the feeders' negotiation of their shares, or None if there was none."""
    if not (statuses := [plan.status for plan in plans if not np.isnan(plan.status.city_gap)]):
        return None
    return {
        "rounds": max(status.city_rounds for status in statuses),
        "gap": float(max(status.city_gap for status in statuses)),
    }


def _steps_over_shared_limits(prepared: Prepared, plans: Sequence[Plan], round_: Round) -> dict[str, int]:
    """Count, for each shared limit and trunk, the committed steps at which the feeders' plans together pass it."""
    counts = {}
    for constraint in shared_constraints(prepared.feeders):
        flows = constraint.flows(
            np.array([plans[feeder].power_kva[round_.committed_steps] for feeder in constraint.feeders])
        )
        counts[constraint.name] = int((~flows.within_limits).sum())
    return counts


def _shared_warnings(prepared: Prepared, plans: Sequence[Plan], over_shared: dict[str, int]) -> Iterator[str]:
    for name, steps in over_shared.items():
        if steps:
            yield f"{name}: the plans pass a shared limit at {steps} of the day's steps."
    if (negotiation := _negotiation_figures(plans)) and negotiation["gap"] > prepared.study.city.gap:
        yield f"The feeders' shares are proved to be only within {negotiation['gap']:.2%} of the least cost."


def _expected_shortfall_kwh(plan: Plan) -> float:
    """Return how far the plan falls behind the energy that the fleet is due, with the cars that are yet to come."""
    return float((plan.offer.battery.energy_due_kwh[0] - plan.fleet.energy_kwh).max(initial=0))
