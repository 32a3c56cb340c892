"""The run beside no control, the simple rules and perfect foresight: a table, and what it means for the operator."""

from collections.abc import Iterator
from typing import Any

from codispatch.report import text
from codispatch.report.comparable_cost import COST_PARTS, any_cost, same_cost
from codispatch.report.tables import Cell, TextTable

RULES = {
    "equal_share": "Equal share",
    "least_laxity": "Least laxity",
    "cheapest_hours": "Cheapest hours",
    "self_consumption": "Self-consumption",
    "peak_shaving": "Peak shaving",
}
WAYS = {"coordinated": "Coordinated", "uncontrolled": "Uncontrolled", **RULES, "foresight": "Perfect foresight"}
_NEARLY = 0.95
_NOTABLE_KWH = 0.05
_CAR_NOTE = (
    "The share delivered and the counts are of the cars that have left. The energy lacking also has what the others "
    "can no longer get. Equal share and least laxity charge as fast as the limits allow. Under cheapest hours, each "
    "car books the cheapest free steps of its stated stay on arrival. These three have continuous pilots and idle "
    "batteries."
)
_BATTERY_NOTE = (
    "Self-consumption stores any surplus and covers any import. Peak shaving discharges above a threshold and "
    "recharges below it: at the limit or, under a demand charge or without a limit, at the lowest import that would "
    "have held over the last four weeks."
)


def _has_cars(summary: dict[str, Any]) -> bool:
    return "equal_share" in summary["baselines"]


def way_table(summary: dict[str, Any]) -> TextTable:
    """Tabulate the ways of running the site, with a column for each. Costs that are zero throughout are left out."""
    ways = summary["baselines"]
    wanted_kwh = summary["cars"]["wanted_kwh"]

    def of(key: str) -> list[Any]:
        return [way[key] for way in ways.values()]

    def counts(key: str, *, fault: bool = False) -> list[Cell]:
        return [Cell(text.MISSING if count is None else f"{count:,}", fault=fault and bool(count)) for count in of(key)]

    costs = {label: key for label, key in COST_PARTS.items() if key in ways["coordinated"] and any_cost(of(key))}
    costs["Comparable cost"] = "comparable_cost"
    amounts = iter(text.money(summary["study"]["currency"], *(amount for key in costs.values() for amount in of(key))))
    rows = {label: [Cell(next(amounts)) for _ in ways] for label in costs}
    if _has_cars(summary):
        percents = [100 * kwh / wanted_kwh if wanted_kwh else 100 for kwh in of("delivered_kwh")]
        rows["Energy delivered"] = [Cell(f"{percent:.2f}\u00a0%") for percent in percents]
        rows["Energy lacking"] = list(map(Cell, text.alike("kWh", *of("undelivered_kwh"))))
        rows["Cars left short"] = counts("short")
        rows["Cars under half"] = counts("under_half")
        rows["Cars with nothing"] = counts("empty", fault=True)
    rows["Peak import"] = list(map(Cell, text.alike("kW", *of("peak_import_kw"))))
    rows["Energy off plan"] = list(map(Cell, text.alike("kWh", *of("mismatch_kwh"))))
    rows["Steps over a limit"] = counts("over_limit_steps", fault=True)
    head = ["", *(WAYS[name] for name in ways)]
    return TextTable(head, [[Cell(label), *cells] for label, cells in rows.items()], 1, " ".join(_notes(summary)))


def _notes(summary: dict[str, Any]) -> Iterator[str]:
    ways = summary["baselines"]
    has_cars = _has_cars(summary)
    if has_cars:
        yield _CAR_NOTE
    if "peak_shaving" in ways:
        yield _BATTERY_NOTE + " Under these two, the cars share equally." * has_cars
    yield "A rule's plan is the load's forecast, plus what the rule drew on like days."
    if "foresight" not in ways:
        return
    if not has_cars:
        yield "Perfect foresight knows every load and price, and ends with the batteries as full as this run does."
    elif summary["study"]["undelivered_per_kwh"] is None:
        yield "Perfect foresight knows every stay, and delivers all that it can."
    else:
        yield "Perfect foresight knows every stay, and leaves out energy that costs more than it is worth."


