"""What a charging site's operator asks: what coordination saves, who is left short, and whether a schedule pays."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

from codispatch.report import text
from codispatch.report.comparable_cost import COST_PARTS, any_cost, same_cost
from codispatch.report.metrics import car_figures
from codispatch.report.tables import Cell, TextTable

WAYS = {
    "coordinated": "Coordinated",
    "uncontrolled": "Uncontrolled",
    "equal_share": "Equal share",
    "least_laxity": "Least laxity",
    "foresight": "Perfect foresight",
}
_EARLY = pd.Timedelta(minutes=30)
_NEARLY = 0.95
_NOTABLE_KWH = 0.05
_STAYS = {"Stayed under 2 h": (0, 2), "Stayed 2 to 6 h": (2, 6), "Stayed over 6 h": (6, float("inf"))}


def way_table(summary: dict[str, Any]) -> TextTable:
    """Tabulate the ways of charging, with a column for each. Costs that are zero throughout are left out."""
    ways, study, wanted_kwh = summary["baselines"], summary["study"], summary["cars"]["wanted_kwh"]

    def of(key: str) -> list[Any]:
        return [way[key] for way in ways.values()]

    def counts(key: str, *, fault: bool = False) -> list[Cell]:
        return [Cell(text.MISSING if count is None else f"{count:,}", fault=fault and bool(count)) for count in of(key)]

    costs = {label: key for label, key in COST_PARTS.items() if key in ways["coordinated"] and any_cost(of(key))}
    costs["Comparable cost"] = "comparable_cost"
    amounts = iter(text.money(study["currency"], *(amount for key in costs.values() for amount in of(key))))
    rows = {label: [Cell(next(amounts)) for _ in ways] for label in costs} | {
        "Energy delivered": [
            Cell(f"{100 * kwh / wanted_kwh if wanted_kwh else 100:.2f}\u00a0%") for kwh in of("delivered_kwh")
        ],
        "Energy lacking": list(map(Cell, text.alike("kWh", *of("undelivered_kwh")))),
        "Cars left short": counts("short"),
        "Cars under half": counts("under_half"),
        "Cars with nothing": counts("empty", fault=True),
        "Peak import": list(map(Cell, text.alike("kW", *of("peak_import_kw")))),
        "Energy off plan": list(map(Cell, text.alike("kWh", *of("mismatch_kwh")))),
        "Steps over a limit": counts("over_limit_steps", fault=True),
    }
    note = (
        "The share delivered and the counts are of the cars that have left. The energy lacking also has what the "
        "others can no longer get. "
        "Equal share and least laxity charge as fast as the limits allow, with continuous pilots and idle batteries; "
        "least laxity believes the drivers. Their plan is what they drew on like days. Perfect foresight knows "
        "every stay"
    )
    aim = (
        ", and delivers all that it can."
        if study["undelivered_per_kwh"] is None
        else ", and leaves out energy that costs more than it is worth."
    )
    return TextTable(
        ["", *(WAYS[name] for name in ways)], [[Cell(label), *cells] for label, cells in rows.items()], 1, note + aim
    )


def findings(summary: dict[str, Any]) -> Iterator[tuple[str, str]]:
    """Yield the operator's questions with their answers, all in comparable cost."""
    ways, currency = summary["baselines"], summary["study"]["currency"]
    coordinated, uncontrolled = ways["coordinated"], ways["uncontrolled"]

    def saved(way: dict[str, Any], than: dict[str, Any]) -> float:
        return float(than["comparable_cost"] - way["comparable_cost"])

    def against(other: dict[str, Any], name: str) -> str:
        cost = f"the same as {name}"
        if not same_cost(coordinated["comparable_cost"], other["comparable_cost"]):
            (amount,) = text.money(currency, abs(saved(coordinated, other)))
            cost = f"{amount} {'less' if saved(coordinated, other) > 0 else 'more'} than {name}"
        more_kwh = other["undelivered_kwh"] - coordinated["undelivered_kwh"]
        energy = "as much"
        if abs(more_kwh) >= _NOTABLE_KWH:
            energy = f"{text.quantity(abs(more_kwh), 'kWh')} {'more' if more_kwh > 0 else 'less'}"
        return f"It costs {cost}, and delivers {energy}."

    saving = against(uncontrolled, "uncontrolled charging")
    best = ways.get("foresight")
    saves = saved(coordinated, uncontrolled) > 0 and not same_cost(
        coordinated["comparable_cost"], uncontrolled["comparable_cost"]
    )
    if best and best["delivered_kwh"] < _NEARLY * coordinated["delivered_kwh"]:
        saving += " Perfect foresight is no yardstick here: at these prices, it prefers to leave cars short."
    elif best and saves and (possible := saved(best, uncontrolled)) >= saved(coordinated, uncontrolled):
        saving += f" That is {text.share(saved(coordinated, uncontrolled) / possible)} of what perfect foresight saves."
    if uncontrolled["over_limit_steps"]:
        saving += (
            f" Uncontrolled charging would break a limit in {text.count(uncontrolled['over_limit_steps'], 'step')}."
        )
    yield "What does coordination save?", saving

    name = min(("equal_share", "least_laxity"), key=lambda rule: ways[rule]["comparable_cost"])
    rule = ways[name]
    answer = against(rule, f"{WAYS[name].lower()}, the cheaper rule without a plan")
    extra = rule["imbalance_cost"] - coordinated["imbalance_cost"] - saved(coordinated, rule)
    if (closer_kwh := rule["mismatch_kwh"] - coordinated["mismatch_kwh"]) <= 0:
        answer += (
            " It keeps to its plan no better than that rule does to its forecast, so imbalance prices do not help it."
        )
    elif extra > 0:
        (price,) = text.money(currency, extra / closer_kwh)
        answer += f" It is {text.quantity(closer_kwh, 'kWh')} nearer to its plan,"
        answer += f" which pays where a kWh off plan costs over {price}."
    else:
        answer += f" It is also {text.quantity(closer_kwh, 'kWh')} nearer to its plan,"
        if coordinated["undelivered_kwh"] > rule["undelivered_kwh"] + _NOTABLE_KWH:
            answer += " but at the drivers' expense."
        else:
            answer += " so it pays at any imbalance price."
    yield "Does committing to a schedule pay?", answer


