"""Build simulated chargers from a charging log, with their wiring and what is expected of each car."""

from dataclasses import dataclass, replace

import numpy as np

from codispatch.agents.charger import Chargers
from codispatch.forecast.drivers import Expectations, expectations
from codispatch.model.arrays import BoolArray, FloatArray, IntArray, find
from codispatch.model.drivers import Pilots, StayOutcomes
from codispatch.model.errors import InputError
from codispatch.model.nesting import Nesting
from codispatch.model.ports import ALL_PHASES, NONE, PHASES
from codispatch.model.schema.base import suggestion
from codispatch.model.schema.devices import ChargersEntry
from codispatch.model.schema.forecasts import PerfectOptions
from codispatch.model.schema.study import Study
from codispatch.model.sessions import ChargingLog, Sessions
from codispatch.model.timeline import DAY_S, Timeline, local_text
from codispatch.studies.build.buses import Buses, StudyGrid
from codispatch.studies.build.diagnostics import Diagnostics
from codispatch.studies.build.limits import groups_by_phase
from codispatch.studies.build.series import charging_log

_MOST_ONE_PHASE_A = 33  # 32 A, and a little for a power that was rounded up.
_PROMPT_TICK_S = 300
_FEWEST_STAYS = 20  # A shorter log is a list of cases, and shows no rhythm.
_QUIET_DAYS = 7


@dataclass(frozen=True, eq=False)
class Cars:
    """The stays of one `chargers` entry. Each array has a value for each stay of the log."""

    entry: ChargersEntry
    log: ChargingLog
    expected: Expectations
    during: BoolArray  # whether the stay falls in the run, so that the results list it
    start_s: int  # earlier arrivals are history
    kw_per_a: FloatArray
    is_one_phase: BoolArray
    phase: IntArray  # ALL_PHASES until `wire_cars` has set it

    def take(self, rows: IntArray) -> "Cars":
        """Return some of the stays. What is expected of them still draws on the whole log."""
        is_uncertain, outcome_rows = find(self.expected.stay_outcomes.unit, rows)
        stay_outcomes = replace(self.expected.stay_outcomes.take(outcome_rows), unit=np.flatnonzero(is_uncertain))
        return replace(
            self,
            log=self.log.take(rows),
            expected=Expectations(self.expected.departure_s[rows], self.expected.energy_kwh[rows], stay_outcomes),
            during=self.during[rows],
            kw_per_a=self.kw_per_a[rows],
            is_one_phase=self.is_one_phase[rows],
            phase=self.phase[rows],
        )

    def groups(self, nesting: Nesting[str]) -> IntArray:
        """Return the innermost limited group of each stay's charger, or NONE."""
        names, charger = np.unique(self.log.charger, return_inverse=True)
        entry_group = nesting.innermost.get(self.entry.name, NONE)
        groups = [nesting.innermost.get((self.entry.name, name), entry_group) for name in names.tolist()]
        return np.array(groups, dtype=np.int64)[charger]

    def chargers(self, unit: IntArray, port: IntArray) -> Chargers:
        """Return the simulated chargers, given each stay's unit and port."""
        log = self.log
        expected = self.expected
        pilot = self.entry.pilot
        sessions = Sessions(
            *(unit, port, log.arrival_s, log.departure_s, log.energy_kwh, log.max_power_kw),
            *(expected.departure_s, expected.energy_kwh),
            max_discharge_kwh=np.full(len(log), self.entry.vehicle_to_grid_kwh, float),
            max_energy_kwh=np.nan_to_num(log.max_energy_kwh),
        )
        stay_outcomes = expected.stay_outcomes.take(self.during[expected.stay_outcomes.unit])
        pilots = Pilots.empty()
        if pilot:
            hold_s = np.full(len(log), pilot.hold.total_seconds())
            pilots = Pilots(unit, pilot.min_a * self.kw_per_a, pilot.step_a * self.kw_per_a, log.max_power_kw, hold_s)
        charger = np.unique(log.charger, return_inverse=True)[1]
        return Chargers(sessions, charger, self.start_s, replace(stay_outcomes, unit=unit[stay_outcomes.unit]), pilots)