def best_rule(ways: dict[str, Any]) -> str:
    """Return the cheapest rule among those with the fewest steps over a limit."""
    rules = [name for name in RULES if name in ways]
    return min(rules, key=lambda name: (ways[name]["over_limit_steps"], ways[name]["comparable_cost"]))


def findings(summary: dict[str, Any]) -> Iterator[tuple[str, str]]:
    """Yield the operator's questions with their answers, all in comparable cost."""
    yield "What does coordination save?", _saving(summary)
    yield "Does committing to a schedule pay?", _against_the_best_rule(summary)


def _saved(way: dict[str, Any], than: dict[str, Any]) -> float:
    return float(than["comparable_cost"] - way["comparable_cost"])


def _against(summary: dict[str, Any], other: dict[str, Any], name: str) -> str:
    """Compare the run's cost, and the energy that it delivers to cars, with those of another way."""
    coordinated = summary["baselines"]["coordinated"]
    saved = _saved(coordinated, other)
    cost = f"the same as {name}"
    if not same_cost(coordinated["comparable_cost"], other["comparable_cost"]):
        (amount,) = text.money(summary["study"]["currency"], abs(saved))
        cost = f"{amount} {'less' if saved > 0 else 'more'} than {name}"
    if not _has_cars(summary):
        return f"It costs {cost}."
    more_kwh = other["undelivered_kwh"] - coordinated["undelivered_kwh"]
    energy = "as much"
    if abs(more_kwh) >= _NOTABLE_KWH:
        energy = f"{text.quantity(abs(more_kwh), 'kWh')} {'more' if more_kwh > 0 else 'less'}"
    return f"It costs {cost}, and delivers {energy}."


def _saving(summary: dict[str, Any]) -> str:
    ways = summary["baselines"]
    coordinated = ways["coordinated"]
    uncontrolled = ways["uncontrolled"]
    best = ways.get("foresight")
    name = "uncontrolled charging" if _has_cars(summary) else "no control"
    answer = _against(summary, uncontrolled, name)
    saved = _saved(coordinated, uncontrolled)
    saves = saved > 0 and not same_cost(coordinated["comparable_cost"], uncontrolled["comparable_cost"])
    if best and best["delivered_kwh"] < _NEARLY * coordinated["delivered_kwh"]:
        answer += " Perfect foresight is no yardstick here: at these prices, it prefers to leave cars short."
    elif best and saves and (possible := _saved(best, uncontrolled)) >= saved:
        answer += f" That is {text.share(saved / possible)} of what perfect foresight saves."
    if uncontrolled["over_limit_steps"]:
        steps = text.count(uncontrolled["over_limit_steps"], "step")
        answer += f" Without control, a limit would be broken in {steps}."
    return answer


def _against_the_best_rule(summary: dict[str, Any]) -> str:
    ways = summary["baselines"]
    coordinated = ways["coordinated"]
    name = best_rule(ways)
    rule = ways[name]
    answer = _against(summary, rule, f"{RULES[name].lower()}, the best simple rule")
    if coordinated["over_limit_steps"] != rule["over_limit_steps"]:
        steps = text.count(coordinated["over_limit_steps"], "step")
        return f"{answer} It breaks a limit in {steps}, and that rule in {rule['over_limit_steps']:,}."
    extra = rule["imbalance_cost"] - coordinated["imbalance_cost"] - _saved(coordinated, rule)
    closer_kwh = rule["mismatch_kwh"] - coordinated["mismatch_kwh"]
    if closer_kwh <= 0:
        return (
            f"{answer} It keeps to its plan no better than that rule does to its forecast, so imbalance prices do not "
            "help it."
        )
    nearer = f"{text.quantity(closer_kwh, 'kWh')} nearer to its plan"
    if extra > 0:
        (price,) = text.money(summary["study"]["currency"], extra / closer_kwh)
        return f"{answer} It is {nearer}, which pays where a kWh off plan costs over {price}."
    if coordinated["undelivered_kwh"] > rule["undelivered_kwh"] + _NOTABLE_KWH:
        return f"{answer} It is also {nearer}, but at the drivers' expense."
    return f"{answer} It is also {nearer}, so it pays at any imbalance price."
