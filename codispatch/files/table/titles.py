"""Find the units that a file states around its table: in titles, legends, footers, JSON values and a sheet's name."""

import re

from codispatch.files.table import headers
from codispatch.files.table.cells import Column, Table, words
from codispatch.files.values import money

_POWER = r"(?:[kmgt]?wh?|(?:kilo|mega|giga)?watts?(?:[ -]?(?:hours?|stunden?))?|[km]?a|[km]?v)"
_PER = r"(?: ?/ ?| (?:per|pro|je) )"
_MARKER = r"\b(?:in|en)\s+|(?:unit[séà]?|einheit|eenheid|uom)[ \t:=]+|[(\[] ?"
_MENTION = re.compile(
    rf"(?i)(?P<marker>{_MARKER})?(?<![^\W_])(?P<unit>(?(marker)(?:1[,.]?000 |\w+s of )?)(?:[^\s(\[:=,;]{{1,12}}{_PER})?"
    rf"{_POWER}(?:/[^\s)\]]{{1,4}})?)(?![^\W_]|[-'])"
)
_CELL_END = re.compile(r"[)\].]? *(?:\t|$)")
_NUMBER = r"-?\d+(?:[.,' ]\d+){0,2}"
_MULTIPLIER = re.compile(
    r"(?:(?:meter|unit|value|ct|register) )?(?:multiplier|multiplication factor|multiplicat(?:or|eur)|multiplicador"
    r"|multiplikator|divisor|factor|faktor)|(?:scale|scaling)(?: factor)?|(?:wandler|skalierungs|zähler)faktor"
)
_POWER_OF_TEN = re.compile(r"power of ten(?: multiplier)?|scaler|exponent")
_FILLERS = {"unit", "units", "of", "the", "is", "column", "einheit"}


def stated_units(table: Table, column: Column | None = None) -> tuple[list[str], list[str]]:
    """Return the units that a legend gives for this column, and those that are given for no column in particular."""
    mentions = table.cached("units in the title", lambda: _mentions(table))
    name = words(column.name) if column else None
    legend = [unit for subject, unit in mentions if subject and subject == name]
    general = [unit for subject, unit in mentions if not subject]
    return list(dict.fromkeys(legend)), list(dict.fromkeys(general))


def stated_multiplier(table: Table) -> str | None:
    """Quote a factor other than 1 that the file gives for its values, around the table or in a column."""
    pairs = re.findall(r"([^\n\t:=.;,]+)[:=;,\t][ \t]*[x×]?(-?\d[\d.,]*)", table.title)
    pairs += [(column.name, cell) for column in table.columns for cell in column.sample[:1]]
    for key, number in pairs:
        name = headers.terms(key)
        is_factor = _MULTIPLIER.fullmatch(name) and not re.fullmatch(r"1(?:\.0+|,0{1,2})?", number)
        is_exponent = _POWER_OF_TEN.fullmatch(name) and number != "0"
        if (is_factor or is_exponent) and re.fullmatch(_NUMBER, number):
            return f"{key.strip('# ')}: {number}"
    return None


def _mentions(table: Table) -> list[tuple[str, str]]:
    """Find each unit in the title, with the words of the column that its line is about, or with none."""
    names = {words(column.name) for column in table.columns}
    lines = table.title.split("\n")
    mentions = []
    for line, next_line in zip(lines, [*lines[1:], ""], strict=True):
        units = [(match.start(), match["unit"]) for match in _MENTION.finditer(line) if _is_unit(match, next_line)]
        if not units:
            cents = re.finditer(r"(?i)(?:\bin |[(\[]|(?:unit|currency)\w*[ \t:=]+)([\w¢]+)", line)
            units = [(match.start(), match[1]) for match in cents if money.names_hundredths(match[1])]
        mentions += [(_subject(line[:start], names), unit) for start, unit in units]
    return mentions


def _is_unit(match: re.Match[str], next_line: str) -> bool:
    """Tell a statement such as `Values in kW` from a figure such as `25 kW` or `Total (kWh): 12`, and from a name."""
    before = match.string[: match.start()]
    after = match.string[match.end() :]
    below = next_line.split("\t")[before.count("\t") :][:1]
    if re.match(rf"[)\]]? *(?:[:=\t]\s*{_NUMBER}(?:\s|$)|{_NUMBER}\s*$)", after):
        return False
    # In a small table above the data, the figure stands under its heading.
    if "\t" in match.string and below and re.fullmatch(_NUMBER, below[0]):
        return False
    if match["marker"]:
        return len(match["unit"]) > 1 or not re.match(r" +[A-Z][a-z]", after)
    if re.search(r"\d\s*$", before):
        return False
    ends_cell = bool(_CELL_END.match(after))
    if len(match["unit"]) == 1:
        return ends_cell and bool(re.search(r"[\t=;] *$|(?i:unit)[^:]*: *$", before))
    return ends_cell or (bool(before.strip()) and not re.match(r" +[A-Z][a-z]", after))


def _subject(text: str, names: set[str]) -> str:
    """Return the column that a line is about, as in `P: PV power (W)` or `hourly_units.P: W`."""
    key = re.split(r"[:=\t]", text.lstrip("#\t "))[0]
    for part in (key, *reversed(key.split("."))):
        plain = " ".join(word for word in headers.terms(part).split() if word not in _FILLERS)
        for subject in (words(part), plain):
            if subject and subject in names:
                return subject
    return ""
