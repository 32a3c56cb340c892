"""The figures of a run, from its tables. docs/results.md defines them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from codispatch.model.arrays import FloatArray
from codispatch.model.cost import energy_cost_per_h, imbalance_cost_per_h
from codispatch.model.schema.tariffs import TariffSection
from codispatch.model.tariff import Tariff

SHORT_KWH = 1e-3
"""A car that lacks less than this counts as filled."""
_AGREEMENT_KW = 0.01
_AGREEMENT_PU = {1: 1e-6, 3: 1e-4}  # By phases. `runpp_3ph` stops once its positive sequence has converged.
_OF_THE_PLAN = {
    *("mismatch_kwh", "daily_net_mismatch_kwh", "rmse_kw", "max_error_kw", "tracking_ratio", "tolerance_kw"),
    *("revised_kwh", "import_kwh", "export_kwh", "imbalance_cost", "daily_imbalance_cost"),
}


def figures(
    feeders: pd.DataFrame, *, step_h: float, tolerance_kw: float, tariff: TariffSection, zone: str
) -> dict[str, Any]:
    """Return the figures of some rows of the feeders' table, with those without control under "uncontrolled"."""

    def of(power: str, plan: str, within_limits: str) -> dict[str, Any]:
        rows = feeders[feeders[power].notna()]
        error_kw = rows[power] - rows[plan]
        values = {
            "mismatch_kwh": step_h * error_kw.abs().sum(),
            "tracking_ratio": (error_kw.abs() <= tolerance_kw).mean(),
            "rmse_kw": np.sqrt((error_kw**2).mean()),
            "max_error_kw": error_kw.abs().max(),
            "peak_import_kw": rows.groupby("time")[power].sum().max(),
            **_imbalance(rows, error_kw, step_h=step_h, tariff=tariff, zone=zone),
            "schedule_cost": energy_cost(rows, rows[plan], step_h, tariff),
            **_exchange(rows, rows[power], step_h=step_h, tariff=tariff, zone=zone),
        }
        for cost in ("generation_cost", "wear_cost"):  # Without control, generators and batteries are idle.
            values[cost] = rows[cost].sum() if power == "actual_kw" else 0
        values["total_cost"] = _total_cost(values)
        counts = {"over_limit_steps": int((~rows[within_limits]).sum()), "diverged_steps": len(feeders) - len(rows)}
        return _known(values, rows) | counts

    uncontrolled = of("uncontrolled_kw", "uncontrolled_plan_kw", "uncontrolled_within_limits")
    return of("actual_kw", "plan_kw", "within_limits") | _revisions(feeders, step_h) | {"uncontrolled": uncontrolled}


def _total_cost(values: dict[str, Any]) -> float:
    return sum(values[f"{part}_cost"] for part in ("energy", "imbalance", "demand", "generation", "wear"))


def _known(values: dict[str, Any], rows: pd.DataFrame) -> dict[str, Any]:
    """Return the values as floats, or as None if no step converged: an empty sum must not read as a perfect run."""
    return {name: None if rows.empty else float(value) for name, value in values.items()}


def _imbalance(
    rows: pd.DataFrame, error_kw: pd.Series, *, step_h: float, tariff: TariffSection, zone: str
) -> dict[str, Any]:
    """Settle the error as a balancing market does, for each feeder and hour h of the local clock:

        net[h] = step * Σ error[t]
        cost[h] = up * max(net[h], 0) + down * max(−net[h], 0) + reserve * step * Σ |error[t]|
                  + quadratic * step * Σ error[t]²

    A daily figure is each feeder's sum, scaled from the hours that it has rows for to 24, and added over the feeders.

    References
    ----------
    Stai et al. (2020), (15) to (18). Their sums run one step into the next hour, and (17) takes the larger of two
    products, which is the price that the text names only while χ⁺ ≥ χ⁻. We follow the text. The last two terms are
    Appino's (3.6).
    """
    # An hour is named by its start in UTC, so that the one which a clock change repeats is two hours.
    hour = rows.time - pd.to_timedelta(_seconds_past_the_hour(rows.time, zone), unit="s")
    per_h = imbalance_cost_per_h(
        error_kw, tariff.imbalance_per_kwh, tariff.imbalance_per_kwh, tariff.imbalance_per_kw2h
    )
    steps = pd.DataFrame({"net_kwh": step_h * error_kw, "cost": step_h * per_h, "span_h": step_h})
    hours = steps.groupby([rows.feeder, hour]).sum()
    cost = hours.cost + imbalance_cost_per_h(
        hours.net_kwh, tariff.up_regulation_per_kwh, tariff.down_regulation_per_kwh, 0
    )
    days = hours.span_h.groupby(level="feeder").transform("sum") / 24
    return {
        "up_regulation_kwh": hours.net_kwh.clip(lower=0).sum(),
        "down_regulation_kwh": (-hours.net_kwh).clip(lower=0).sum(),
        "daily_net_mismatch_kwh": (hours.net_kwh.abs() / days).sum(),
        "hourly_net_mismatch_p98_kwh": hours.net_kwh.abs().quantile(0.98),
        "imbalance_cost": cost.sum(),
        "daily_imbalance_cost": (cost / days).sum(),
    }


