"""From cells to numbers, with either decimal mark."""

import numpy as np
import pandas as pd

from codispatch.files.findings import Findings
from codispatch.files.table import Column, Table
from codispatch.model.arrays import BoolArray, FloatArray

_OTHER = {".": ",", ",": "."}
_GROUPING = "[ '’\u00a0\u202f]"  # noqa: RUF001


def read_numbers(column: Column, table: Table, decimal: str | None, findings: Findings) -> FloatArray:
    """Finite numbers, and NaN for blanks and for the cells that are reported as faults."""
    mark = decimal or _decimal_mark(column, table, findings)
    valid = _written_with(mark, column)
    plain = column.cells[valid].str.replace(f"{_GROUPING}|[{_OTHER[mark]}]", "", regex=True)
    values = np.full(len(valid), np.nan)
    values[valid] = plain.str.replace(",", ".").str.replace("−", "-").to_numpy(object).astype(float)
    infinite = np.isinf(values) | column.matches(r"[-+−]?(?i:inf|infinity|∞)")
    other_mark = ~valid & _written_with(_OTHER[mark], column)
    column.fault(findings, infinite, "is infinite. Correct the cell or leave it blank.")
    column.fault(
        findings, other_mark, f"does not have the decimal mark {mark!r}. Use one mark throughout, and check `decimal`."
    )
    column.fault(
        findings,
        ~(valid | infinite | other_mark | column.blank()),
        "is not a number. Correct the cell or leave it blank.",
    )
    return np.where(infinite, np.nan, values)


def _written_with(mark: str, column: Column) -> BoolArray:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:(?:[{_OTHER[mark]}]|{_GROUPING})\d{{3}})+)"
    return column.matches(rf"[-+−]?(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?")


def _votes(column: Column) -> pd.Series:
    """How many cells can be read with only the one mark."""
    point, comma = _written_with(".", column), _written_with(",", column)
    return pd.Series({".": (point & ~comma).sum(), ",": (comma & ~point).sum()})


def _decimal_mark(column: Column, table: Table, findings: Findings) -> str:
    """The column's own cells decide. If they all read both ways, the format or the other columns do."""
    if (votes := _votes(column)).any():
        return str(votes.idxmax())
    doubtful = column.matches(r"[-+−]?\d+[.,]\d+")
    if not doubtful.any() or (table.point_is_decimal and not column.matches(r".*\d,\d.*").any()):
        return "."
    votes = pd.DataFrame([_votes(other) for other in table.columns]).sum()
    if not votes.all() and votes.any() and not table.point_is_decimal:
        return str(votes.idxmax())
    column.fault(findings, doubtful, "may have a decimal mark or a thousands mark. Set `decimal` to '.' or ','.")
    return "."
