"""Write a series as publishers do, with nothing of the reader's code."""

import bz2
import csv
import gzip
import io
import json
import lzma
import zipfile
from datetime import UTC, datetime, timedelta, timezone

import openpyxl
import pandas as pd


def _serial(time):
    return repr((time.replace(tzinfo=None) - datetime(1899, 12, 30)) / timedelta(days=1))  # noqa: DTZ001


def _to_24(end):
    return f"{end - timedelta(hours=1):%Y-%m-%d} 24:00" if f"{end:%H%M}" == "0000" else f"{end:%Y-%m-%d %H:%M}"


def _slot(start, end):
    step = end.astimezone(UTC) - start.astimezone(UTC)
    return 1 + (start.astimezone(UTC) - start.replace(hour=0, minute=0, fold=0).astimezone(UTC)) // step


# The header, and the cells for an interval's local start and end.
TIMES = {
    "iso": (["time"], lambda start, end: [start.isoformat()]),
    "utc and local": (
        ["HourUTC", "Local"],
        lambda s, e: [f"{s.astimezone(UTC):%Y-%m-%d %H:%M}", f"{s:%Y-%m-%d %H:%M}"],
    ),
    "day first": (["Zeitstempel"], lambda start, end: [f"{start:%d.%m.%Y %H:%M}"]),
    "month first": (["Timestamp"], lambda start, end: [f"{start.month}/{start.day}/{start:%Y %I:%M:%S %p}"]),
    "short year": (["Timestamp"], lambda start, end: [f"{start:%d/%m/%y %H:%M}"]),
    "month name": (["when"], lambda start, end: [f"{start:%a, %d %B %Y %H:%M}"]),
    "compact": (["TIMESTAMP_START"], lambda start, end: [f"{start:%Y%m%d%H%M}"]),
    "epoch": (["ts"], lambda start, end: [str(int(start.timestamp()))]),
    "epoch ms": (["timestamp"], lambda start, end: [str(1000 * int(start.timestamp()))]),
    "serial": (["Date"], lambda start, end: [_serial(start)]),
    "apart": (["Time", "Date"], lambda start, end: [f"{start:%H:%M}", f"{start:%d-%m-%Y}"]),
    "ends to 24:00": (["Interval End"], lambda start, end: [_to_24(end)]),
    "both ends": (["From", "To"], lambda start, end: [f"{start:%Y-%m-%d %H:%M}", f"{end:%Y-%m-%d %H:%M}"]),
    "one date, two times": (
        ["DATE", "START TIME", "END TIME"],
        lambda s, e: [f"{s:%Y-%m-%d}", f"{s:%H:%M}", f"{e:%H:%M}"],
    ),
    "range": (["MTU"], lambda start, end: [f"{start:%d.%m.%Y %H:%M} - {end:%d.%m.%Y %H:%M}"]),
    "range of times": (["Date", "Period"], lambda start, end: [f"{start:%Y-%m-%d}", f"{start:%H:%M}-{end:%H:%M}"]),
    "iso range": (["interval"], lambda s, e: [f"{s.isoformat()}/{e.astimezone(timezone(e.utcoffset())).isoformat()}"]),
    "numbered": (["Settlement Date", "Settlement Period"], lambda s, e: [f"{s:%d/%m/%Y}", str(_slot(s, e))]),
}
VALUES = ("kW", "W", "MW", "kWh", "Wh", "MWh", "two columns", "two rows", "registers")


def table(edges, power_kw, times, values):
    """Rows under a header, with numbers as floats. `edges` are local times, one more than the powers."""
    header, cells = TIMES["day first" if values == "registers" and times not in ("iso", "epoch", "serial") else times]
    step_h = (edges[1].timestamp() - edges[0].timestamp()) / 3600
    stamps = [
        cells(start, end) for start, end in zip(edges, [*edges[1:], edges[-1] + timedelta(hours=step_h)], strict=True)
    ]
    split = [(max(kw, 0) * step_h, max(-kw, 0) * step_h) for kw in map(float, power_kw)]
    if values == "registers":
        totals = pd.DataFrame([(8000, 300), *split]).cumsum().to_numpy().tolist()
        return [[*header, "Import kWh", "Export kWh"], *(a + b for a, b in zip(stamps, totals, strict=True))]
    pairs = list(zip(stamps[:-1], split, strict=True))
    if values == "two columns":
        return [[*header, "Import (kWh)", "Export (kWh)"], *([*stamp, *both] for stamp, both in pairs)]
    if values == "two rows":
        rows = (
            [*stamp, *cells, "kWh"] for stamp, both in pairs for cells in zip(("Import", "Export"), both, strict=True)
        )
        return [[*header, "Register", "Volume", "Unit"], *rows]
    factor = {"k": 1, "W": 1e3, "M": 1e-3}[values[0]] / (1 if values.endswith("h") else step_h)
    return [[*header, f"Load [{values}]"], *([*stamp, (drawn - fed) * factor] for stamp, (drawn, fed) in pairs)]


def text(rows, separator=",", decimal=".", end="\n", quoting=csv.QUOTE_MINIMAL):
    marks = str.maketrans(".,", ",." if decimal == "," else ".,")
    cells = [
        [f"{cell:,.10f}".translate(marks) if isinstance(cell, float | int) else cell for cell in row] for row in rows
    ]
    csv.writer(out := io.StringIO(), delimiter=separator, lineterminator=end, quoting=quoting).writerows(cells)
    return out.getvalue()


def zipped(files):
    with zipfile.ZipFile(out := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return out.getvalue()


def workbook(sheets):
    book = openpyxl.Workbook(write_only=True)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(out := io.BytesIO())
    return out.getvalue()


def _framed(rows):
    return [["Meter export"], ["Period", "01.01.2024"], [], *rows, [], ["Total", 12.5], ["All values are provisional."]]


def _records(rows):
    return [dict(zip(rows[0], row, strict=True)) for row in rows[1:]]


CONTAINERS = {
    "csv": lambda rows: text(rows).encode(),
    "german": lambda rows: text(_framed(rows), ";", ",", "\r\n").encode("cp1252", "replace"),
    "unicode text": lambda rows: text(rows, "\t", end="\r\n").encode("utf-16"),
    "quoted": lambda rows: gzip.compress(text(rows, "|", quoting=csv.QUOTE_ALL).encode("utf-8-sig")),
    "xz": lambda rows: lzma.compress(text(rows, end="\r").encode(), preset=0),
    "bzip2": lambda rows: bz2.compress(text(rows).encode()),
    "zip": lambda rows: zipped({"about.txt": "Hello", "b.csv": text(rows[:1] + rows[5:]), "a.csv": text(rows[:9])}),
    "workbook": lambda rows: workbook({"About": [["Meter", "A7"], ["Owner", "B"]], "Data": _framed(rows)}),
    "parquet": lambda rows: pd.DataFrame(_records(rows)).to_parquet(),
    "json": lambda rows: json.dumps({"meter": 7, "data": _records(rows)}).encode(),
    "json lines": lambda rows: "\n".join(map(json.dumps, _records(rows))).encode(),
    "json columns": lambda rows: json.dumps({"hourly": pd.DataFrame(_records(rows)).to_dict("list")}).encode(),
}