def driver_table(sessions: pd.DataFrame) -> TextTable:
    """Tabulate how well drivers were served, by whether they kept their word and how long they stayed."""
    hours, stated = (sessions.departure - sessions.arrival) / pd.Timedelta(hours=1), sessions.stated_departure.notna()
    early = sessions.stated_departure - sessions.departure > _EARLY
    kinds = {
        "Left over 30 min before the stated time": early,
        "Kept the stated time, or stayed longer": stated & ~early,
        "Stated no time": ~stated,
        **{label: hours.between(*span, inclusive="left") for label, span in _STAYS.items()},
    }
    rows = []
    for label, cars in ((label, car_figures(sessions[selected])) for label, selected in kinds.items()):
        if cars["count"]:
            share = text.share(cars["delivered_kwh"] / cars["wanted_kwh"] if cars["wanted_kwh"] else 1)
            counts = (f"{cars[key]:,}" for key in ("short", "under_half", "empty"))
            rows.append(list(map(Cell, (label, f"{cars['count']:,}", share, *counts))))
    return TextTable(["Drivers", "Cars", "Delivered", "Short", "Under half", "With nothing"], rows, 1)


def group_table(groups: pd.DataFrame) -> TextTable:
    """Tabulate the peak of each group and phase beside its limit."""
    rows = []
    for (group, phase), steps in groups.groupby(["group", "phase"], sort=False):
        powers = text.alike(
            "kW",
            *(None if pd.isna(kw) else kw for kw in steps[["import_limit_kw", "power_kw", "uncontrolled_kw"]].max()),
        )
        current, broken = (
            text.MISSING if phase == "all" else f"{steps.current_a.max():,.1f}\u00a0A",
            (~steps.within_limits).sum(),
        )
        rows.append([*map(Cell, (group, phase, *powers, current)), Cell(f"{broken:,}", fault=broken > 0)])
    return TextTable(["Group", "Phase", "Limit", "Peak", "Without control", "Highest current", "Steps over"], rows, 2)
