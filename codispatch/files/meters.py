"""Read a wide file, which has a column for each meter, and the table that says where each meter belongs."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import product

from codispatch.files.findings import MOST_SHOWN, Caution, Findings, listed
from codispatch.files.series import SeriesRead, check_pv, series_in
from codispatch.files.table import headers
from codispatch.files.table.cells import Table, tidy_name, words
from codispatch.files.table.opening import open_table
from codispatch.files.time.moments import untimed_columns
from codispatch.files.values.channels import number_columns
from codispatch.model.errors import InputError
from codispatch.model.schema.inputs import PowerFile, TableFile
from codispatch.model.schema.profiles import WILDCARD, LookupFile, WideFile
from codispatch.model.series import Series

_ACTIVE_UNITS = {"var": "W", "kvar": "kW", "mvar": "MW", "varh": "Wh", "kvarh": "kWh", "mvarh": "MWh"}
"""For each unit of reactive power or energy, the unit of active power or energy that is converted alike."""
_TRAILING_UNIT = re.compile(r"(?i)(?:[ _,/-]+(?:in )?| ?[\[(] ?)(?:[km] ?)?(?:w|var) ?h?(?: ?[)\]])?$")
_NO_UNIT = re.compile(r"(?i)(?:[ -](?:w|var)|\b\d+ [km]wh?)$")
"""Ends of a meter's own name that only look like a unit, as in `Block 3 W` and `Wallbox 11 kW`."""


@dataclass(frozen=True, eq=False)
class Meter:
    """The columns of one meter: those that are summed, and those that are subtracted from them."""

    columns: list[str] = field(default_factory=list)
    exports: list[str] = field(default_factory=list)
    unit_texts: dict[str, str] = field(default_factory=dict)  # by column, the part of its name that may state a unit