def read_cars(diagnostics: Diagnostics, entry: ChargersEntry, run: Timeline, *, first_gate_s: int) -> Cars:
    """Read an entry's log, check it against the run, and estimate each car's departure and energy.

    With the perfect forecast, the estimates are the true values.
    """
    study = diagnostics.study
    present = diagnostics.present
    log = charging_log(diagnostics, entry)
    start_s = run.start_s
    foresight = isinstance(study.forecast, PerfectOptions)
    if unknown := [name for name in entry.wiring if name not in log.charger]:
        names = np.unique(log.charger).tolist()
        raise InputError(
            f"wiring names {unknown[0]!r}, which is no charger of this log. {suggestion(unknown[0], names)}"
        )
    if present:  # Cars that came before the horizon count too, and bring what they have taken.
        log, taken_kwh = present.log(log, entry.sessions.file.name)
        start_s = 0
    if foresight:
        expected = Expectations(log.departure_s, log.energy_kwh, StayOutcomes.empty())
    else:
        expected = expectations(log, study.timezone, study.drivers.risk, until_s=run.end_s)
    if present:
        log = replace(log, departure_s=present.departures_s(log, expected.departure_s))
        during = log.departure_s > run.start_s
        present.taken_kwh[entry.name] = taken_kwh[during]
    else:
        during = (log.arrival_s >= start_s) & (log.arrival_s < run.end_s)
        _require_coverage(entry, log, run)
        _note_log(diagnostics, entry, log, during, run, first_gate_s=None if foresight else first_gate_s)
    if entry.pilot and not present and (study.tick or study.step).total_seconds() > _PROMPT_TICK_S:
        diagnostics.assumptions.append(
            f"At {entry.name!r}, a pilot keeps its current for a whole tick, also if its car comes, goes or is full "
            "part-way. Under a limit, `tick: 5min` or less delivers more."
        )
    by_power = np.where(log.max_power_kw <= _most_one_phase_kw(study), 1, 3)
    phase_count = np.where(np.isnan(log.phases), entry.phases or by_power, log.phases)
    kw_per_a = phase_count * study.voltage_v / 1000
    return Cars(entry, log, expected, during, start_s, kw_per_a, phase_count == 1, np.full(len(log), ALL_PHASES))


def _most_one_phase_kw(study: Study) -> float:
    return _MOST_ONE_PHASE_A * study.voltage_v / 1000


def wire_cars(diagnostics: Diagnostics, cars: Cars, grid: StudyGrid, buses: Buses) -> Cars:
    """Put each one-phase car on its charger's phase, wherever the load flow or a limit tells the phases apart."""
    entry, log = cars.entry, cars.log
    is_three_phase = grid.is_three_phase(buses)[assign_chargers(log, len(buses))]
    by_phase = is_three_phase | bool(groups_by_phase(diagnostics.study))
    if (entry.pilot or by_phase.any()) and not entry.phases and np.isnan(log.phases).any():
        diagnostics.assumptions.append(
            f"At {entry.name!r}, cars of up to {_most_one_phase_kw(diagnostics.study):.1f} kW charge on one phase, and "
            "faster ones on three. The entry's `phases`, or a column of that name, says otherwise."
        )
    if (entry.phase or entry.wiring) and by_phase.any() and not cars.is_one_phase.any() and not diagnostics.present:
        diagnostics.warnings.append(
            f"The phase of {entry.name!r} has no effect, since all its cars charge on three phases. If they use one, "
            "set the entry's `phases: 1`, or correct the log's column of phases."
        )
    is_wired = cars.is_one_phase & by_phase
    stated = [entry.wiring.get(name, entry.phase) for name in log.charger.tolist()]
    phase = np.array([PHASES.index(name or "L1") for name in stated], dtype=np.int64)
    is_unstated = is_wired & np.array([name is None for name in stated], dtype=bool)
    is_spread = is_unstated & is_three_phase & (len(buses) > 1)
    rules = ["on L1"] if (is_unstated & ~is_spread).any() else []
    if is_spread.any():
        spread, follows_load = _spread_phases(log, grid.load_phases(buses))
        phase[is_spread] = spread[is_spread]
        rules[:0] = [
            *["on the phase of the one-phase load at their charger's bus"] * bool(follows_load[is_spread].any()),
            *["on L1, L2 and L3 in turn, charger by charger"] * bool((~follows_load[is_spread]).any()),
        ]
    if rules:
        diagnostics.assumptions.append(
            f"At {entry.name!r}, one-phase cars draw {', or else '.join(rules)}. `phase` and `wiring` say otherwise."
        )
    return replace(cars, phase=np.where(is_wired, phase, ALL_PHASES))


