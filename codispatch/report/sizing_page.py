"""A sizing in words, as a table and as plots. The terminal shares the words and the table with the page."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from codispatch.report import text, verdicts
from codispatch.report.curves import Curve, Plot, pen, sketch
from codispatch.report.page import environment
from codispatch.report.tables import Cell, Table
from codispatch.report.verdicts import Grade


@dataclass(frozen=True)
class Answer:
    period: str
    grade: Grade
    size: str
    verdict: str
    details: list[tuple[str, str]]

    @property
    def card(self) -> verdicts.Answer:
        return verdicts.Answer(self.period, self.grade, self.verdict, ("Battery size", self.size), self.details)


def render(runs: pd.DataFrame, summary: dict[str, Any]) -> str:
    """The same sizing always gives the same page."""
    warnings, other_warnings = split_warnings(summary)
    return (
        environment()
        .get_template("sizing.html")
        .render(
            summary=summary,
            study=summary["study"],
            question=question(summary).replace(" %", "\u00a0%"),
            definition=definition(summary),
            answers=answers(runs, summary),
            warnings=warnings,
            other_warnings=other_warnings,
            sketches=[sketch(plot) for plot in _plots(runs, summary)],
            runs=run_table(runs, summary),
        )
    )


def percent(share: float) -> str:
    return f"{100 * share:.10g} %"


def period_name(period: str) -> str:
    return "No re-dispatch" if period == "never" else f"Re-dispatch every {period}"


def size_name(size_kwh: float) -> str:
    """With all its digits, since a size rounded down may not be enough."""
    return f"{size_kwh:,.10g} kWh"


def question(summary: dict[str, Any]) -> str:
    return f"How large a battery keeps the plan on {percent(summary['share'])} of days?"


def definition(summary: dict[str, Any]) -> str:
    return (
        f"A day is kept if every feeder is within ±{text.amount(summary['tolerance_kw'], 'kW')} of the plan at every "
        f"step. That must hold on {summary['days_needed']:,} of {text.count(summary['study']['days'], 'day')}."
    )


def split_warnings(summary: dict[str, Any]) -> tuple[list[str], list[str]]:
    """Those of the sizing and of the runs that are its answers; and those of the other runs."""
    chosen = {(answer["replan"], answer["size_kwh"]) for answer in summary["answers"]}
    first, other = list(summary["warnings"]), list[str]()
    for run in summary["run_warnings"]:
        named = [f"{period_name(run['replan'])}, {size_name(run['size_kwh'])}: {one}" for one in run["warnings"]]
        (first if (run["replan"], run["size_kwh"]) in chosen else other).extend(named)
    return first, other


def answers(runs: pd.DataFrame, summary: dict[str, Any]) -> list[Answer]:
    return [
        _answer(one, runs[runs.replan == one["replan"]].set_index("size_kwh"), summary) for one in summary["answers"]
    ]


def _answer(answer: dict[str, Any], runs: pd.DataFrame, summary: dict[str, Any]) -> Answer:
    def kept(size_kwh: float) -> str:
        if runs.failed[size_kwh]:
            return f"the run of {size_name(size_kwh)} failed"
        return f"{size_name(size_kwh)} keeps {runs.days_kept[size_kwh]:,.0f} of {text.count(study['days'], 'day')}"

    def cost(size_kwh: float) -> str:
        return text.money(study["currency"], runs.daily_dispatch_cost[size_kwh])[0]

    study, period, size_kwh = summary["study"], period_name(answer["replan"]), answer["size_kwh"]
    details = []
    if (cheapest_kwh := answer["least_dispatch_cost_size_kwh"]) is not None:
        details = [("Least dispatch cost at", size_name(cheapest_kwh)), ("That cost a day", cost(cheapest_kwh))]
    if size_kwh is None:
        verdict = f"No size tried is enough: {kept(answer['too_small_kwh'])}. Try larger sizes"
        verdict += ", or more power." if summary["keep_power"] else "."
        return Answer(period, "bad", "none found", verdict, details)
    run = runs.loc[size_kwh]
    details = [("Power", text.amount(run.power_kw, "kW")), ("Dispatch cost a day", cost(size_kwh)), *details]
    verdict = kept(size_kwh)
    if answer["too_small_kwh"] is not None:
        verdict += f"; {kept(answer['too_small_kwh'])}"
    caveats = {
        "It is the smallest tried, and less may do.": answer["too_small_kwh"] is None and size_kwh > 0,
        "A larger size is not enough.": not runs.enough[runs.index > size_kwh].all(),
        "Limits were broken.": run.over_limit_steps > 0,
        "A battery broke a limit of its circuit.": run.over_limit_ticks > 0,
        "Cars left short.": run.cars_short > 0,
        "The days are too few to be sure.": study["days"] < (summary["days_to_support"] or np.inf),
    }
    found = [caveat for caveat, applies in caveats.items() if applies]
    return Answer(period, "mixed" if found else "good", size_name(size_kwh), " ".join([f"{verdict}.", *found]), details)


def _further_costs(runs: pd.DataFrame) -> list[str]:
    return [key for key in ("demand", "generation") if runs[f"daily_{key}_cost"].any()]


def run_table(runs: pd.DataFrame, summary: dict[str, Any]) -> Table:
    """A column that would hold nothing but zeros is left out, if it is of a fault, a demand charge or generation."""

    def cells(values: list[str]) -> list[Cell]:
        return list(map(Cell, values))

    costs = {"Imbalance": "imbalance", "Battery": "battery", "Dispatch": "dispatch", "Energy": "energy"}
    costs |= {key.capitalize(): key for key in _further_costs(runs)} | {"Total": "total"}
    faults = {"Over a limit": runs.over_limit_steps, "Ticks over a battery limit": runs.over_limit_ticks}
    faults |= {"Diverged": runs.diverged_steps, "Cars short": runs.cars_short}
    stored_decimals = 0 if runs.stored_change_kwh.abs().max() >= 100 else 1
    columns = {
        "Replan": cells(list(runs.replan)),
        "Size, kWh": cells([f"{size_kwh:,.10g}" for size_kwh in runs.size_kwh]),
        "Days kept": [
            Cell("failed" if run.failed else f"{'✓ ' * run.enough}{run.days_kept:,.0f}", fault=run.failed)
            for run in runs.itertuples()
        ],
        "Off plan, kWh": cells([text.number(own, 0 if own >= 100 else 2) for own in runs.mismatch_kwh]),
        **{title: cells(text.money("", *runs[f"daily_{key}_cost"])) for title, key in costs.items()},
        "Change in store, kWh": cells(
            [text.number(change_kwh, stored_decimals) for change_kwh in runs.stored_change_kwh]
        ),
        **{
            title: [Cell(text.number(count, 0), fault=count > 0) for count in counts]
            for title, counts in faults.items()
            if counts.any()
        },
    }
    currency = summary["study"]["currency"]
    note = (
        f"✓ marks a size that is enough. Costs are {f'in {currency} ' if currency else ''}per day, with the battery at "
        f"{summary['cost_per_kwh']:,.10g} per kWh over {summary['lifetime_years']:g} years. Dispatch is imbalance plus "
        "battery, and Total is all costs. Stored is the change of stored energy over the run, which no cost values."
    )
    return Table(list(columns), [list(row) for row in zip(*columns.values(), strict=True)], 1, note)


def _plots(runs: pd.DataFrame, summary: dict[str, Any]) -> list[Plot]:
    def curves(values: pd.Series, ringed: str = "") -> list[Curve]:
        found = []
        for index, answer in enumerate(summary["answers"]):
            own = runs.replan == answer["replan"]
            x, y = runs.size_kwh[own].to_numpy(float), values[own].to_numpy(float)
            found.append(Curve(period_name(answer["replan"]), x, y, pen(index), answer.get(ringed)))
        return found

    def guide(label: str, values: list[float], style: str) -> Curve:
        return Curve(label, np.array([runs.size_kwh.min(), runs.size_kwh.max()]), np.array(values), style, guide=True)

    def plot(title: str, unit: str, drawn: list[Curve], note: str, **form: bool) -> Plot:
        return Plot(title, unit, "Battery size", "kWh", drawn, note, **form)

    money = f"{summary['study']['currency']} per day".strip()
    wanted = guide(f"Wanted: {percent(summary['share'])}", [100 * summary["share"]] * 2, "limit")
    kept = curves(100 * runs.days_kept / summary["study"]["days"], "size_kwh")
    battery = guide("Battery alone", [runs.daily_battery_cost.min(), runs.daily_battery_cost.max()], "without")
    whole = runs.diverged_steps == 0  # A step that diverged would seem to cost nothing.
    dispatch = [*curves(runs.daily_dispatch_cost.where(whole), "least_dispatch_cost_size_kwh"), battery]
    total = curves(runs.daily_total_cost.where(whole), "least_total_cost_size_kwh")
    also = text.listing(["energy", *_further_costs(runs)])
    stai = "The total cost of Stai et al. (2020), section 6.4. A ring marks the cheapest size tried."
    drawn_down = "The change of stored energy is not valued: on a short run, a large battery can live off its charge."
    return [
        plot("Days on which the plan is kept", "%", [*kept, wanted], "A ring marks the answer.", wide=True),
        plot("Dispatch cost: imbalance and battery", money, dispatch, stai),
        plot(f"Total cost: also {also}", money, total, drawn_down, from_zero=False),
        plot("Energy off plan per day", "kWh", curves(runs.daily_net_mismatch_kwh), "Netted within each hour."),
        plot("Change of stored energy over the run", "kWh", curves(runs.stored_change_kwh), "Negative ends emptier."),
    ]