@dataclass(frozen=True, eq=False)
class WideTable:
    """An opened file, from which many series are read."""

    spec: TableFile
    table: Table
    findings: Findings

    @classmethod
    def open(cls, spec: TableFile) -> "WideTable":
        """Open the file. Raise `InputError` if it holds no table with rows."""
        table, findings = open_table(spec)
        findings.raise_faults()
        if not len(table.lines):
            raise findings.error("has a header but no rows. Export it again with its data.")
        return cls(spec, table, findings)

    def holds(self, spec: TableFile) -> bool:
        """Tell whether some settings read this table, and not another sheet or other rows of its file."""
        return all(getattr(spec, key) == getattr(self.spec, key) for key in ("file", "sheet", "where"))

    def value_columns(self, *, numbers_only: bool = False) -> list[str]:
        """Return the names of the columns that hold no stamps, and by which no rows are chosen."""
        settings = (*(getattr(self.spec, "time_column", None) or ()), *self.spec.where)
        taken = {column for name in settings for column in self.table.named(name)}
        columns = number_columns(self.table) if numbers_only else untimed_columns(self.table)
        return [column.name for column in columns if column not in taken]

    def meters(self, known: Collection[str], among: Sequence[str]) -> dict[str, Meter]:
        """Find the columns of the `known` meters `among` some columns. A meter without any is left out."""
        assert isinstance(self.spec, WideFile)
        found: dict[tuple[str, str], str] = {}
        meters: dict[str, Meter] = defaultdict(Meter)
        for column, name, pattern, unit_text in self._matches(known, among):
            if (other := found.setdefault((name, pattern), column)) != column:
                raise self._error(f"the columns {listed([other, column])} both mean {name!r}. Remove one.")
            is_export = pattern in (self.spec.export_column or ())
            (meters[name].exports if is_export else meters[name].columns).append(column)
            meters[name].unit_texts[column] = unit_text
        if lone := [meter.exports[0] for meter in meters.values() if not meter.columns]:
            raise self._error(f"{listed(lone, 5)}: there is no column to subtract this export from. Check `column`.")
        return dict(meters)

    def reactive_columns(self, known: Collection[str]) -> list[str]:
        """Return the columns whose name has a unit of reactive power beside that of one of the `known` meters."""
        named = [column for column in self.value_columns() if reactive_units(column) and column not in known]
        return [column for column, *_, unit_text in self._matches(known, named) if reactive_units(unit_text)]

    def _matches(self, known: Collection[str], among: Sequence[str]) -> Iterator[tuple[str, str, str, str]]:
        """Yield each column that names a meter, with that meter, its pattern, and the text that may state a unit."""
        by_words = defaultdict(list)
        for name in known:
            by_words[plain_words(name)].append(name)
        for column in among:
            for pattern, text, unit_text in self._readings(column):
                names = [text] if text in known else by_words.get(plain_words(text), [])
                if len(names) > 1:
                    raise self._error(f"column {column!r} may mean {listed(names)}. Spell it as one of them.")
                if names:
                    yield column, names[0], pattern, unit_text
                    break

    def is_chosen(self, column: str) -> bool:
        """Tell whether a column's name fits the study's `column` or `export_column`, whichever meter it names."""
        return any(self._readings(column))

    def _readings(self, column: str) -> Iterator[tuple[str, str, str]]:
        """Yield each pattern that a column fits, with the text at its wildcard, and the text that may state a unit.

        The whole name comes first. Then come the name without its unit, and the other names that a header of several
        rows gives the column. A meter's name states no unit, as in `MW Motors` or `m3`, unless it ends with one.
        """
        assert isinstance(self.spec, WideFile)
        patterns = [*(self.spec.export_column or ()), *(self.spec.column or (WILDCARD,))]
        for name in (column, *self.table.aliases.get(column, ())):
            for pattern, text in product(patterns, (name, _TRAILING_UNIT.sub("", name))):
                if match := re.fullmatch("(.+)".join(map(re.escape, pattern.split(WILDCARD))), text, re.IGNORECASE):
                    meter = match[1].strip()
                    unit = None if _NO_UNIT.search(meter) else _TRAILING_UNIT.search(meter)
                    rest = f"{name[: match.start(1)]} {unit[0] if unit else ''} {name[match.end(1) :]}"
                    yield pattern, meter, column.replace(name, rest, 1)

    def read_meters(
        self, meters: Mapping[str, Meter], zone: str, *, reactive: bool = False, solar: bool = False
    ) -> tuple[dict[str, Series], list[str]]:
        """Return each meter's mean power in kW or kvar, and the notes on them all. `zone` is the study's."""
        assert isinstance(self.spec, WideFile)
        specs = {}
        for name, meter in meters.items():
            keys = {key: getattr(self.spec, key) for key in self.spec.model_fields_set & PowerFile.model_fields.keys()}
            keys |= {"column": tuple(meter.columns), "export_column": tuple(meter.exports) or None}
            if reactive:  # With a stated `scale`, a column may be in a unit other than `unit`.
                keys |= {"unit": self._unit_for_reactive(meter), "scale": self.spec.scale}
            specs[name] = PowerFile.model_construct(**keys)
        unit_texts = {column: text for meter in meters.values() for column, text in meter.unit_texts.items()}
        return replace(self, table=replace(self.table, without_meter=unit_texts)).read(specs, zone, solar=solar)

    def read(
        self, specs: Mapping[str, PowerFile], zone: str, *, solar: bool = False
    ) -> tuple[dict[str, Series], list[str]]:
        """Read some series with all the checks of a single one. Raise `InputError` with the faults of them all."""
        series = {}
        notes: dict[str, Sequence[str]] = {}
        faults: dict[str, Sequence[str]] = {}
        for name, spec in specs.items():
            try:
                read = self._read_one(spec, zone, solar=solar)
                series[name], notes[name] = read.series, read.findings.notes
            except InputError as error:
                faults[name] = error.faults
        if faults:
            raise InputError(*summarised(faults, len(specs)))
        return series, summarised(notes, len(specs))

    def _read_one(self, spec: PowerFile, zone: str, *, solar: bool) -> SeriesRead:
        findings = self.findings.empty_copy()
        findings.merge(self.findings)
        read = series_in(self.table, findings, spec, zone)
        if solar:
            check_pv(read, spec, zone, surely_pv=False)
        return read

    def _unit_for_reactive(self, meter: Meter) -> str:
        """Return the unit of active power or energy that converts a meter's reactive columns to kvar."""
        assert isinstance(self.spec, WideFile)
        columns = [*meter.columns, *meter.exports]
        setting = (self.spec.unit or "").lower()
        texts = meter.unit_texts.values()
        units = {unit for text in texts for unit in reactive_units(text)} | ({setting} & _ACTIVE_UNITS.keys())
        if any(headers.units_in(headers.without_rating(text)) for text in texts):
            raise self._error(f"column {columns[0]!r} holds active power. Check `reactive.column`.")
        if not units:
            raise self._error(f"column {columns[0]!r} has no unit. Set `reactive.unit`, for example to kvar or kvarh.")
        if len(units) > 1:
            said = " and ".join(sorted(units))
            raise self._error(f"{listed(columns)} cannot be in both {said}. Check `reactive.unit` and the names.")
        return _ACTIVE_UNITS[units.pop()]

    def _error(self, text: str) -> InputError:
        return self.findings.empty_copy().error(text)