def _seconds_past_the_hour(times: pd.Series, zone: str) -> pd.Series:
    local = times.dt.tz_convert(zone).dt
    return 60 * local.minute + local.second


def _exchange(
    rows: pd.DataFrame, power_kw: pd.Series, *, step_h: float, tariff: TariffSection, zone: str
) -> dict[str, Any]:
    """Return the energy imported and exported, its cost, and the demand charge."""
    import_kw, export_kw = power_kw.clip(lower=0), (-power_kw).clip(lower=0)
    return {
        "import_kwh": step_h * import_kw.sum(),
        "export_kwh": step_h * export_kw.sum(),
        "energy_cost": energy_cost(rows, power_kw, step_h, tariff),
        "demand_cost": _demand_charges(rows, power_kw, tariff, zone).charge.sum(),
    }


def _demand_charges(rows: pd.DataFrame, power_kw: pd.Series, tariff: TariffSection, zone: str) -> pd.DataFrame:
    """Return, for each feeder and calendar month, its demand `charge`, its `steps` in the rows, and its `days`."""
    local = rows.time.dt.tz_convert(zone).dt
    month = 12 * local.year + local.month
    charged_kw = power_kw.clip(lower=tariff.peak_so_far_kw * (month == month.min()))
    steps = pd.DataFrame({"charge": tariff.demand_per_kw * charged_kw, "steps": 1, "days": local.days_in_month})
    return steps.groupby([rows.feeder, month]).agg({"charge": "max", "steps": "sum", "days": "first"})


def prorated_demand_cost(feeders: pd.DataFrame, *, step_h: float, tariff: TariffSection, zone: str) -> float:
    """Return the run's share of the demand charges: each month's, times the part of that month that was run."""
    rows = feeders[feeders.actual_kw.notna()]
    months = _demand_charges(rows, rows.actual_kw, tariff, zone)
    return float((months.charge * months.steps * step_h / (24 * months.days)).sum())


def energy_cost(rows: pd.DataFrame, power_kw: pd.Series, step_h: float, tariff: TariffSection) -> float:
    """Return the cost of a power profile at the tariff."""
    return step_h * _energy_cost_per_h(rows, power_kw, tariff).sum()


def _energy_cost_per_h(
    rows: pd.DataFrame | Mapping[str, FloatArray], power_kw: Any, tariff: Tariff | TariffSection
) -> Any:
    prices = rows["import_per_kwh"], rows["export_per_kwh"]
    return energy_cost_per_h(power_kw, *prices, tariff.import_per_kw2h, tariff.export_per_kw2h)


def curtailed_for_money_kw(columns: Mapping[str, FloatArray], tariff: Tariff) -> FloatArray:
    """Return the PV that was curtailed beyond the limits' need, in the steps whose energy and imbalance cost less so.

    `columns` are those of the feeders' table. Regulation is priced step by step here, as trackers price it.
    """
    prices = tariff.imbalance

    def cost_per_h(import_kw: FloatArray) -> Any:
        error_kw = import_kw - columns["plan_kw"]
        imbalance_per_h = imbalance_cost_per_h(error_kw, prices.above_per_kwh, prices.below_per_kwh, prices.per_kw2h)
        return _energy_cost_per_h(columns, import_kw, tariff) + imbalance_per_h

    chosen_kw = np.maximum(columns["curtailed_kw"] - columns["curtailed_for_limit_kw"], 0)
    return chosen_kw * (cost_per_h(columns["actual_kw"]) < cost_per_h(columns["actual_kw"] - chosen_kw))


def curtailment_figures(feeders: pd.DataFrame, step_h: float) -> dict[str, float | None]:
    """Sum the PV that was curtailed, in all and by cause. The causes are None if a step's are not known."""
    rows = feeders[feeders.curtailed_kw > 0]
    names = ("curtailed", "curtailed_for_limit", "curtailed_for_money")
    sums_kwh = {f"{name}_kwh": step_h * rows[f"{name}_kw"].sum(skipna=False) for name in names}
    return {key: None if np.isnan(sum_kwh) else float(sum_kwh) for key, sum_kwh in sums_kwh.items()}


def _revisions(feeders: pd.DataFrame, step_h: float) -> dict[str, Any]:
    """Score the run against its first commitment. This is no second run without re-dispatch."""
    rows = feeders[feeders.actual_kw.notna()]
    first_kwh, last_kwh = (step_h * (rows.actual_kw - rows[plan]).abs().sum() for plan in ("day_ahead_kw", "plan_kw"))
    values = {
        "day_ahead_mismatch_kwh": first_kwh,
        "avoided_mismatch_kwh": first_kwh - last_kwh,
        "revised_kwh": step_h * (rows.plan_kw - rows.day_ahead_kw).abs().sum(),
    }
    return _known(values, rows)


