"""Find the columns of a charging log by their usual names, or by the study's mapping."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from difflib import get_close_matches
from typing import TypeVar

from codispatch.files.findings import Findings, listed
from codispatch.files.table import headers
from codispatch.files.table.cells import Column, Table, words
from codispatch.files.table.headers import says
from codispatch.files.table.numbers import AMOUNT
from codispatch.files.time.moments import DURATION, Moment, has_clock, moments, named_moment, untimed_columns
from codispatch.model.schema.base import suggestion
from codispatch.model.schema.inputs import SessionColumns

Candidate = TypeVar("Candidate", Column, Moment)
Rule = Callable[[str], bool]

TIMES = ("arrival", "departure", "stated_departure")
ARRIVES = r"arriv\w*|plug(?:ged)? ?in|connect(?:ed|ion)?|ankunft|eingesteckt|aankomst|arrivée|(?:time|check) ?in$"
_LEAVES = r"depart\w*|(?:plug(?:ged)?|time|check) ?out|unplug\w*|disconnect\w*|abfahrt|a(?:us|b)gesteckt|vertrek|départ"
_STATED = r"stated|estimated?|expected|planned|request\w*|desired|declared|target|wanted|needed|geplante?|wunsch\w*"
_CHARGING = r"charg(?:e|ing)|done|lade\w*"
_ENERGY = r"[km]?wh|\w*energ[iy]\w*|énergie|consum\w*|usage|\w*verbrauch|verbruik|lademenge|geladen\w*|volume"
_NOT_TAKEN = (
    rf"{_STATED}|max\w*|min\w*|capacity|kapazität|meter|\w*stand|start|begin|stop|end|soc|per|rate|tariff?|fee|\w*cost\w*"
    r"|\w*kosten|ghg|co2|savings|solar|green|pv|grid|provider|source|discharged?|cumulative|lifetime|available|[km]?w"
)
_METER = r"meter\w*|\w*z(?:ä|ae)hler\w*|reading|value"
_SOC = r"soc|state of charge|ladestand|ladezustand"
STATION = (
    r"charger\w*|evse\w*|charge ?(?:point|box)\w*|charging (?:point|station|pole)|cp ?id|cp|station\w*|wallbox"
    r"|space id|lade(?:punkt|station|säule)\w*|laad(?:paal|punt)\w*|loadpoint|borne|pole"
)
_CONNECTOR = r"conn?ect(?:o|eu)r\w*|connettore|port|socket|outlet|plug (?:id|no|number)|anschluss|stecker"
_NO_NAME = r"type|typ|model|power|[km]?wh?|status|state|address|city|vendor|make|time|duration|count|owner|cost"


def _rule(*needed: str, but: str = "") -> Rule:
    """Return a rule that a name meets if it says all the `needed` patterns, and does not say `but`."""
    return lambda name: all(says(name, pattern) for pattern in needed) and not (but and says(name, but))


def _names_energy(name: str) -> bool:
    return says(name, _ENERGY) and not headers.marks_money(name)


def _names_actual_start(name: str) -> bool:
    return headers.marks_start(name) and not says(name, _STATED)


def _names_actual_end(name: str) -> bool:
    return headers.marks_end(name) and not says(name, _STATED)


# For each column, rules from the surest to the least sure. The first that some names meet decides.
_RULES: dict[str, Sequence[Rule]] = {
    "stated_departure": [lambda name: says(name, _STATED) and (says(name, _LEAVES) or headers.marks_end(name))],
    "departure": [
        _rule(_LEAVES, but=_STATED),
        lambda name: _names_actual_end(name) and not says(name, _CHARGING),
        _names_actual_end,
    ],
    "arrival": [
        lambda name: says(name, ARRIVES) and not says(name, _STATED) and not headers.marks_end(name),
        lambda name: _names_actual_start(name) and not says(name, _CHARGING),
        _names_actual_start,
        _rule("created"),
    ],
    "stated_kwh": [lambda name: _names_energy(name) and says(name, _STATED) and not says(name, "max")],
    "max_energy_kwh": [_rule("max(?:imum)? energy")],
    "capacity_kwh": [_rule("battery (?:capacity|size)|capacity [km]?wh|(?:batterie|akku)kapazität")],
    "arrival_soc": [_rule(_SOC, r"arrival|start|begin|initial")],
    "target_soc": [_rule(_SOC, _STATED)],
    "energy_kwh": [
        lambda name: _names_energy(name) and says(name, "delivered|charged|total") and not says(name, _NOT_TAKEN),
        lambda name: _names_energy(name) and not says(name, _NOT_TAKEN),
    ],
    "max_power_kw": [
        _rule(r"max(?:imum|imale)?|peak|rated|nominal", r"power|kw|\w*leistung|vermogen", but=r"[km]?wh|req\w*"),
        _rule("p ?max"),
    ],
    "phases": [_rule("phases|phasen")],
    "claimed": [_rule("claimed")],
    "duration": [
        _rule(r"(?:connect\w*|plug\w*(?: in)?|park\w*|total|session) (?:time|duration)|stay|dwell|standzeit"),
        _rule(DURATION, but=f"{_CHARGING}|idle"),
        _rule(rf"{DURATION}|charg\w* time|ladezeit", but="idle"),
    ],
    "meter_start": [lambda name: says(name, _METER) and headers.marks_start(name)],
    "meter_stop": [lambda name: says(name, _METER) and headers.marks_end(name)],
}
_STANDS_IN = {"duration": "departure", "meter_start": "energy_kwh", "meter_stop": "energy_kwh"}


@dataclass
class LogColumns:
    """The columns of a charging log by their role: the times, the parts of the charger's name, and the others."""

    times: dict[str, Moment] = field(default_factory=dict)
    others: dict[str, Column] = field(default_factory=dict)
    charger: list[Column] = field(default_factory=list)

    def __contains__(self, role: str) -> bool:
        return role in self.times or role in self.others

    def names(self) -> dict[str, list[str]]:
        """Return the headers that are read for each role."""
        by_role = {role: moment.sources for role, moment in self.times.items()}
        by_role |= {role: (column,) for role, column in self.others.items()} | {"charger": tuple(self.charger)}
        return {
            role: [column.name for column in by_role[role]] for role in SessionColumns.model_fields if by_role.get(role)
        }

    def has(self, column: Column) -> bool:
        """Tell whether the column has a role already."""
        timed = any(column in moment.sources for moment in self.times.values())
        return timed or column in self.others.values() or column in self.charger


