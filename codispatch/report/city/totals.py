"""The part of a report on several feeders as a whole: their totals, shared limits and coordination."""

from dataclasses import replace
from typing import Any

import pandas as pd

from codispatch.report import text
from codispatch.report.comparable_cost import comparable_cost
from codispatch.report.plots.time_series import Chart, Layer, Line, Shade
from codispatch.report.run.feeder_charts import power_chart, time_axis
from codispatch.report.run.verdicts import over_limit_text
from codispatch.report.tables import Cell, TextTable, compared_cells

_MAX_LISTED, _MAX_CHARTED = 20, 4
_POWERS = ["plan_kw", "day_ahead_kw", "reference_kw", "actual_kw", "uncontrolled_kw"]


def total_chart(feeders: pd.DataFrame, summary: dict[str, Any]) -> Chart:
    """Chart the summed power. A feeder counts only in the steps in which it has figures."""
    known = feeders.actual_kw.notna()
    rows = feeders[_POWERS].where(known, axis=0).groupby(feeders.time).sum(min_count=1)
    rows["uncontrolled_kw"] = rows.uncontrolled_kw.mask(
        (known & feeders.uncontrolled_kw.isna()).groupby(feeders.time).any()
    )
    rows = rows.assign(within_limits=(feeders.within_limits | ~known).groupby(feeders.time).all()).reset_index()
    chart = power_chart(rows, time_axis(rows, summary), {"import_kw": None, "export_kw": None}, summary["tolerance_kw"])
    lacking = " A feeder is left out of the steps in which it has no figures." * (not known.all())
    return replace(chart, title="Power of all feeders", note=chart.note + lacking)


def total_table(summary: dict[str, Any]) -> TextTable:
    """Tabulate the totals as settled feeder by feeder, and as one connection."""
    ways = [summary, *([summary["city"]["as_one"]] if summary.get("city") else [])]
    sides = [side for way in ways for side in (way, way["uncontrolled"])]

    def of(key: str) -> list[Any]:
        return [side[key] for side in sides]

    # Each way of settling has its own total cost. What the cars and the batteries are left with is the same in both.
    whole_runs = [summary, summary["uncontrolled"]] * len(ways)
    costs = [
        None if run["comparable_cost"] is None else comparable_cost(run | {"total_cost": side["total_cost"]})
        for run, side in zip(whole_runs, sides, strict=True)
    ]
    columns = {
        "Settled": [Cell("Feeder by feeder"), Cell("As one connection")][: len(ways)],
        "Steps on plan": compared_cells(list(map(text.share, of("tracking_ratio")))),
        "Energy off plan": compared_cells(text.alike("kWh", *of("mismatch_kwh"))),
        "Peak import": compared_cells(text.alike("kW", *of("peak_import_kw"))),
        "Imported": compared_cells(text.alike("kWh", *of("import_kwh"))),
        "Exported": compared_cells(text.alike("kWh", *of("export_kwh"))),
        "Comparable cost": compared_cells(text.money(summary["study"]["currency"], *costs)),
    }
    note = "Beneath each figure is the one without control."
    if len(ways) > 1:
        note += " As one connection, the feeders' errors, imports and exports cancel within each step."
        note += " But one feeder's miss can put the whole step off plan."
    return TextTable.of_columns(columns, 1, note)


def coordination(summary: dict[str, Any]) -> list[str]:
    """Say which plan counts, how many iterations the coordination took, and its optimality gap."""
    if not (city := summary.get("city")):
        return []
    words = ["Each feeder commits a plan of its own."]
    if city["one_plan"]:
        words = [
            "The feeders commit one plan, the sum of theirs, and cover for one another. The verdict judges that sum."
        ]
    if city["rounds"]:
        words.append(f"Coordinating them took at most {text.count(city['rounds'], 'iteration')} of prices and powers.")
    if city["gap"] is not None:
        gap = text.quantity(max(100 * city["gap"], 0.001), "%")
        words.append(f"The shares that they were given are proved within {gap} of the least cost.")
    if city["trunk_loss_kwh"]:
        words.append(
            f"In the trunks above the feeders, another {text.amount(city['trunk_loss_kwh'], 'kWh')} were lost."
        )
    return words


