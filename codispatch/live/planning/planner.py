"""Plan and track a live site with the agents of a backtest. This runs in the planner's own process."""

import traceback
from contextlib import closing
from dataclasses import replace
from datetime import date, timedelta
from math import inf

import numpy as np

from codispatch.agents.aggregator import AggregatorAgent
from codispatch.agents.build import local_aggregator
from codispatch.agents.state import FeederState
from codispatch.live.planning.devices import Board
from codispatch.live.planning.feeder import FIRST_CAR, LiveFeeder, NoHistoryError, study_of
from codispatch.live.planning.history import SiteHistory
from codispatch.live.planning.messages import Advice, Snapshot
from codispatch.live.site import LiveSite
from codispatch.live.storage.database import Database, connect
from codispatch.live.storage.records import CommittedPlan, committed_kva, measured_peak_kw, plans_between
from codispatch.model.errors import InputError
from codispatch.model.rounds import Commitment, Round
from codispatch.model.schema.study import place
from codispatch.model.timeline import DAY_S, Timeline, local_month, local_time, midnight_s
from codispatch.studies.build.prepare import daily_rounds_of, replanning_of, run_timeline

_LEARNING = "There is too little history for a plan yet, so the cars share equally and batteries idle."


class LivePlanner:
    """What must outlast it is in the database: a new one takes up the commitment, and schedules the devices anew."""

    def __init__(self, site: LiveSite) -> None:
        self._site, self._history = site, SiteHistory(site)
        self._feeder: LiveFeeder | None = None
        self._agents: tuple[object, AggregatorAgent] | None = None  # and what they were built for
        self._board: Board | None = None
        self._reference_kva: complex | None = None
        self._step_s, self._peak_kw, self._period_is_up = -1, 0.0, False
        self._scheduled_until_s, self._note, self._fault = 0, "", ""

    def advise(self, snapshot: Snapshot) -> Advice:
        site, now_s, plans = self._site, snapshot.now_s, list[CommittedPlan]()
        step = Timeline(now_s // site.step_s * site.step_s, site.step_s, 1, site.study.timezone)
        self._board = self._board or Board(snapshot)
        self._board.snapshot = snapshot
        if step.start_s < self._step_s:  # The clock has jumped back, perhaps to before the schedules begin.
            self._scheduled_until_s = 0
        if step.start_s != self._step_s:
            with closing(connect(site.live.database)) as db:
                self._peak_kw, self._reference_kva = self._month_peak_kw(db, step), None
                plans = self._plans_due(db, step, now_s)
            self._step_s = step.start_s
        if now_s >= self._scheduled_until_s:
            return Advice(now_s, plans=plans, note=self._note, fault=self._fault)
        return replace(self._track(step.refined(site.tick_s), snapshot), plans=plans, fault=self._fault)

    def _plans_due(self, db: Database, step: Timeline, now_s: int) -> list[CommittedPlan]:
        """At a gate, a revision comes before the day's plan, as in a backtest.

        A plan that fails is tried again at the next step. The one in force is followed meanwhile.
        """
        stored = plans_between(db, step.start_s - step.step_s, now_s + 3 * DAY_S, step.step_s)
        study = study_of(self._site, local_time(now_s, step.zone).date() - timedelta(days=1), days=3)
        days, standing = daily_rounds_of(study, run_timeline(study)), committed_kva(stored)
        end_s = next(own for own in range(step.start_s, now_s + 4 * DAY_S, step.step_s) if own not in standing)
        self._note = self._fault = ""
        revised = self._revised(db, [own for own in days if own.committed.end_s <= end_s], step, now_s, standing)
        for round_ in self._commitment(days, step, end_s, now_s):
            if (made := self._attempt(db, round_, standing | committed_kva(revised))) is not None:
                return revised + made
        return revised

    def _revised(
        self, db: Database, committed: list[Round], step: Timeline, now_s: int, standing: dict[int, complex]
    ) -> list[CommittedPlan]:
        """Make the replan of the committed days that is due, if any. After a restart, it waits for a step."""
        study, today_s = self._site.study, midnight_s(local_time(now_s, step.zone).date(), step.zone)
        if study.replan and study.replan.every:
            self._period_is_up |= (step.start_s - today_s) % study.replan.every.total_seconds() == 0
        alert = self._agents is not None and self._state().alert
        round_ = replanning_of(study, committed).at(step.start_s, "period" if self._period_is_up else "alert")
        self._period_is_up &= round_ is not None
        if round_ is None or not (self._period_is_up or alert) or now_s >= self._scheduled_until_s:
            return []
        made = self._attempt(db, replace(round_, issued_s=now_s), standing)
        self._period_is_up &= made is None
        return made or []

    def _attempt(self, db: Database, round_: Round, standing: dict[int, complex]) -> list[CommittedPlan] | None:
        """What it commits, or None if it fails."""
        try:
            return self._plan(db, round_, standing)
        except NoHistoryError:
            self._note = _LEARNING
        except InputError as error:  # A backtest's answer to too little history is to start later.
            if faults := [own for own in error.faults if not own.startswith(place(self._site.study, "start"))]:
                self._fault = f"No new plan could be made. {' '.join(faults)}"
            self._note = self._fault or _LEARNING
        except Exception as error:
            traceback.print_exc()
            self._note = self._fault = f"No new plan could be made. {type(error).__name__}: {error}"
        return None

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

    def _plan(self, db: Database, round_: Round, standing: dict[int, complex]) -> list[CommittedPlan]:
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
            commitment=commitment,
            peaks_kw={local_month(now_s, round_.horizon.zone): self._peak_kw},
            planned_energy_kwh=before.planned_energy_kwh if before and round_.cause != "gate" else None,
        )
        if before:
            state = replace(state, shards=(replace(state.shards[0], sent_pilots=before.shards[0].sent_pilots),))
        agents.load(state)
        power_kva = agents.plan(round_).power_kva[round_.committed_steps]
        self._feeder, self._agents = feeder, (key, agents)
        self._scheduled_until_s = min(round_.committed.end_s, round_.horizon.end_s)
        steps, powers = round_.committed, (power_kva.real.tolist(), power_kva.imag.tolist())
        return [CommittedPlan(now_s, round_.cause, steps.start_s, steps.step_s, *powers)] if steps.steps else []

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
        behind_kw = (reference_kva.real - snapshot.step_mean_kw) * snapshot.step_measured_s / (rest.steps * rest.step_s)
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
        usable = snapshot.controllable if steering else snapshot.soc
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
        measured_kw = measured_peak_kw(db, midnight_s(date(*month, 1), step.zone), step.start_s, step.step_s)
        return max(study.tariff.peak_so_far_kw * (month == study.start.timetuple()[:2]), measured_kw)


def _until(first: Timeline, end_s: int) -> Timeline:
    return first.window(0, first.index(end_s))
