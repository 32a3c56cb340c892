"""How near each bus and branch came to its limits, and the tables of the worst. The input is `extremes.parquet`."""

from typing import Any

import numpy as np
import pandas as pd

from codispatch.model.arrays import BoolArray
from codispatch.model.ports import PHASES
from codispatch.report import text
from codispatch.report.tables import Cell, TextTable

CASES = {"With control": "", "Without control": "uncontrolled_"}
"""The prefix of each case's columns, by its title."""
KINDS = {"overload": "Highest loadings", "undervoltage": "Lowest voltages", "overvoltage": "Highest voltages"}
_MOST_LISTED, _FEWEST_LISTED = 10, 3


def with_stress(extremes: pd.DataFrame) -> pd.DataFrame:
    """Add `stress` and `uncontrolled_stress`: the share of its limit that each row used.

    A voltage counts from the middle of its band. The stress is NaN without a limit or without figures. The `phase` of
    a row that is not for one phase becomes "".
    """
    middle = extremes.groupby(["network", "table", "index"]).limit.transform("mean").where(extremes.table == "bus", 0)
    shares = {
        f"{case}stress": (extremes[f"{case}worst"] - middle) / (extremes.limit - middle) for case in CASES.values()
    }
    return extremes.assign(**shares, phase=phase_of(extremes))


def phase_of(rows: pd.DataFrame) -> pd.Series:
    """Return each row's phase, or "" if it is not for one phase. Only a three-phase run has that column."""
    return rows.phase.where(rows.phase.isin(PHASES), "") if "phase" in rows else pd.Series("", rows.index)


def closes_loop(rows: pd.DataFrame) -> BoolArray:
    """Return a mask of the branches that lie on no bus's way to the slack, and are not parallel to one that does."""
    buses, ends = rows[rows.table == "bus"], ["network", "upstream_bus", "downstream_bus"]
    in_tree = pd.MultiIndex.from_frame(buses[["network", "upstream_bus", "index"]].dropna())
    has_ends = rows[ends].notna().all(axis=1).to_numpy()
    return np.asarray(has_ends & ~pd.MultiIndex.from_frame(rows[ends]).isin(in_tree))


def cases_of(rows: pd.DataFrame) -> dict[str, str]:
    """Return the cases to show. Where control changed nothing, the one with control stands for both."""
    is_same = all(rows[name].equals(rows[f"uncontrolled_{name}"]) for name in ("worst", "violated_h", "unknown_h"))
    return {"With and without control": ""} if is_same else CASES


def worst_first(rows: pd.DataFrame) -> pd.DataFrame:
    """Order the rows: the violations with control, then those without, and then by the nearness to the limit."""
    stress, episodes = (np.array([rows[case + name] for case in CASES.values()]) for name in ("stress", "episodes"))
    controlled, uncontrolled = np.where(episodes > 0, stress, 0)
    return rows.iloc[np.lexsort([-np.fmax(*stress), -uncontrolled, -controlled])]


def element_name(table: str, index: int, name: str) -> str:
    """Name an element as in "line 3 (Mill Road)"."""
    return f"{table} {index} ({name})" if name else f"{table} {index}"


def on_phase(phase: str) -> str:
    """Return the words that follow an element's name to give its phase, if it has one."""
    return f" on {phase}" if phase else ""


def value_text(kind: str, value: float, violated: float | None = None) -> str:
    """Format a loading or a voltage, with enough digits to tell it from a limit that it has `violated`."""
    unit, decimals = ("%", 1) if kind == "overload" else ("pu", 3)
    is_close = violated is not None and round(value, decimals) == round(violated, decimals)
    return text.quantity(value, unit, decimals + 2 * is_close)


def hours_text(hours: float) -> str:
    """Format a duration as in "2 h 15 min"."""
    minutes, seconds = divmod(round(3600 * hours), 60)
    parts = zip((*divmod(minutes, 60), seconds), ("h", "min", "s"), strict=True)
    return " ".join(text.quantity(amount, unit, 0) for amount, unit in parts if amount)


def _elements(rows: pd.DataFrame) -> pd.DataFrame:
    """Return the first row of each element and kind of limit. A three-phase bus has one for each phase."""
    return rows.drop_duplicates(["network", "table", "index", "kind"])


