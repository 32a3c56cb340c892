"""Read the sheets of an Excel workbook. Stored values are read; no formula or macro is run."""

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
from codispatch.files.table.container import ByteBudget
from codispatch.files.table.sheet import Sheet

OLD_EXCEL = b"\xd0\xcf\x11\xe0"
# The extent of their sheets cannot be checked before the parser sets memory aside for it.
_NOT_READ = {"xl/workbook.bin": "a binary workbook (.xlsb)", "content.xml": "an OpenDocument file (.ods)"}


def is_workbook(members: dict[str, bytes]) -> bool:
    """Tell whether the files of a zip archive are those of a spreadsheet."""
    return "[Content_Types].xml" in members or {"mimetype", "content.xml"} <= members.keys()


def sheets(
    data: bytes, members: dict[str, bytes], budget: ByteBudget, findings: Findings
) -> Iterator[tuple[str, Sheet, bool]]:
    """Yield each sheet's name, its rows, and whether it is hidden. `members` are its files, if the book is a zip."""
    for member, kind in _NOT_READ.items():
        if member in members:
            raise findings.error(f"is {kind}, which is not read. Save it as .xlsx or CSV.")
    for xml in members.values():
        _check_extent(xml, findings)
    with _reading(findings):
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
    for metadata in book.sheets_metadata:
        if metadata.typ == SheetTypeEnum.WorkSheet:
            with _reading(findings):
                sheet = book.get_sheet_by_name(metadata.name)
            check_size(sheet.height, sheet.width, findings)
            with _reading(findings):
                rows = pa.array(
                    ([_cell_text(cell) for cell in row] for row in sheet.to_python()), pa.list_(pa.string())
                )
            ByteBudget(budget.used).spend(findings.name, rows.nbytes)
            lines = np.arange(len(rows)) + (sheet.start or (0,))[0] + 1
            yield metadata.name, Sheet.of(rows, lines), metadata.visible != SheetVisibleEnum.Visible


@contextmanager
def _reading(findings: Findings) -> Iterator[None]:
    """Turn any failure of the parser into an `InputError`."""
    try:
        yield
    except (KeyboardInterrupt, SystemExit):
        raise
    except BaseException:  # A panic of the parser is no Exception.
        raise findings.error("the workbook is damaged, or locked by a password. Save it again, or as CSV.") from None


def _check_extent(xml: bytes, findings: Findings) -> None:
    """Refuse a sheet whose cells lie too far apart, since the parser allocates the whole rectangle around them."""
    letters = set(re.findall(rb"""\sr\s*=\s*["']([A-Za-z]{2,9})\d""", xml)) or {b"Z"}
    columns = max(sum(26**power * (letter - 64) for power, letter in enumerate(name.upper()[::-1])) for name in letters)
    rows = max(map(int, re.findall(rb"""\sr\s*=\s*["'][A-Za-z]*0*(\d{4,12})""", xml)), default=1000)
    check_size(rows, columns, findings)


def _cell_text(cell: object) -> str:
    """Return a cell as text, with the 15 digits that a spreadsheet shows."""
    if isinstance(cell, float):
        return f"{cell:.15g}" if not cell.is_integer() else str(int(cell))
    if isinstance(cell, timedelta):
        seconds = round(cell.total_seconds())
        return f"{seconds // 3600}:{seconds // 60 % 60:02}:{seconds % 60:02}"
    return str(cell)