def tightest_first(shared: pd.DataFrame | None) -> tuple[list[pd.DataFrame], int]:
    """Return the rows of the tightest shared limits and trunks, and how many there are in all.

    They are ordered by their steps over a limit, and then by the share of it that was used.
    """
    if shared is None:
        return [], 0
    powers = (shared.actual_kw / shared.import_limit_kw, -shared.actual_kw / shared.export_limit_kw)
    used = pd.concat([*powers, shared.max_loading_percent / 100], axis=1).max(axis=1)
    groups = shared.assign(over=~shared.within_limits & shared.actual_kw.notna(), used=used).groupby("name", sort=False)
    order = groups.agg({"over": "sum", "used": "max"}).sort_values(["over", "used"], ascending=False, kind="stable")
    return [groups.get_group(name) for name in order.index[:_MAX_LISTED]], len(order)


def shared_table(listed: list[pd.DataFrame], count: int) -> TextTable:
    """Tabulate the peaks of some shared limits and trunks, out of `count` in all."""
    rows = []
    for steps in listed:
        kw = steps[["import_limit_kw", "actual_kw", "uncontrolled_kw", "export_limit_kw"]].max().tolist()
        kw += (-steps[["actual_kw", "uncontrolled_kw"]].min()).clip(lower=0).tolist()
        shown = text.alike("kW", *(None if pd.isna(value) else value for value in kw))
        loadings = steps[["max_loading_percent", "uncontrolled_max_loading_percent"]].max()
        loading, without = (text.quantity(value, "%", 1) for value in loadings)
        over, over_without = steps.over.sum(), (~steps.uncontrolled_within_limits & steps.uncontrolled_kw.notna()).sum()
        counts = map(over_limit_text, (over, over_without), steps[["actual_kw", "uncontrolled_kw"]].isna().sum())
        rows.append(
            [
                Cell(steps.name.iloc[0], steps.kind.iloc[0]),
                *(cell for at in (0, 3) for cell in (Cell(shown[at + 1], shown[at + 2]), Cell(shown[at]))),
                Cell(loading, without * (without != text.MISSING)),
                Cell(next(counts), next(counts), fault=over > 0),
            ]
        )
    head = ["Name", "Peak import", "Its limit", "Peak export", "Its limit", "Highest loading", "Steps over"]
    note = "The tightest come first. Beneath each figure is the one without control."
    if any(steps.kind.iloc[0] == "trunk" for steps in listed):
        note += " A trunk is the transformers and lines between a slack and its feeders."
    note += f" These are {len(listed)} of {count:,}; shared.parquet has all." * (count > len(listed))
    kept = [at for at in range(len(head)) if not at or any(row[at].value != text.MISSING for row in rows)]
    return TextTable([head[at] for at in kept], [[row[at] for at in kept] for row in rows], 1, note)


def shared_charts(listed: list[pd.DataFrame], summary: dict[str, Any]) -> list[Chart]:
    """Chart the first few shared limits and trunks."""
    charts = [_shared_chart(rows, summary) for rows in listed[:_MAX_CHARTED]]
    return [replace(charts[0], wide=True), *charts[1:]] if len(charts) % 2 else charts


def _shared_chart(rows: pd.DataFrame, summary: dict[str, Any]) -> Chart:
    name, time, broken = rows.name.iloc[0], time_axis(rows, summary), Shade("A limit was broken", rows.over.to_numpy())
    if rows.max_loading_percent.max() > 0:
        loadings: list[Layer] = [
            Line("Without control", rows.uncontrolled_max_loading_percent.to_numpy(float), "without"),
            Line("With control", rows.max_loading_percent.to_numpy(float)),
        ]
        return Chart(f"{name}: highest loading", "%", time, [broken, *loadings], from_zero=True)
    limits = {f"{way}_kw": rows[f"{way}_limit_kw"].iloc[0] for way in ("import", "export")}
    rows = rows.assign(day_ahead_kw=rows.plan_kw, reference_kw=rows.plan_kw)
    chart = power_chart(rows, time, {key: None if pd.isna(kw) else kw for key, kw in limits.items()}, 0)
    return replace(chart, title=f"{name}: power", wide=False)
