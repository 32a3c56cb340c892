"""Read cells as numbers, with a decimal point or a decimal comma."""

import re
from collections import Counter
from contextlib import suppress

import numpy as np
import pyarrow as pa

from codispatch.files.findings import Findings
from codispatch.files.table.cells import Column, Table
from codispatch.model.arrays import BoolArray, FloatArray

AMOUNT = re.compile(r"[-+−–('€$£ ]*[.,]?\d[\d.,'’\s]*(?:[eE][-+]?\d+)?[-)]?(?: ?[^\d\s:]{1,9})?$")  # noqa: RUF001
"""A number, perhaps with its unit."""
_OTHER_MARK = {".": ",", ",": "."}
_GROUPING = "[ '’\u00a0\u2009\u202f]"  # noqa: RUF001
_AMBIGUOUS = r"[-+]?[1-9]\d{0,2}[.,]\d{3}"


def read_numbers(column: Column, table: Table, decimal: str | None, findings: Findings) -> FloatArray:
    """Return the column's finite numbers, with NaN for blanks and for the cells that are reported as faults."""
    if decimal != "," and (values := _machine_numbers(column)) is not None:
        mark_is_known = decimal or table.point_is_decimal
        if mark_is_known or any("." in cell and not re.fullmatch(_AMBIGUOUS, cell) for cell in column.sample):
            return values
    written = _with_leading_sign(column)
    fits = {mark: _written_with(mark, written) for mark in _OTHER_MARK}
    mark = decimal or _decimal_mark(written, fits, table, findings)
    valid = fits[mark]
    plain = written.where(valid, "nan").replaced(f"{_GROUPING}|[{_OTHER_MARK[mark]}+]", "")
    values = (plain.replaced(",", ".") if mark == "," else plain).cells.cast(pa.float64()).to_numpy()
    if not np.isfinite(values[~column.blank]).all():
        infinite = np.isinf(values) | written.matches(r"[-+]?(?i:inf|infinity|∞)")
        other_mark = ~valid & fits[_OTHER_MARK[mark]]
        column.fault(findings, infinite, "is infinite. Correct the cell or leave it blank.")
        cure = "Use one mark throughout, and check `decimal`."
        column.fault(findings, other_mark, f"does not have the decimal mark {mark!r}. {cure}")
        wrong = ~(valid | infinite | other_mark | column.blank)
        column.fault(findings, wrong, "is not a number. Correct the cell or leave it blank.")
    return np.where(np.isinf(values), np.nan, values)


def _machine_numbers(column: Column) -> FloatArray | None:
    """Return the numbers if all are written as a program would write them. This is the fast path."""
    with suppress(pa.ArrowInvalid):
        column.cells[:100].filter(~column.blank[:100]).cast(pa.float64())  # A cast fails sooner on a sample.
        values = np.array(column.where(~column.blank, "nan").cells.cast(pa.float64()))
        if np.isfinite(values[~column.blank]).all():
            return values
    return None


def _with_leading_sign(column: Column) -> Column:
    """Write each minus sign in front of its number.

    Accounts write (1.5) or 1.5- for −1.5, and a spreadsheet marks a number held as text by an apostrophe.
    """
    if not column.matches(r"[('−–].+|.+-|- .+").any():
        return column
    return column.replaced("^'", "").replaced(r"^\((.+)\)$|^(.+)-$|^[-−–] ?(.+)$", r"-\1\2\3")


def _written_with(mark: str, column: Column) -> BoolArray:
    """Mark the cells that are a valid number with this decimal mark."""
    group = f"(?:[{_OTHER_MARK[mark]}]|{_GROUPING})"
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:{group}\d{{3}})+|[1-9]\d?(?:{group}\d\d)+{group}\d{{3}})"
    return column.matches(rf"[-+]?(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?")


def _votes(fits: dict[str, BoolArray]) -> Counter[str]:
    """Count, for each decimal mark, the cells that can be read with only that mark."""
    return +Counter({mark: int((fits[mark] & ~fits[other]).sum()) for mark, other in _OTHER_MARK.items()})


def _decimal_mark(column: Column, fits: dict[str, BoolArray], table: Table, findings: Findings) -> str:
    """Choose the decimal mark by the column's cells or, if all read both ways, by the format or the other columns."""
    if votes := _votes(fits):
        return votes.most_common(1)[0][0]
    doubtful = column.matches(_AMBIGUOUS)
    if not doubtful.any() or (table.point_is_decimal and not column.matches(r".*\d,\d.*").any()):
        return "."

    def all_votes() -> Counter[str]:
        votes = (_votes({mark: _written_with(mark, other) for mark in _OTHER_MARK}) for other in table.columns)
        return sum(votes, Counter())

    if not table.point_is_decimal and len(votes := table.cached("decimal marks", all_votes)) == 1:
        (mark,) = votes
        findings.note(f"{column.name!r} is read with the decimal mark {mark!r}, like the other columns.", decimal=mark)
        return mark
    column.fault(findings, doubtful, "may have a decimal mark or a thousands mark. Set `decimal` to '.' or ','.")
    return "."