def find_columns(table: Table, mapping: SessionColumns, findings: Findings) -> LogColumns:
    """Give each role its column. Faults are raised at once, since nothing else can be said of a log without them."""
    log_columns = LogColumns()
    given = mapping.model_dump(exclude_none=True)
    for role in SessionColumns.model_fields:
        named_as_role = table.named(role) and role not in (*_STANDS_IN, "driver")
        if names := given.get(role, (role,) if named_as_role else ()):
            with findings.collecting_faults():
                _assign_named(role, names, table, log_columns, findings)
    assigned = {*log_columns.names(), *given}
    for role, rules in _RULES.items():
        if role not in assigned and _STANDS_IN.get(role, role) not in log_columns:
            with findings.collecting_faults():
                _assign_by_rules(role, rules, table, log_columns, findings)
    if "charger" not in given:
        log_columns.charger = _charger_columns(table, log_columns)
    findings.raise_faults()
    _require_roles(table, log_columns, given, findings)
    findings.columns = names = log_columns.names()
    unusual = {
        role: taken for role, taken in names.items() if role not in given and list(map(words, taken)) != [words(role)]
    }
    if unusual:
        pairs = "; ".join(f"{role} from {listed(taken)}" for role, taken in unusual.items())
        findings.note(f"takes {pairs}. Set `columns` if that is wrong.", columns=unusual)
    unread = [column.name.lower() for column in table.columns if not log_columns.has(column)]
    for role in ("stated_departure", "stated_kwh", "max_energy_kwh", "max_power_kw", "phases", "charger"):
        if role not in names and role not in given and (near := get_close_matches(role, unread, n=1, cutoff=0.8)):
            findings.note(f"column {near[0]!r} is not read. Name it under `columns` if it means {role!r}.")
    return log_columns


