"""Read CSV and other separated text as a table."""

import csv
import io
import re
from collections import Counter

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from codispatch.files.findings import Findings
from codispatch.files.table.cells import Table, check_size
from codispatch.files.table.sheet import SAMPLE_ROWS, Sheet, table_of
from codispatch.model.arrays import IntArray
from codispatch.model.schema.size import MAX_CELLS

_SEPARATORS = "\t;|,"  # The comma is last, because it also occurs inside numbers.
_ROWS_AT_ONCE = 20_000
_CONVERT = "Convert it to CSV with a header and a row for each interval, such as `time,kWh`."
_NOT_READ = {
    r'\s*"?(?:100"?,"?NEM1[23]|200"?,"?\w{10}"?,"?(?:[A-Z]\d)+"?,)': (
        f"is in AEMO's meter data format NEM12 or NEM13, which is not read. {_CONVERT} "
        "The Python package nemreader does that."
    ),
    r"(?i)\s*(?:<\?xml[^>]*>\s*)?<(?:!doctype html|html|table)\b": (
        "is a web page (HTML), which is not read. Download the data again, or save its table as .xlsx or CSV."
    ),
    r"\s*<(?:\?xml|[\w:]+[^<>]*>\s*<)": f"is XML, which is not read. {_CONVERT}",
    r"UNA:\+|UNB\+UNO": f"is an EDIFACT message, such as MSCONS, which is not read. {_CONVERT}",
}
"""How the formats begin that would pass for separated text, and what to say of each."""


def from_text(text: str, findings: Findings) -> Table:
    """Return the table in a text, whose separator is detected."""
    text = _without_padding(text, findings)
    if not text or text.isspace():
        raise findings.error("is empty. It needs a header line with the names of its columns.")
    for start, refusal in _NOT_READ.items():
        if re.match(start, text):
            raise findings.error(refusal)
    text, separator = _with_separator(text.replace("\r\n", "\n").replace("\r", "\n"), findings)
    if text.count(separator) + text.count("\n") > MAX_CELLS:
        check_size(MAX_CELLS, 2, findings)
    if '"' in text:
        rows, lines = _quoted_rows(text, separator, findings)
    else:
        rows = pc.split_pattern(pc.split_pattern(pa.array([text]), "\n").flatten(), separator)
        lines = np.arange(1, len(rows) + 1)
    return table_of(Sheet.of(rows, lines), findings, separator=separator, may_be_cut=not text.endswith("\n"))


def _without_padding(text: str, findings: Findings) -> str:
    """Remove the zero bytes with which fixed-width exports pad their cells. Any others show that this is no text."""
    if "\0" in text:
        text = re.sub(r'(?<=[^\0\n])\0++(?=[,;|\t"\r\n])', "", text)
    text = text.rstrip("\0\x1a")
    if "\0" in text:
        raise findings.error("is neither text, a workbook nor Parquet, or is damaged. Save it as CSV in UTF-8.")
    return text


def _with_separator(text: str, findings: Findings) -> tuple[str, str]:
    """Return the text and the separator that gives the most lines the same number of cells. Spaces become tabs."""
    lines = [line for line in text[: 2**20].split("\n") if line.strip()][:SAMPLE_ROWS]
    sample = [re.sub(r'"[^"]*"', "x", line) for line in lines]

    def agreeing_lines(separator: str) -> int:
        widths = Counter(line.count(separator) for line in sample)
        return max((count for width, count in widths.items() if width), default=0)

    likeliest = max(_SEPARATORS, key=agreeing_lines)
    # The commas of `2024-01-13 00:30   1,5` are decimal marks, which its header lacks.
    commas_are_decimal = (
        likeliest == "," and "," not in sample[0] and all(re.search(r"\d +-?\d+,\d+ *$", row) for row in sample[1:])
    )
    if agreeing_lines(likeliest) and not (commas_are_decimal and len(sample) > 1):
        return text, likeliest
    if len(sample) > 1 and set(sample) == {"x"} and any(separator in lines[0] for separator in _SEPARATORS):
        # A spreadsheet that was given another separator has saved each line as one cell.
        return _with_separator(re.sub(r'(?m)^"|"$', "", text).replace('""', '"'), findings)
    if not all(re.search(r"\S +\S", line) for line in sample[-2:]):
        raise findings.error("has only one column. Separate the columns by commas, semicolons, tabs, | or spaces.")
    text = "\n".join(line.strip() for line in text.split("\n"))
    if all("  " in line.strip() for line in (sample[0], sample[-1])):
        return re.sub("  +", "\t", text), "\t"
    names_time_apart = len(sample[0].split()) == len(sample[-1].split())
    return re.sub(" +" if names_time_apart else r" ++(?!\d\d?:\d\d|[AP]M\b)", "\t", text), "\t"


def _quoted_rows(text: str, separator: str, findings: Findings) -> tuple[pa.ListArray, IntArray]:
    """Split a text with quotes into rows, and return them with the line on which each starts."""
    # Spaces after a closing quote would count as a broken quote.
    text = re.sub(rf'" +(?=[{separator}\n]|$)', '"', text)
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True, strict=True)
    batches = []
    rows = []
    lines = [1]
    row_type = pa.list_(pa.string())
    try:
        for row in reader:
            rows.append(row)
            lines.append(reader.line_num + 1)
            if len(rows) == _ROWS_AT_ONCE:
                batches.append(pa.array(rows, row_type))
                rows.clear()
    except csv.Error:
        raise findings.error(
            "a quote is not closed, or a cell is far too long. Correct the line, or export the file again as CSV.",
            np.array(lines[-1:]),
        ) from None
    return pa.concat_arrays([*batches, pa.array(rows, row_type)]), np.array(lines[:-1])