def reactive_units(column: str) -> set[str]:
    """Return the units of reactive power or energy in a column's name, in lower case."""
    return _ACTIVE_UNITS.keys() & headers.terms(column).split()


def plain_words(name: str) -> str:
    """Return a name without its case, its punctuation and the ways in which Unicode can write one letter."""
    return words(unicodedata.normalize("NFKC", name)) or name


def summarised(by_meter: Mapping[str, Sequence[str]], meters: int) -> list[str]:
    """Merge the messages about some of a file's meters, so that hundreds of them give a few lines.

    A message that holds for all is given once. Any other names its meters. Of those that differ only in their numbers
    and names, the first few are given, and the meters of the rest.
    """
    meters_of = defaultdict(list)
    for meter, messages in by_meter.items():
        for message in messages:
            meters_of[message].append(meter)
    alike = defaultdict(list)
    for message in meters_of:
        alike[re.sub(r"^.*?: |'[^']*'|[-+]?\d[\d.,:]*", "", message)].append(message)
    summary = []
    for messages in alike.values():
        for number, message in enumerate(messages[:MOST_SHOWN], start=1):
            text = message
            if len(names := meters_of[message]) < meters and not (len(names) == 1 and f"column '{names[0]}" in message):
                text += f" This concerns {counted(names)}."
            if number == MOST_SHOWN and (rest := [name for other in messages[number:] for name in meters_of[other]]):
                text += f" The like holds for {counted(list(dict.fromkeys(rest)))}."
            summary.append(Caution(text) if isinstance(message, Caution) else text)
    return summary


def counted(names: Sequence[str], most: int = 8) -> str:
    """Return the first names in quotes, and the number of the others."""
    return listed(list(names[:most])) + (f" and {len(names) - most:,} more" if len(names) > most else "")


def _identifier(cell: str, table: Table) -> str:
    """Return a meter's or a row's name. A whole number that was stored as a float gets its digits back."""
    is_float = table.point_is_decimal and re.fullmatch(r"\d(?:\.\d+)?e\+1[0-4]", cell) and float(cell).is_integer()
    return str(int(float(cell))) if is_float else tidy_name(cell)


def read_lookup(spec: LookupFile, table_name: str) -> tuple[dict[str, str], list[str]]:
    """Return the network's row of each meter, as the file writes both, and notes. A meter without a row is left out."""
    element = spec.element or table_name
    table, findings = open_table(spec, (spec.meter, element))
    columns = []
    for name, key, content in ((spec.meter, "meter", "meters"), (element, "element", "the network's rows")):
        with findings.collecting_faults():
            columns.append(table.column(name, findings, f"Name its column of {content} in `lookup.{key}`."))
    findings.raise_faults()
    meters, rows = columns
    rows.fault(findings, meters.blank & ~rows.blank, "has no meter. Fill it in, or delete the line.")
    row_of_meter: dict[str, str] = {}
    for position in (~meters.blank & ~rows.blank).nonzero()[0].tolist():
        meter, row = (_identifier(column.cells[position].as_py(), table) for column in columns)
        if row_of_meter.setdefault(meter, row) != row:
            raise findings.error(
                f"the meter {meter!r} belongs to both {row_of_meter[meter]!r} and {row!r}, and would count twice. "
                "Keep one line.",
                table.lines[position : position + 1],
            )
    if not row_of_meter:
        findings.fault(f"no line has both a {meters.name!r} and a {rows.name!r}. Fill them in.")
    findings.raise_faults()
    return row_of_meter, findings.notes
