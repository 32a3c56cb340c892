"""From the plans for one day to its schedule and its summary."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from codispatch.agents.generator import Generators
from codispatch.agents.state import FeederState
from codispatch.files.schedule import generator_columns
from codispatch.model.arrays import FloatArray
from codispatch.model.limits import default_tolerance_kw
from codispatch.model.plan import Plan
from codispatch.model.rounds import Round
from codispatch.model.schema.extensions import built_in_key
from codispatch.model.timeline import local_time
from codispatch.report.day_plan import too_small_sentence
from codispatch.report.metrics import energy_cost
from codispatch.studies.build.assembly import Assembly
from codispatch.studies.build.prepare import Prepared
from codispatch.studies.build.present import Present
from codispatch.studies.results.city import commons_of
from codispatch.studies.results.rows import plan_row
from codispatch.studies.results.scores import too_small
from codispatch.studies.results.summary import feeder_limits, study_description
from codispatch.studies.results.warnings import peak_warnings, plan_warnings
from codispatch.studies.storage.folder import DAY_PLAN

_GENERATORS_AT_REST = "Each generator starts as its initially_on says: cold, or else running and free to stop."


def day_results(
    prepared: Prepared, present: Present, plans: Sequence[Plan], states: Sequence[FeederState]
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """`states` are the feeders' after planning, which hold the devices' schedules."""
    round_, security = present.round, built_in_key(prepared.study.plan, "security")
    tables, feeders, warnings = [], {}, [*present.warnings, *prepared.warnings]
    for feeder, assembly, plan, state in zip(prepared.feeders, prepared.assemblies, plans, states, strict=True):
        battery_kw, stored_kwh = _batteries(assembly, state, plan)
        generator_series, generator_figures = _generation(assembly, plan, round_.committed_steps)
        tables.append(rows := _rows(prepared, feeder.name, plan, battery_kw, stored_kwh).assign(**generator_series))
        expected = None if rows.on_plan_probability.isna().any() else float(rows.on_plan_probability.mean())
        status = plan_row(round_, plan)
        feeders[feeder.name] = figures = {
            "expected_tracking_ratio": expected,
            "storage_too_small": expected is not None and security is not None and bool(too_small(expected, security)),
            **_trade(prepared, rows),
            **generator_figures,
            "stored_gate_kwh": assembly.stored_kwh("initial_kwh"),
            "stored_start_kwh": float(stored_kwh[round_.inherited_steps]),
            "stored_end_kwh": float(rows.stored_kwh.iloc[-1]),
            "stored_min_kwh": assembly.stored_kwh("min_kwh"),
            "stored_max_kwh": assembly.stored_kwh("max_kwh"),
            "cars_plugged_in": sum(len(cars.unit) for cars in assembly.cars),
            "limits": feeder_limits(feeder),
            "has_group_limits": bool(len(feeder.wiring.ports.limits)),
            **{key: status[key] for key in ("over_limit_steps", "diverged_steps", "unmet_kwh")},
        }
        found = [too_small_sentence(expected, security)] if figures["storage_too_small"] else []
        found += [*plan.warnings, *plan_warnings(pd.DataFrame([status]))]
        found += peak_warnings(
            rows, prepared.study.plan, prepared.study.tolerance_kw or default_tolerance_kw(plan.uncontrolled_kw)
        )
        warnings += [f"{feeder.name}: {warning}" if len(plans) > 1 else warning for warning in found]
    over_shared = _steps_over_shared_limits(prepared, plans, round_)
    warnings += _shared_shortfalls(prepared, plans, over_shared)
    schedule = pd.concat(tables, ignore_index=True)
    assumptions = [*present.assumptions, *[_GENERATORS_AT_REST] * any(own.generators for own in prepared.assemblies)]
    probability = schedule.on_plan_probability
    return schedule, {
        **DAY_PLAN.head,
        "day": prepared.study.start.isoformat(),
        "issued": local_time(round_.issued_s, "UTC").isoformat(),
        "expected_tracking_ratio": None if probability.isna().any() else float(probability.mean()),
        "feeders": feeders,
        "over_shared_limit_steps": over_shared,
        "unsupplied_kw": prepared.unsupplied.load_kw,
        "city": _talks(plans),
        "study": study_description(prepared),
        "warnings": list(dict.fromkeys(warnings)),
        "assumptions": list(dict.fromkeys([*assumptions, *prepared.assumptions])),
    }


def _batteries(assembly: Assembly, state: FeederState, plan: Plan) -> tuple[FloatArray, FloatArray]:
    """The sums of their schedules, shapes (T,) and (T + 1,). Devices from other packages count in the power."""
    power_kw, energy_kwh = np.zeros(plan.timeline.steps), np.zeros(plan.timeline.steps + 1)
    units = np.concatenate([[], *(batteries.unit for batteries in assembly.batteries)])
    others = np.concatenate([[], *(stores.unit for stores in assembly.stores)])
    for shard in state.shards:
        assert shard.schedule is not None
        own = shard.schedule[1].take(np.isin(shard.schedule[1].unit, units))
        power_kw, energy_kwh = power_kw + own.power_kw.sum(axis=0), energy_kwh + own.energy_kwh.sum(axis=0)
        power_kw += shard.schedule[1].power_kw[np.isin(shard.schedule[1].unit, others)].sum(axis=0)
    return power_kw, energy_kwh


def _generation(assembly: Assembly, plan: Plan, day: slice) -> tuple[dict[str, FloatArray], dict[str, Any]]:
    """Each generator's columns of the schedule, and the figures of them all. A start is paid for with its signal."""
    names = [str(name) for listing in assembly.listings for name in listing.name[listing.kind == "generator"]]
    members = [(own, row) for own in assembly.generators if isinstance(own, Generators) for row in range(len(own))]
    columns, each = dict[str, FloatArray](), {}
    for place, (name, (ratings, row)) in enumerate(zip(names, members, strict=True)):
        assert plan.generation is not None
        on, output_kw = plan.generation.on[place].astype(float), plan.generation.output_kw[place, day]
        columns.update(zip(generator_columns(name), (on[day], output_kw), strict=True))
        starts = int((np.diff(on, prepend=ratings.initially_on[row])[day] > 0).sum())
        energy_kwh = float(output_kw.sum() * plan.timeline.step_h)
        cost = float(starts * ratings.start_cost[row] + energy_kwh * ratings.cost_per_kwh[row])
        each[name] = {"starts": starts, "generated_kwh": energy_kwh, "generation_cost": cost}
    sums = {key: float(sum(own[key] for own in each.values())) for key in ("generated_kwh", "generation_cost")}
    return columns, sums | {"generators": each}