def _assign_named(role: str, names: Sequence[str], table: Table, log_columns: LogColumns, findings: Findings) -> None:
    """Give a role the columns that are named for it."""
    cure = f"Check `columns.{role}`."
    if role in TIMES:
        log_columns.times[role] = named_moment(table, names, findings, cure)
    elif role == "charger":
        log_columns.charger = [table.column(name, findings, cure) for name in names]
    elif len(names) > 1:
        raise findings.error(f"`columns.{role}` takes one name, not {listed(list(names))}.")
    else:
        log_columns.others[role] = table.column(names[0], findings, cure)


def _assign_by_rules(
    role: str, rules: Sequence[Rule], table: Table, log_columns: LogColumns, findings: Findings
) -> None:
    """Give a role the unassigned column whose name meets its rules, if there is one."""
    if role in TIMES:
        free = [moment for moment in _possible_times(table) if moment not in log_columns.times.values()]
        if moment := _best(role, rules, free, findings):
            log_columns.times[role] = moment
        return
    columns = [column for column in untimed_columns(table) if not log_columns.has(column)]
    if role not in ("claimed", "duration"):
        columns = [column for column in columns if not column.sample or column.mostly(AMOUNT.match)]
    if column := _best(role, rules, columns, findings):
        log_columns.others[role] = column


def _possible_times(table: Table) -> list[Moment]:
    """Return the table's moments and its blank columns, which may be meant for stamps too."""
    blank = table.cached("blank", lambda: [Moment(column) for column in table.columns if not column.sample])
    return moments(table) + blank


def _best(role: str, rules: Sequence[Rule], candidates: list[Candidate], findings: Findings) -> Candidate | None:
    """Return the candidate that meets the surest rule. Of several, one with values wins, and then one in UTC."""
    for rule in rules:
        fitting = [candidate for candidate in candidates if rule(candidate.name)]
        if len(fitting) > 1:
            fitting = [candidate for candidate in fitting if _is_full(candidate)] or fitting
            fitting = [candidate for candidate in fitting if headers.marks_utc(candidate.name)] or fitting
        if len(fitting) > 1:
            names = listed([candidate.name for candidate in fitting])
            raise findings.error(f"the columns {names} may each be the {role}. Choose one with `columns.{role}`.")
        if fitting:
            return fitting[0]
    return None


def _is_full(candidate: Column | Moment) -> bool:
    """Tell whether a column has values, or a moment has a time of day."""
    return (
        bool(candidate.sample) if isinstance(candidate, Column) else bool(candidate.clock) or has_clock(candidate.date)
    )


def _charger_columns(table: Table, log_columns: LogColumns) -> list[Column]:
    """Return the columns of the station and its connector. Of several for either, take the fullest and most varied."""
    chosen = list(log_columns.charger)
    for pattern in (_CONNECTOR,) if chosen else (STATION, _CONNECTOR):
        named = [column for column in table.columns if says(column.name, pattern) and not says(column.name, _NO_NAME)]
        free = [column for column in named if not log_columns.has(column) and column not in chosen and column.sample]
        if free:
            chosen.append(max(free, key=lambda column: (-column.blank.sum(), len(column.distinct[0]))))
    return chosen


def _require_roles(
    table: Table, log_columns: LogColumns, given: dict[str, tuple[str, ...]], findings: Findings
) -> None:
    """Stop if the arrival, the departure or the energy cannot be had. Drop an incomplete state of charge."""
    free = [moment for moment in moments(table) if moment not in log_columns.times.values()]
    if "arrival" not in log_columns and "arrival" not in given and len(free) == 1 and not says(free[0].name, _STATED):
        log_columns.times["arrival"] = free[0]
    for role in ("arrival", "departure", "energy_kwh"):
        stand_ins = [other for other, replaced in _STANDS_IN.items() if replaced == role]
        if role not in log_columns and not (stand_ins and all(other in log_columns for other in stand_ins)):
            nearest = suggestion(role, [column.name for column in table.columns if column.name])
            findings.fault(f"no column is named as the {role}. {nearest} Name it in `columns.{role}`.")
    findings.raise_faults()
    soc_roles = ("capacity_kwh", "arrival_soc", "target_soc")
    if lacking := [role for role in soc_roles if role not in log_columns]:
        if "target_soc" in log_columns:
            findings.note(f"the state of charge is not used without {' and '.join(lacking)}. Check `columns`.")
        log_columns.others = {role: column for role, column in log_columns.others.items() if role not in soc_roles}