def _spread_phases(log: ChargingLog, load_phase: IntArray) -> tuple[IntArray, BoolArray]:
    """Return the phase of each stay's charger, and whether that is the `load_phase` of its place.

    The places without one take the phases in turn, in the order in which they get a charger. Each further charger at
    such a place takes the next phase. So no charger's phase depends on a later session.
    """
    order = _van_der_corput_order(len(load_phase))
    earlier_at_place, position = np.divmod(_turns(log), len(order))
    earlier_places = np.cumsum(load_phase[order] == ALL_PHASES) - 1
    of_load = load_phase[order[position]]
    follows_load = of_load != ALL_PHASES
    return np.where(follows_load, of_load, (earlier_places[position] + earlier_at_place) % 3), follows_load


def _require_coverage(entry: ChargersEntry, log: ChargingLog, run: Timeline) -> None:
    """Refuse a run that reaches so far beyond a busy log that the missing cars cannot be a quiet spell."""
    if len(log) < _FEWEST_STAYS:
        return
    first_s, last_s = log.arrival_s[[0, -1]]
    longest_quiet_s = max(_QUIET_DAYS * DAY_S, np.diff(log.arrival_s).max())
    if max(first_s - run.start_s, run.end_s - last_s) > longest_quiet_s:
        first, last = (local_text(int(time_s), run.zone) for time_s in (first_s, last_s))
        raise InputError(
            f"{entry.sessions.file.name} does not cover the run: its cars arrive from {first} to {last}. "
            "Change start or days, or complete the file."
        )


def _note_log(
    diagnostics: Diagnostics,
    entry: ChargersEntry,
    log: ChargingLog,
    during: BoolArray,
    run: Timeline,
    *,
    first_gate_s: int | None,
) -> None:
    """Note what the log lacks for this run. `first_gate_s` is None with foresight, which needs no history."""
    if not during.any():
        diagnostics.warnings.append(f"No car arrives at {entry.name!r} during the run.")
    elif first_gate_s is not None and not (log.arrival_s < first_gate_s).any():
        diagnostics.warnings.append(
            f"The log of {entry.name!r} has no history, so the first plans expect no cars there."
        )
    if early := int(((log.arrival_s < run.start_s) & (log.departure_s > run.start_s)).sum()):
        diagnostics.assumptions.append(
            f"{early} of the cars at {entry.name!r} arrived before the run and are left out."
        )
    if first_gate_s is not None and (blank := int(np.isnan(log.stated_departure_s + log.stated_kwh)[during].sum())):
        diagnostics.assumptions.append(
            f"{blank} of the drivers at {entry.name!r} stated no departure or no energy. "
            "Earlier stays give an estimate."
        )
    if (brief := during & (log.departure_s - log.arrival_s < run.step_s) & (log.energy_kwh > 0)).any():
        diagnostics.warnings.append(
            f"{brief.sum()} of the stays at {entry.name!r}, with {log.energy_kwh[brief].sum():,.2f} kWh, are shorter "
            "than a step. They charge for as long as they last, and what they miss counts as short."
        )


def assign_chargers(log: ChargingLog, places: int) -> IntArray:
    """Return the position of each stay's charger among `places` buses.

    Chargers are assigned in order of first arrival, and then of name, so that no charger's bus depends on a later
    session.
    """
    return _van_der_corput_order(places)[_turns(log) % places]


def _turns(log: ChargingLog) -> IntArray:
    """Return how many chargers come before each stay's, in order of first arrival and then of name."""
    _, first, charger = np.unique(log.charger, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(log.arrival_s[first], kind="stable"))[charger]


def _van_der_corput_order(places: int) -> IntArray:
    """Return each place once, in the order of van der Corput's sequence, whose every beginning is evenly spread.

    Equal strides would need the number of chargers, which is not known before the log's end.
    """
    shares = np.zeros(1)
    while len(shares) < places:
        shares = np.append(shares, shares + 0.5 / len(shares))
    place = (shares * places).astype(np.int64)
    return place[np.sort(np.unique(place, return_index=True)[1])]