def days_kept(feeders: pd.DataFrame, *, tolerance_kw: float, zone: str, one_plan: bool = False) -> int:
    """Count the local days on which every feeder, or their sum, was on plan at every step and none diverged."""
    error_kw = feeders.actual_kw - feeders.plan_kw
    if one_plan:
        error_kw = error_kw.groupby(feeders.time).transform("sum").where(error_kw.notna())
    return int((error_kw.abs() <= tolerance_kw).groupby(feeders.time.dt.tz_convert(zone).dt.date).all().sum())


def seconds(times: pd.Series) -> FloatArray:
    """Convert a column of times to seconds since 1970."""
    return (times - pd.Timestamp(0, tz="UTC")).dt.total_seconds().to_numpy()


def agrees_with_pandapower(gap_kw: float, gap_pu: float, phases: int) -> bool:
    """Whether the largest differences from pandapower's load flow are no more than rounding."""
    return gap_kw <= _AGREEMENT_KW and gap_pu <= _AGREEMENT_PU[phases]


def over_limit_ticks(summary: dict[str, Any]) -> int:
    """Count the ticks at which a battery broke a limit of its equivalent circuit, over all batteries."""
    return sum(battery["over_limit_ticks"] for battery in summary["circuits"].values())


def car_figures(sessions: pd.DataFrame, delivered: str = "delivered_kwh") -> dict[str, Any]:
    """Count the stays that ended within the run, by the energy in the column `delivered`.

    What a car took as a reserve does not count as delivered.
    """
    wanted_kwh, delivered_kwh = (sessions.loc[sessions.ended, name] for name in ("wanted_kwh", delivered))
    short = wanted_kwh - delivered_kwh > SHORT_KWH
    return {
        "count": len(short),
        "wanted_kwh": float(wanted_kwh.sum()),
        "delivered_kwh": float(np.minimum(delivered_kwh, wanted_kwh).sum()),
        "short": int(short.sum()),
        "under_half": int((short & (delivered_kwh < wanted_kwh / 2)).sum()),
        "empty": int((short & (delivered_kwh <= SHORT_KWH)).sum()),
    }


def as_one(feeders: pd.DataFrame) -> pd.DataFrame:
    """Sum the feeders' rows into those of one connection. A feeder counts only in the steps in which it has figures."""
    rows = feeders[feeders.actual_kw.notna()]
    how = dict.fromkeys([name for name in rows if name.endswith(("_kw", "_kvar", "_cost"))], "sum")
    how |= dict.fromkeys(["import_per_kwh", "export_per_kwh", "plan_issued"], "first")
    how |= dict.fromkeys(["within_limits", "uncontrolled_within_limits"], "all")
    summed = rows.groupby("time").agg(how)
    summed["uncontrolled_kw"] = summed.uncontrolled_kw.mask(rows.uncontrolled_kw.isna().groupby(rows.time).any())
    return summed.reset_index().assign(feeder="")


def shared_over_steps(summary: dict[str, Any]) -> tuple[int, int]:
    """Count the steps over all shared limits and trunks: with control, and without."""
    shared = summary["city"]["shared"].values() if summary.get("city") else []
    uncontrolled = [limit["uncontrolled"] for limit in shared]
    return sum(limit["over_limit_steps"] for limit in shared), sum(limit["over_limit_steps"] for limit in uncontrolled)


def as_committed(summary: dict[str, Any]) -> dict[str, Any]:
    """Return a summary as the commitment is judged.

    Broken shared limits count among the steps over a limit, and feeders that commit one plan keep or miss it as one.
    """
    if not (city := summary.get("city")):
        return summary

    def judged(by_feeder: dict[str, Any], summed: dict[str, Any], shared_steps: int) -> dict[str, Any]:
        judged_figures = by_feeder | {"over_limit_steps": by_feeder["over_limit_steps"] + shared_steps}
        if city["one_plan"]:
            judged_figures |= {key: summed[key] for key in summed.keys() & _OF_THE_PLAN}
            judged_figures["total_cost"] = (
                None
                if None in (by_feeder["total_cost"], judged_figures["imbalance_cost"])
                else _total_cost(judged_figures)
            )
        return judged_figures

    (shared, uncontrolled_shared), together = shared_over_steps(summary), city["as_one"]
    uncontrolled = judged(summary["uncontrolled"], together["uncontrolled"], uncontrolled_shared)
    as_whole = {"feeders": {"": together}, "promised_tracking_ratio": None, "expected_tracking_ratio": None}
    return judged(summary, together, shared) | (as_whole if city["one_plan"] else {}) | {"uncontrolled": uncontrolled}
