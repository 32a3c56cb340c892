"""The sheets of an Excel workbook. Stored values are read; no formula or macro is run."""

import io
import re
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta

import numpy as np
import pyarrow as pa
from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from codispatch.files.findings import Findings
from codispatch.files.table.cells import check_size
from codispatch.files.table.container import Allowance
from codispatch.files.table.sheet import Sheet

OLD_EXCEL = b"\xd0\xcf\x11\xe0"
# The extent of their sheets cannot be checked before the parser sets memory aside for it.
_NOT_READ = {"xl/workbook.bin": "a binary workbook (.xlsb)", "content.xml": "an OpenDocument file (.ods)"}


def is_workbook(members: dict[str, bytes]) -> bool:
    return "[Content_Types].xml" in members or {"mimetype", "content.xml"} <= members.keys()


def sheets(
    data: bytes, members: dict[str, bytes], allowance: Allowance, findings: Findings
) -> Iterator[tuple[str, Sheet, bool]]:
    """Each sheet with its name, and whether it is hidden. `members` are the files in the workbook, if it is a zip."""
    for member, kind in _NOT_READ.items():
        if member in members:
            raise findings.error(f"is {kind}, which is not read. Save it as .xlsx or CSV.")
    for xml in members.values():
        _check_extent(xml, findings)
    with _reading(findings):
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
    for about in book.sheets_metadata:
        if about.typ == SheetTypeEnum.WorkSheet:
            with _reading(findings):
                sheet = book.get_sheet_by_name(about.name)
            check_size(sheet.height, sheet.width, findings)
            with _reading(findings):
                rows = pa.array(([_text(cell) for cell in row] for row in sheet.to_python()), pa.list_(pa.string()))
            Allowance(allowance.used).spend(findings.name, rows.nbytes)
            lines = np.arange(len(rows)) + (sheet.start or (0,))[0] + 1
            yield about.name, Sheet.of(rows, lines), about.visible != SheetVisibleEnum.Visible


@contextmanager
def _reading(findings: Findings) -> Iterator[None]:
    try:
        yield
    except (KeyboardInterrupt, SystemExit):
        raise
    except BaseException:  # A panic of the parser is no Exception.
        raise findings.error("the workbook is damaged, or locked by a password. Save it again, or as CSV.") from None


def _check_extent(xml: bytes, findings: Findings) -> None:
    """The parser sets aside the whole rectangle that a sheet's cells span, however few they are."""
    letters = set(re.findall(rb"""\sr\s*=\s*["']([A-Za-z]{2,9})\d""", xml)) or {b"Z"}
    columns = max(sum(26**n * (sign - 64) for n, sign in enumerate(name.upper()[::-1])) for name in letters)
    rows = max(map(int, re.findall(rb"""\sr\s*=\s*["'][A-Za-z]*0*(\d{4,12})""", xml)), default=1000)
    check_size(rows, columns, findings)


def _text(cell: object) -> str:
    if isinstance(cell, float):
        return f"{cell:.15g}" if not cell.is_integer() else str(int(cell))
    if isinstance(cell, timedelta):
        seconds = round(cell.total_seconds())
        return f"{seconds // 3600}:{seconds // 60 % 60:02}:{seconds % 60:02}"
    return str(cell)