def findings(rows: pd.DataFrame) -> list[tuple[str, str]]:
    """Say for each case how many buses and branches violated a limit, and whether figures are missing."""
    sentences = []
    for title, case in cases_of(rows).items():
        counts = _elements(rows[rows[f"{case}episodes"] > 0]).kind.value_counts()
        found = []
        for kind, one, many, fault in (
            ("overload", "branch", "branches", "overloaded"),
            ("undervoltage", "bus", "buses", "below the voltage band"),
            ("overvoltage", "bus", "buses", "above the voltage band"),
        ):
            if count := counts.get(kind):
                found.append(f"{count:,} {f'{one} was' if count == 1 else f'{many} were'} {fault}")
        sentence = f"{text.listing(found)}." if found else "no bus or branch violated a limit."
        if unknown_h := rows[f"{case}unknown_h"].max():
            gap = ("up to " if rows[f"{case}unknown_h"].min() < unknown_h else "") + hours_text(unknown_h)
            sentence = f"{sentence} There are no figures for {gap}, so there may be more."
            if not found:
                sentence = f"unknown. There are no figures for {gap}. The other steps, if any, show no violation."
        sentences.append((title, sentence))
    return sentences


def worst_tables(rows: pd.DataFrame, links: dict[str, str], timezone: str) -> list[tuple[str, TextTable]]:
    """Return a titled table of the worst elements for each kind of limit. `links` leads to the feeders' pages.

    A three-phase bus is listed with its worst phase. So is the worst bus of each phase, whatever its rank.
    """
    cases, tables = cases_of(rows), []
    has_feeders, has_networks = len(links) > 1, rows.network.nunique() > 1
    head = ["Element", *["Feeder"] * has_feeders, "Limit"]
    for title in cases:
        head += [title if len(cases) > 1 else "Worst", "Beyond the limit"]
    for kind, title in KINDS.items():
        ranked = worst_first(rows[rows.kind == kind])
        ranked = ranked.reset_index(drop=True)
        violating = len(_elements(ranked[(ranked.episodes > 0) | (ranked.uncontrolled_episodes > 0)]))
        cells = []
        is_listed = ranked.index.isin(_elements(ranked).index[: min(max(violating, _FEWEST_LISTED), _MOST_LISTED)])
        is_listed |= ~ranked.phase.duplicated().to_numpy()
        for case in cases.values() if len(ranked) else ():  # The worst of one case may rank low in the other.
            is_listed[np.argmax(ranked[f"{case}stress"].fillna(-np.inf))] = True
        for row in ranked[is_listed].to_dict("records"):
            feeder = Cell(row["feeder"], row["network"] * has_networks, link=links.get(row["feeder"], ""))
            cells.append(
                [Cell(f"{row['table']} {row['index']}{on_phase(row['phase'])}", row["name"]), *[feeder] * has_feeders]
                + [Cell(value_text(kind, row["limit"]))]
                + [cell for case in cases.values() for cell in _case_cells(row, case, timezone)]
            )
        listed = len(_elements(ranked[is_listed]))
        note = f"The {listed} worst of {violating:,} that violated their limit." * (violating > listed)
        if note and ranked.phase.nunique() > 1:
            note = f"The worst of {violating:,} buses that violated their limit, and the worst on each phase."
        tables += [(title, TextTable(head, cells, 1 + has_feeders, note))] if cells else []
    return tables


def _case_cells(row: dict[Any, Any], case: str, timezone: str) -> list[Cell]:
    """Return an element's worst value with its time, and how long it was beyond its limit."""

    def moment(column: str) -> str:
        return "" if pd.isna(row[case + column]) else text.moment(row[case + column].tz_convert(timezone))

    episodes, is_partial = row[f"{case}episodes"], row[f"{case}unknown_h"] > 0
    value = value_text(row["kind"], row[f"{case}worst"], row["limit"] if episodes else None)
    worst = Cell(value, moment("worst_time"), fault=episodes > 0)
    if not episodes:
        return [worst, Cell("unknown" if is_partial else "never")]
    duration = "≥\u00a0" * is_partial + hours_text(row[f"{case}violated_h"])
    return [worst, Cell(duration, f"{f'{episodes:,} times ' * (episodes > 1)}from {moment('first_time')}")]