def _rows(prepared: Prepared, feeder: str, plan: Plan, battery_kw: FloatArray, stored_kwh: FloatArray) -> pd.DataFrame:
    (round_,), tariff = prepared.rounds, prepared.control.tariff
    planned = {
        "plan_kw": plan.power_kva.real,
        "plan_kvar": plan.power_kva.imag,
        "on_plan_probability": plan.on_plan,
        "forecast_p10_kw": plan.deciles_kw[0],
        "forecast_p50_kw": plan.deciles_kw[4],
        "forecast_p90_kw": plan.deciles_kw[-1],
        "battery_kw": battery_kw,
        "cars_kw": plan.fleet.power_kw - battery_kw,
        "generator_kw": np.zeros(len(battery_kw))
        if plan.generation is None
        else 0 - plan.generation.output_kw.sum(axis=0),
        "stored_kwh": stored_kwh[1:],
    }
    times = pd.to_datetime(round_.committed.starts_s, unit="s", utc=True)
    return pd.DataFrame(
        {
            "time_utc": times,
            "time_local": times.tz_convert(prepared.study.timezone),
            "feeder": feeder,
            **{name: values[round_.committed_steps] for name, values in planned.items()},
            "import_per_kwh": tariff.import_per_kwh.on(round_.committed),
            "export_per_kwh": tariff.export_per_kwh.on(round_.committed),
        }
    )


def _trade(prepared: Prepared, rows: pd.DataFrame) -> dict[str, float]:
    step_h = prepared.control.timeline.step_h
    import_kw, export_kw = rows.plan_kw.clip(lower=0), (-rows.plan_kw).clip(lower=0)
    return {
        "schedule_cost": float(energy_cost(rows, rows.plan_kw, step_h, prepared.study.tariff)),
        "import_kwh": float(step_h * import_kw.sum()),
        "export_kwh": float(step_h * export_kw.sum()),
        "peak_import_kw": float(rows.plan_kw.max()),
    }


def _talks(plans: Sequence[Plan]) -> dict[str, Any] | None:
    if not (held := [plan.status for plan in plans if not np.isnan(plan.status.city_gap)]):
        return None
    return {"rounds": max(own.city_rounds for own in held), "gap": float(max(own.city_gap for own in held))}


def _steps_over_shared_limits(prepared: Prepared, plans: Sequence[Plan], round_: Round) -> dict[str, int]:
    """Count, for each shared limit and trunk, the committed steps at which the feeders' plans together pass it."""
    counts = {}
    for common in commons_of(prepared.feeders):
        flows = common.flows(np.array([plans[feeder].power_kva[round_.committed_steps] for feeder in common.feeders]))
        counts[common.name] = int((~flows.within_limits).sum())
    return counts


def _shared_shortfalls(prepared: Prepared, plans: Sequence[Plan], over_shared: dict[str, int]) -> Iterator[str]:
    for name, steps in over_shared.items():
        if steps:
            yield f"{name}: the plans pass a shared limit at {steps} of the day's steps."
    if (talks := _talks(plans)) and talks["gap"] > prepared.study.city.gap:
        yield f"The feeders' shares are proved to be only within {talks['gap']:.2%} of the least cost."
