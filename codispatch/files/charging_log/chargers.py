"""Decide at which charger each stay of a log took place."""

import heapq
import unicodedata
from dataclasses import replace

import numpy as np
import pandas as pd

from codispatch.files.charging_log.columns import LogColumns
from codispatch.files.findings import Findings
from codispatch.files.table.cells import Table, joined
from codispatch.model.arrays import BoolArray, IntArray
from codispatch.model.sessions import ChargingLog

NameArray = np.ndarray[tuple[int], np.dtype[np.str_]]

_STAMP_TOLERANCE_S = 60  # Many logs give their stamps to the minute.
_LONGEST_NAME = 100
_USUAL_CONNECTORS = 4  # A station seldom has more, unless its log shows more cars at once.
_STRAY_OVERLAPS = 2  # So few come from wrong clocks, and any column may explain them by chance.


def charger_names(columns: LogColumns, rows: int, findings: Findings) -> NameArray:
    """Name each row's charger. Where the log names none, the driver's name stands in, or else the empty text."""
    driver = columns.others.get("driver")
    if not (parts := columns.charger or ([driver] if driver else [])):
        return np.full(rows, "")
    drivers = driver.where(~driver.blank).cells if driver else ""
    names = joined([column.where(~column.blank) for column in parts], "/").where(~parts[0].blank, drivers)
    texts, text_of_row = names.distinct
    long = np.array([len(text) > _LONGEST_NAME for text in texts], dtype=bool)
    names.fault(findings, long[text_of_row], f"has more than {_LONGEST_NAME} characters. Check `columns.charger`.")
    tidy = [unicodedata.normalize("NFC", text[:_LONGEST_NAME]).replace("\u00a0", " ") for text in texts]
    return np.array(tidy, dtype=str)[text_of_row]


def overlapping(log: ChargingLog, charger: NameArray | IntArray) -> BoolArray:
    """Mark the stays that begin while an earlier car is still at the same charger. The log is in order of arrival."""
    taken_until_s = pd.Series(log.departure_s).fillna(-np.inf).groupby(charger).cummax().groupby(charger).shift()
    return (log.arrival_s + _STAMP_TOLERANCE_S < taken_until_s.to_numpy()) & (log.charger != "")


def require_connector(log: ChargingLog, table: Table, rows: IntArray, columns: LogColumns, findings: Findings) -> None:
    """Stop if cars overlap at a charger and an unread column tells them apart, as a connector's number does.

    The column's name is not consulted, so its language does not matter. A driver or a transaction number tells cars
    apart too, but takes many more values at one charger than there are cars at once. `rows` are the log's in the table.
    """
    overlaps = overlapping(log, log.charger)
    if overlaps.sum() <= min(_STRAY_OVERLAPS, len(log) // 20):
        return
    station = pd.factorize(log.charger)[0]
    most_connectors = max(_USUAL_CONNECTORS, 2 * _most_cars_at_once(log, station))
    explaining = {}
    for column in table.columns:
        if columns.has(column):
            continue
        connector = station + (station.max() + 1) * column.distinct[1][rows]
        pairs = np.unique(connector)
        is_connector_like = np.bincount(pairs % (station.max() + 1)).max() <= most_connectors
        recurs = len(np.unique(column.distinct[1][rows])) < len(log)
        if is_connector_like and recurs and 5 * overlapping(log, connector).sum() <= overlaps.sum():
            explaining[column.name] = len(pairs)
    if explaining:
        name = min(explaining, key=explaining.__getitem__)
        taken = [column.name for column in columns.charger]
        raise findings.error(
            f"the car arrives while another is at the same charger, and column {name!r} tells them apart. "
            f"Set `columns.charger` to {[*taken, name]} if it names the connector, or else to {taken}.",
            np.sort(table.lines[rows][overlaps]),
        )


def _most_cars_at_once(log: ChargingLog, station: IntArray) -> int:
    """Count the most cars that any one station holds at a time."""
    ended = np.isfinite(log.departure_s)
    times_s = np.concatenate([log.departure_s[ended], log.arrival_s[ended]])
    changes = np.repeat([-1, 1], ended.sum())
    return int(np.cumsum(changes[np.lexsort((changes, times_s, np.tile(station[ended], 2)))]).max(initial=0))


def with_spare_chargers(log: ChargingLog, lines: IntArray, findings: Findings) -> ChargingLog:
    """Give each stay without a charger the lowest spare one that is free when the car comes."""
    if not len(rows := np.flatnonzero(log.charger == "")):
        return log
    names = log.charger.tolist()
    taken: list[tuple[float, int]] = []
    free: list[int] = []
    count = 0
    for row in rows:
        while taken and taken[0][0] <= log.arrival_s[row]:
            heapq.heappush(free, heapq.heappop(taken)[1])
        number = heapq.heappop(free) if free else (count := count + 1)
        heapq.heappush(taken, (float(np.nan_to_num(log.departure_s[row], nan=np.inf)), number))
        names[row] = f"unnamed {number}"
    findings.note(
        f"no charger is named, so the stay takes the first free one of {count}. Set `columns.charger` if there is one.",
        np.sort(lines[rows]),
    )
    return replace(log, charger=np.array(names))
