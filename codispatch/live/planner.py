"""Plan and track a live site with the agents of a backtest. This runs in the planner's own process."""

import traceback
from contextlib import closing
from dataclasses import replace
from datetime import date
from math import inf

import numpy as np

from codispatch.agents.aggregator import AggregatorAgent
from codispatch.agents.building import local_aggregator
from codispatch.agents.records import FeederState
from codispatch.live.advice import Advice, Snapshot
from codispatch.live.devices import Board
from codispatch.live.feeder import FIRST_CAR, LiveFeeder, NoHistoryError, study_of
from codispatch.live.history import History
from codispatch.live.records import METER, Committed, last_word_kva, means_kw, plans_between
from codispatch.live.site import Site
from codispatch.live.store import Database, connect
from codispatch.model.errors import InputError
from codispatch.model.rounds import Commitment, Round
from codispatch.model.schema.study import place
from codispatch.model.timeline import DAY_S, Timeline, local_month, local_time, midnight_s
from codispatch.studies.prepare import daily_rounds_of, replanning_of, run_timeline

_LEARNING = "There is too little history for a plan yet, so the cars share equally and batteries idle."


class Planner:
    """What must outlast it is in the database: a new one takes up the commitment, and schedules the devices anew."""

    def __init__(self, site: Site) -> None:
        self._site, self._history = site, History(site)
        self._feeder: LiveFeeder | None = None
        self._agents: tuple[object, AggregatorAgent] | None = None  # and what they were built for
        self._board: Board | None = None
        self._reference_kva: complex | None = None
        self._step_s, self._peak_kw = -1, 0.0
        self._scheduled_until_s, self._note, self._fault = 0, "", ""

    def advise(self, snapshot: Snapshot) -> Advice:
        site, now_s, plans = self._site, snapshot.now_s, list[Committed]()
        step = Timeline(now_s // site.step_s * site.step_s, site.step_s, 1, site.study.timezone)
        self._board = self._board or Board(snapshot)
        self._board.snapshot = snapshot
        if step.start_s != self._step_s:
            with closing(connect(site.live.database)) as db:
                self._peak_kw, self._reference_kva = self._month_peak_kw(db, step), None
                plans = self._plans_due(db, step, now_s)
            self._step_s = step.start_s
        if now_s >= self._scheduled_until_s:
            return Advice(now_s, plans=plans, note=self._note, fault=self._fault)
        return replace(self._track(step.refined(site.tick_s), snapshot), plans=plans, fault=self._fault)

    def _plans_due(self, db: Database, step: Timeline, now_s: int) -> list[Committed]:
        """At a gate, a revision comes before the day's plan, as in a backtest."""
        stored = plans_between(db, step.start_s - step.step_s, now_s + 3 * DAY_S, step.step_s)
        made: list[Committed] = []
        study = study_of(self._site, local_time(now_s, step.zone).date())
        days = daily_rounds_of(study, run_timeline(study))
        self._note = self._fault = ""
        for rounds in (self._revision, self._commitment):
            standing = last_word_kva([*stored, *made])
            end_s = next(own for own in range(step.start_s, now_s + 4 * DAY_S, step.step_s) if own not in standing)
            if plan := self._first_to_succeed(db, rounds(days, step, end_s, now_s), standing):
                made.append(plan)
        return made

    def _first_to_succeed(self, db: Database, rounds: list[Round], standing: dict[int, complex]) -> Committed | None:
        """A plan that fails is tried again at the next step. The one in force is followed meanwhile."""
        site = self._site
        for round_ in rounds:
            try:
                return self._plan(db, round_, standing)
            except NoHistoryError:
                self._note = _LEARNING
            except InputError as error:  # A backtest's answer to too little history is to start later.
                if faults := [own for own in error.faults if not own.startswith(place(site.study, "start"))]:
                    self._fault = f"No new plan could be made. {' '.join(faults)}"
                self._note = self._fault or _LEARNING
            except Exception as error:
                traceback.print_exc()
                self._note = self._fault = f"No new plan could be made. {type(error).__name__}: {error}"
        return None

    def _revision(self, days: list[Round], step: Timeline, end_s: int, now_s: int) -> list[Round]:
        """The replan that is due, if any. `end_s` is where the commitment ends."""
        study = self._site.study
        every_s = int(study.replan.every.total_seconds()) if study.replan and study.replan.every else 0
        periodic = every_s and (step.start_s - days[0].committed.start_s) % every_s == 0
        if now_s >= self._scheduled_until_s or not (periodic or self._state().alert):
            return []
        round_ = replanning_of(study, days).at(step.start_s, "period" if periodic else "alert")
        return [replace(round_, issued_s=now_s)] if round_ and round_.committed.end_s <= end_s else []

    def _commitment(self, days: list[Round], step: Timeline, end_s: int, now_s: int) -> list[Round]:
        """The day's plan that is due, if any; then a round that only schedules the devices, if they need it."""
        rest = _until(step, end_s)
        update = Round(now_s, _until(step, end_s + self._ahead_s), rest.window(rest.steps, 0), "update")
        needed = [update] if rest.steps and now_s >= self._scheduled_until_s else []
        for day in days:
            if end_s < day.committed.end_s and now_s >= day.issued_s:
                horizon = _until(step, day.committed.end_s + self._ahead_s)
                return [Round(now_s, horizon, _until(update.committed, day.committed.end_s)), *needed]
        return needed

    @property
    def _ahead_s(self) -> int:
        return int(self._site.study.plan.lookahead.total_seconds())

    def _plan(self, db: Database, round_: Round, standing: dict[int, complex]) -> Committed | None:
        site, now_s = self._site, round_.issued_s
        study = study_of(site, local_time(now_s, round_.horizon.zone).date())
        feeder = LiveFeeder(site, study, self._history, db, round_)
        before, (key, agents) = self._agents and self._state(), self._built(feeder, inf, steering=False)
        starts_s = sorted(standing)
        commitment = Commitment(
            np.array(starts_s, dtype=np.int64), np.array([standing[own] for own in starts_s], complex)
        )
        state = replace(
            agents.dump(),
            standing=commitment,
            peaks_kw={local_month(now_s, round_.horizon.zone): self._peak_kw},
            in_force=before.in_force if before and round_.cause != "gate" else None,
        )
        if before:
            state = replace(state, shards=(replace(state.shards[0], sent=before.shards[0].sent),))
        agents.load(state)
        power_kva = agents.plan(round_).power_kva[round_.committed_steps]
        self._feeder, self._agents = feeder, (key, agents)
        self._scheduled_until_s = min(round_.committed.end_s, round_.horizon.end_s)
        if not round_.committed.steps:
            return None
        steps = round_.committed
        return Committed(
            now_s, round_.cause, steps.start_s, steps.step_s, power_kva.real.tolist(), power_kva.imag.tolist()
        )

    def _track(self, ticks: Timeline, snapshot: Snapshot) -> Advice:
        """The rest of the step makes up for what the meter has seen of it so far."""
        assert self._feeder is not None
        assert self._board is not None
        before, (key, agents) = self._agents, self._built(self._feeder, snapshot.import_kw, steering=True)
        if before and agents is not before[1]:
            state, fresh = self._state(), agents.dump().shards[0]
            agents.load(replace(state, shards=(replace(state.shards[0], devices=fresh.devices),)))
        self._agents, self._board.wishes_kw = (key, agents), {}
        if self._reference_kva is None:
            self._reference_kva = agents.reference_kva(ticks)
        reference_kva, index = self._reference_kva, ticks.index(snapshot.now_s)
        rest = ticks.window(index, ticks.steps - index)
        behind_kw = (reference_kva.real - snapshot.step_kw) * snapshot.step_measured_s / (rest.steps * rest.step_s)
        # A tracker lets a plan pass a limit on purpose. But the plan has not heard of the grid operator's.
        target_kw = min(reference_kva.real + behind_kw, snapshot.import_kw)
        agents.steer(rest, complex(target_kw, reference_kva.imag), self._peak_kw)
        wishes_kw = self._board.wishes_kw
        cars_kw = {car.session.id: wishes_kw.get(FIRST_CAR + car.session.id, 0.0) for car in snapshot.cars}
        batteries_kw = {name: wishes_kw.get(unit, 0.0) for name, unit in self._feeder.battery_units.items()}
        return Advice(snapshot.now_s, float(reference_kva.real), cars_kw, batteries_kw)

    def _built(self, feeder: LiveFeeder, import_kw: float, *, steering: bool) -> tuple[object, AggregatorAgent]:
        """Brings the board up to date. Agents are made anew when the cars or the limit have changed."""
        board, site = self._board, self._site
        assert board is not None
        snapshot = board.snapshot
        cars = [replace(car, session=replace(car.session, energy_kwh=0, peak_kw=0)) for car in snapshot.cars]
        key, agents = (feeder, import_kw, cars), self._agents
        if agents is None or agents[0] != key:
            control = replace(
                feeder.control, replanning=replanning_of(site.study, list(feeder.control.replanning.daily))
            )
            agents = key, local_aggregator(feeder.with_devices(board, import_kw), control)
        board.energy_kwh = {unit: own for unit, own in board.energy_kwh.items() if unit < FIRST_CAR}
        board.energy_kwh |= {FIRST_CAR + car.session.id: car.session.energy_kwh for car in snapshot.cars}
        for name, unit in feeder.battery_units.items():
            entry = site.batteries[name]
            board.energy_kwh[unit] = entry.capacity_kwh * snapshot.soc.get(name, entry.initial_soc)
        usable = snapshot.steered if steering else snapshot.soc
        board.absent = {unit for name, unit in feeder.battery_units.items() if name not in usable}
        return agents

    def _state(self) -> FeederState:
        assert self._agents is not None
        return self._agents[1].dump()

    def _month_peak_kw(self, db: Database, step: Timeline) -> float:
        """The tariff's `peak_so_far_kw` counts in the month of the site file's `start`."""
        study, month = self._site.study, local_month(step.start_s, step.zone)
        if not study.tariff.demand_per_kw:
            return 0.0
        measured = means_kw(db, METER, midnight_s(date(*month, 1), step.zone), step.start_s, step.step_s)
        return max([study.tariff.peak_so_far_kw * (month == study.start.timetuple()[:2]), *measured.values()])


def _until(first: Timeline, end_s: int) -> Timeline:
    return first.window(0, first.index(end_s))
