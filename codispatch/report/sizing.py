"""The report of the `size` command. The terminal shares its answers and its table."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from codispatch.report import text
from codispatch.report.comparable_cost import ADJUSTMENTS, same_cost
from codispatch.report.comparison.runs import flaws_named
from codispatch.report.plots.xy import Curve, Plot, pen, sketch
from codispatch.report.run.verdicts import Answer
from codispatch.report.tables import Cell, TextTable, fault_cells
from codispatch.report.templates import environment

_DAYS_A_YEAR = 365


@dataclass(frozen=True)
class SizingSection:
    """One question of a sizing, with an answer for each re-dispatch period."""

    question: str
    definition: str
    answers: list[Answer]


def render(runs: pd.DataFrame, summary: dict[str, Any]) -> str:
    """Return the page. The same sizing always gives the same page."""
    warnings, other_warnings = split_warnings(summary)
    template = environment().get_template("sizing.html")
    return template.render(
        summary=summary,
        study=summary["study"],
        sections=sections(runs, summary),
        warnings=warnings,
        other_warnings=other_warnings,
        sketches=[sketch(plot) for plot in _plots(runs, summary)],
        runs=run_table(runs, summary),
    )


def percent(share: float) -> str:
    """Format a share with all its digits."""
    return f"{100 * share:.10g} %"


def period_name(period: str) -> str:
    """Name a re-dispatch period."""
    return "No re-dispatch" if period == "never" else f"Re-dispatch every {period}"


def size_name(size_kwh: float) -> str:
    """Format a size with all its digits, since a size rounded down may not be enough."""
    return f"{size_kwh:,.10g} kWh"


def split_warnings(summary: dict[str, Any]) -> tuple[list[str], list[str]]:
    """Split the warnings into those of the sizing and of the runs that are its answers, and those of the other runs."""
    sizes = ("size_kwh", "least_total_cost_size_kwh")
    chosen = {(answer["replan"], answer[size]) for answer in summary["answers"] for size in sizes}
    first, other = list(summary["warnings"]), list[str]()
    for run in summary["run_warnings"]:
        named = [
            f"{period_name(run['replan'])}, {size_name(run['size_kwh'])}: {warning}" for warning in run["warnings"]
        ]
        (first if (run["replan"], run["size_kwh"]) in chosen else other).extend(named)
    return first, other


def sections(runs: pd.DataFrame, summary: dict[str, Any]) -> list[SizingSection]:
    """Answer which size keeps the plan, and which costs least. The question that asks for more storage comes first."""
    periods = [(answer, runs[runs.replan == answer["replan"]].set_index("size_kwh")) for answer in summary["answers"]]
    reliability = SizingSection(
        f"How large a battery keeps the plan on {percent(summary['share'])} of days?".replace(" %", "\u00a0%"),
        f"A day is kept if every feeder is within ±{text.amount(summary['tolerance_kw'], 'kW')} of the plan at every "
        f"step. That must hold on {summary['days_needed']:,} of {text.count(summary['study']['days'], 'day')}.",
        [_keeps_the_plan(answer, by_size, summary) for answer, by_size in periods],
    )
    cost = SizingSection(
        "Which size costs least?",
        f"The total is the comparable cost of the run, plus the battery at {summary['cost_per_kwh']:,.10g} per kWh "
        f"over {summary['lifetime_years']:g} years. Limits and full cars come before money.",
        [_costs_least(answer, by_size, summary) for answer, by_size in periods],
    )
    cost_decides = any(
        (answer["least_total_cost_size_kwh"] or 0) > (answer["size_kwh"] or 0) for answer in summary["answers"]
    )
    return [cost, reliability] if cost_decides else [reliability, cost]


def _flaws(run: pd.Series) -> dict[str, bool]:
    return {
        "Some load has no supply.": run.unsupplied_kw > 0,
        "Limits were broken.": run.over_limit_steps > 0,
        "A battery broke a limit of its circuit.": run.over_limit_ticks > 0,
        "Cars left short.": run.cars_short > 0,
    }


def _card(period: str, size: str, verdict: str, caveats: dict[str, bool], details: list[tuple[str, str]]) -> Answer:
    """Return an answer that is green only if none of its caveats applies."""
    found = [caveat for caveat, applies in caveats.items() if applies]
    return Answer(period, "mixed" if found else "good", " ".join([verdict, *found]), ("Battery size", size), details)


def _keeps_the_plan(answer: dict[str, Any], runs: pd.DataFrame, summary: dict[str, Any]) -> Answer:
    def kept(size_kwh: float) -> str:
        if runs.failed[size_kwh]:
            return f"the run of {size_name(size_kwh)} failed"
        return f"{size_name(size_kwh)} keeps {runs.days_kept[size_kwh]:,.0f} of {text.count(study['days'], 'day')}"

    def cost(size_kwh: float) -> str:
        return text.money(study["currency"], runs.daily_total_cost[size_kwh])[0]

    study, period, size_kwh = summary["study"], period_name(answer["replan"]), answer["size_kwh"]
    if size_kwh is None:
        verdict = f"No size tried is enough: {kept(answer['too_small_kwh'])}. Try larger sizes"
        verdict += ", or more power." if summary["keep_power"] else "."
        return Answer(period, "bad", verdict, ("Battery size", "none found"), [])
    run, cheapest_kwh = runs.loc[size_kwh], answer["least_total_cost_size_kwh"]
    details = [("Power", text.amount(run.power_kw, "kW")), ("Total cost a day", cost(size_kwh))]
    verdict = (
        kept(size_kwh)
        if size_kwh
        else f"The plan is kept on {run.days_kept:,.0f} of {text.count(study['days'], 'day')} without a battery"
    )
    if answer["too_small_kwh"] is not None:
        verdict += f"; {kept(answer['too_small_kwh'])}"
    caveats = {
        f"But {size_name(cheapest_kwh or 0)} is the better choice.": (cheapest_kwh or 0) > size_kwh,
        "It is the smallest tried, and less may do.": answer["too_small_kwh"] is None and size_kwh > 0,
        "A larger size is not enough.": not runs.enough[runs.index > size_kwh].all(),
        **_flaws(run),
        "The days are too few to be sure.": study["days"] < (summary["days_to_support"] or np.inf),
    }
    return _card(period, size_name(size_kwh) if size_kwh else "none needed", f"{verdict}.", caveats, details)


def _costs_least(answer: dict[str, Any], runs: pd.DataFrame, summary: dict[str, Any]) -> Answer:
    def money(amount: float) -> str:
        return text.money(summary["study"]["currency"], amount)[0]

    period, size_kwh = period_name(answer["replan"]), answer["least_total_cost_size_kwh"]
    if size_kwh is None:
        verdict = "Unknown: in every run, a load flow diverged or a feeder failed."
        return Answer(period, "bad", verdict, ("Battery size", "none found"), [])
    whole = runs[runs.comparable_cost.notna()]
    run, smallest = whole.loc[size_kwh], whole.iloc[0]
    than = f"with {size_name(whole.index[0])}" if whole.index[0] else "without a battery"
    saving = smallest.daily_total_cost - run.daily_total_cost
    if size_kwh == whole.index[0]:
        verdict = "No larger size tried pays for itself." if len(whole) > 1 else "No other size has a cost."
    elif same_cost(run.daily_total_cost, smallest.daily_total_cost):
        verdict = f"It costs about as much as {than}."
    elif saving > 0:
        share = f", or {text.share(saving / smallest.daily_total_cost)}," if saving < smallest.daily_total_cost else ""
        verdict = f"It costs {money(saving)} a day{share} less than {than}."
    else:
        verdict = f"It costs {money(-saving)} a day more than {than}."
    cheaper = whole[whole.daily_total_cost < run.daily_total_cost]
    if len(cheaper):
        verdict += f" Cheaper sizes do worse, with {flaws_named(cheaper)}."
    caveats = {
        "It is the largest tried, and more may pay.": size_kwh == runs.index.max() and saving > 0,
        "It is the smallest tried, and less may pay.": size_kwh == runs.index.min() > 0,
        **_flaws(run),
        "Other seasons may give another answer.": summary["study"]["days"] < _DAYS_A_YEAR,
    }
    details = [
        ("Power", text.amount(run.power_kw, "kW")),
        ("Total cost a day", money(run.daily_total_cost)),
        ("Of which the battery", money(run.daily_battery_cost)),
    ]
    return _card(period, size_name(size_kwh) if size_kwh else "none pays", verdict, caveats, details)


def _further_costs(runs: pd.DataFrame) -> list[str]:
    """Name the costs that only some studies have, if this one does."""
    return [key for key in ("demand", "generation", "wear") if runs[f"daily_{key}_cost"].any()]


def run_table(runs: pd.DataFrame, summary: dict[str, Any]) -> TextTable:
    """Tabulate the runs. Columns of faults, and of costs that only some studies have, are left out if all zero."""

    costs = {"Imbalance": "imbalance", "Battery": "battery", "Dispatch": "dispatch", "Energy": "energy"}
    costs |= {key.capitalize(): key for key in _further_costs(runs)}
    money = {title: runs[f"daily_{key}_cost"] for title, key in costs.items()}
    money["Stored and cars"] = sum(runs[f"daily_{key}"] for key in ADJUSTMENTS)
    money["Total"] = runs.daily_total_cost
    faults = {"Over a limit": runs.over_limit_steps, "Ticks over a battery limit": runs.over_limit_ticks}
    faults |= {"Diverged": runs.diverged_steps, "Cars short": runs.cars_short}
    stored_decimals = 0 if runs.stored_change_kwh.abs().max() >= 100 else 1
    columns = {
        "Replan": [Cell(period) for period in runs.replan],
        "Size, kWh": [Cell(f"{size_kwh:,.10g}") for size_kwh in runs.size_kwh],
        "Days kept": [
            Cell("failed" if run.failed else f"{'✓ ' * run.enough}{run.days_kept:,.0f}", fault=run.failed)
            for run in runs.itertuples()
        ],
        "Off plan, kWh": [Cell(text.number(off_kwh, 0 if off_kwh >= 100 else 2)) for off_kwh in runs.mismatch_kwh],
        **{title: list(map(Cell, text.money("", *amounts))) for title, amounts in money.items()},
        "Change in store, kWh": [Cell(text.number(change, stored_decimals)) for change in runs.stored_change_kwh],
        **{title: fault_cells(counts) for title, counts in faults.items() if counts.any()},
    }
    currency = summary["study"]["currency"]
    note = (
        f"✓ marks a size that is enough. Costs are {f'in {currency} ' if currency else ''}per day, with the battery at "
        f"{summary['cost_per_kwh']:,.10g} per kWh over {summary['lifetime_years']:g} years. Dispatch is imbalance plus "
        "battery. Stored and cars values the change of stored energy and the energy that cars lack. Total is all costs."
    )
    return TextTable.of_columns(columns, 1, note)


def _plots(runs: pd.DataFrame, summary: dict[str, Any]) -> list[Plot]:
    """Plot the days kept, the costs, the mismatch and the change of stored energy over the battery's size."""

    def curves(values: pd.Series, ringed: str = "") -> list[Curve]:
        by_period = []
        for index, answer in enumerate(summary["answers"]):
            of_period = runs.replan == answer["replan"]
            x, y = runs.size_kwh[of_period].to_numpy(float), values[of_period].to_numpy(float)
            by_period.append(Curve(period_name(answer["replan"]), x, y, pen(index), answer.get(ringed)))
        return by_period

    def guide(label: str, values: list[float], style: str) -> Curve:
        return Curve(label, np.array([runs.size_kwh.min(), runs.size_kwh.max()]), np.array(values), style, guide=True)

    def plot(title: str, unit: str, drawn: list[Curve], note: str, **form: Any) -> Plot:
        return Plot(title, unit, "Battery size", "kWh", drawn, note, **form)

    money = f"{summary['study']['currency']} per day".strip()
    wanted = guide(f"Wanted: {percent(summary['share'])}", [100 * summary["share"]] * 2, "limit")
    kept = curves(100 * runs.days_kept / summary["study"]["days"], "size_kwh")
    battery = guide("Battery alone", [runs.daily_battery_cost.min(), runs.daily_battery_cost.max()], "without")
    whole = runs.comparable_cost.notna()
    dispatch = [*curves(runs.daily_dispatch_cost.where(whole), "least_dispatch_cost_size_kwh"), battery]
    total = curves(runs.daily_total_cost.where(whole), "least_total_cost_size_kwh")
    also = text.listing(["energy", *_further_costs(runs)])
    stai = "The total cost of Stai et al. (2020), section 6.4. A ring marks the cheapest size tried."
    valued = "With the worth of the energy left in the batteries and owed to cars. A ring marks the answer."
    return [
        plot("Days on which the plan is kept", "%", [*kept, wanted], "A ring marks the answer.", wide=True),
        plot("Dispatch cost: imbalance and battery", money, dispatch, stai),
        plot(f"Total cost: also {also}", money, total, valued, from_zero=False),
        plot("Energy off plan per day", "kWh", curves(runs.daily_net_mismatch_kwh), "Netted within each hour."),
        plot("Change of stored energy over the run", "kWh", curves(runs.stored_change_kwh), "Negative ends emptier."),
    ]
