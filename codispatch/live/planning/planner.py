"""Plan and track a live site with the agents of a backtest. This runs in the planner's own process."""

import traceback
from collections.abc import Container
from contextlib import closing
from dataclasses import replace
from datetime import date, timedelta
from math import inf

import numpy as np

from codispatch.agents.aggregator import AggregatorAgent
from codispatch.agents.build import local_aggregator
from codispatch.live.planning.devices import ProcessImage
from codispatch.live.planning.feeder import FIRST_CAR, LiveFeeder, NoHistoryError, study_of
from codispatch.live.planning.history import SiteHistory
from codispatch.live.planning.messages import Advice, Snapshot
from codispatch.live.site import LiveSite
from codispatch.live.storage.database import Database, connect
from codispatch.live.storage.records import CommittedPlan, committed_kva, measured_peak_kw, plans_between
from codispatch.model.errors import InputError
from codispatch.model.rounds import Commitment, Round
from codispatch.model.schema.study import place
from codispatch.model.tariff import Publication
from codispatch.model.timeline import DAY_S, Timeline, local_month, local_time, midnight_s
from codispatch.studies.build.diagnostics import Diagnostics
from codispatch.studies.build.prepare import daily_rounds_of, replanning_of, run_timeline, updates_on_prices
from codispatch.studies.build.present import Present
from codispatch.studies.build.tariffs import read_tariff

_TOO_LITTLE_HISTORY = "There is too little history for a plan yet, so the cars share equally and batteries idle."


class LivePlanner:
    """Answers each snapshot with set-points, and makes the plans that are due.

    All that must outlast it is in the database. A new one takes up the commitment and schedules the devices anew.
    In the arguments, `commitment_kva` is the committed power by the start of each step.
    """

    def __init__(self, site: LiveSite) -> None:
        self._site = site
        self._history = SiteHistory(site)
        self._feeder: LiveFeeder | None = None
        self._aggregator: AggregatorAgent | None = None
        self._built_for: object = None  # the `_configuration` with which the aggregator was built
        self._image: ProcessImage
        self._step_start_s = -1
        self._reference_kva: complex | None = None  # of the present step
        self._peak_kw = 0.0  # of the present month
        self._periodic_replan_due = False
        self._scheduled_until_s = 0  # the end of the devices' schedules
        self._used_publications: set[Publication] = set()  # those whose prices the devices were scheduled for
        self._note = self._fault = ""

    def advise(self, snapshot: Snapshot) -> Advice:
        """Plan if a new step has begun and a plan is due. Then return the set-points for the present tick."""
        site = self._site
        now_s = snapshot.now_s
        step = Timeline(now_s // site.step_s * site.step_s, site.step_s, 1, site.study.timezone)
        if self._aggregator is None:
            self._image = ProcessImage(snapshot)
        self._image.snapshot = snapshot
        if step.start_s < self._step_start_s:  # The clock has jumped back, perhaps to before the schedules begin.
            self._scheduled_until_s = 0
        plans = []
        if step.start_s != self._step_start_s:
            with closing(connect(site.live.database)) as db:
                self._peak_kw = self._month_peak_kw(db, step)
                self._reference_kva = None
                plans = self._make_due_plans(db, step, now_s)
            self._step_start_s = step.start_s
        if now_s >= self._scheduled_until_s:
            return Advice(now_s, plans=plans, note=self._note, fault=self._fault)
        return replace(self._track(step.refined(site.tick_s), snapshot), plans=plans, fault=self._fault)

    def _make_due_plans(self, db: Database, step: Timeline, now_s: int) -> list[CommittedPlan]:
        """Make the plans that are due at this step. At a gate, a replan comes before the day's plan, as in a backtest.

        A plan that fails is tried again at the next step. The active plan is followed meanwhile.
        """
        commitment_kva = committed_kva(plans_between(db, step.start_s - step.step_s, now_s + 3 * DAY_S, step.step_s))
        study = study_of(self._site, local_time(now_s, step.zone).date() - timedelta(days=1), days=3)
        days = daily_rounds_of(study, run_timeline(study))
        committed_until_s = step.start_s
        while committed_until_s in commitment_kva:
            committed_until_s += step.step_s
        self._note = self._fault = ""
        committed_days = [day for day in days if day.committed.end_s <= committed_until_s]
        replans = self._replan_if_due(db, committed_days, step, now_s, commitment_kva)
        commitment_kva |= committed_kva(replans)
        for round_ in self._candidate_rounds(days, step, committed_until_s, now_s):
            if (plans := self._try_plan(db, round_, commitment_kva)) is not None:
                return replans + plans
        if not self._fault and (update := self._update_on_new_prices(committed_days, step, now_s)):
            self._try_plan(db, update, commitment_kva)
        return replans

    def _update_on_new_prices(self, committed_days: list[Round], step: Timeline, now_s: int) -> Round | None:
        """Return an update if the price files hold published prices for which the devices were not scheduled.

        The files are read at every step, since they may be renewed some time after the publication.
        """
        study = study_of(self._site, local_time(now_s, step.zone).date())
        if not updates_on_prices(study) or now_s >= self._scheduled_until_s:
            return None
        this_step = Round(now_s, step, step)
        publications = read_tariff(Diagnostics(study, Present(this_step)), step, this_step).publications(step)
        if all(each.time_s > step.start_s or each in self._used_publications for each in publications):
            return None
        round_ = replanning_of(study, committed_days, publications).at(step.start_s, "prices")
        return replace(round_, issued_s=now_s) if round_ else None

    def _replan_if_due(
        self, db: Database, committed_days: list[Round], step: Timeline, now_s: int, commitment_kva: dict[int, complex]
    ) -> list[CommittedPlan]:
        """Revise the committed days if `replan.every` has passed, or on an alert. After a restart, wait a step."""
        study = self._site.study
        since_midnight_s = step.start_s - midnight_s(local_time(now_s, step.zone).date(), step.zone)
        if study.replan and study.replan.every and since_midnight_s % study.replan.every.total_seconds() == 0:
            self._periodic_replan_due = True
        alert = self._aggregator is not None and self._aggregator.dump().alert
        replanning = replanning_of(study, committed_days)
        round_ = replanning.at(step.start_s, "period" if self._periodic_replan_due else "alert")
        if round_ is None:
            self._periodic_replan_due = False
        elif (self._periodic_replan_due or alert) and now_s < self._scheduled_until_s:
            plans = self._try_plan(db, replace(round_, issued_s=now_s), commitment_kva)
            if plans is not None:
                self._periodic_replan_due = False
                return plans
        return []

    def _candidate_rounds(self, days: list[Round], step: Timeline, committed_until_s: int, now_s: int) -> list[Round]:
        """Return the rounds to try in order, until one succeeds.

        The first is a day's plan whose gate has passed. The second, for devices without schedules, commits nothing.
        """
        lookahead_s = int(self._site.study.plan.lookahead.total_seconds())
        committed = _until(step, committed_until_s)
        no_steps = committed.window(committed.steps, 0)
        rounds = []
        if due := [day for day in days if committed_until_s < day.committed.end_s and now_s >= day.issued_s]:
            end_s = due[0].committed.end_s
            rounds.append(Round(now_s, _until(step, end_s + lookahead_s), _until(no_steps, end_s)))
        if committed.steps and now_s >= self._scheduled_until_s:
            rounds.append(Round(now_s, _until(step, committed_until_s + lookahead_s), no_steps, "update"))
        return rounds

    def _try_plan(self, db: Database, round_: Round, commitment_kva: dict[int, complex]) -> list[CommittedPlan] | None:
        """Plan a round and return what it commits. If that fails, keep the cause for the advice, and return None."""
        try:
            return self._plan(db, round_, commitment_kva)
        except NoHistoryError:
            self._note = _TOO_LITTLE_HISTORY
        except InputError as error:  # A backtest reports too little history as a fault of `start`.
            if faults := [fault for fault in error.faults if not fault.startswith(place(self._site.study, "start"))]:
                self._fault = f"No new plan could be made. {' '.join(faults)}"
            self._note = self._fault or _TOO_LITTLE_HISTORY
        except Exception as error:
            traceback.print_exc()
            self._note = self._fault = f"No new plan could be made. {type(error).__name__}: {error}"
        return None

    def _plan(self, db: Database, round_: Round, commitment_kva: dict[int, complex]) -> list[CommittedPlan]:
        """Plan a round with new agents, built from the latest history. They replace the old ones only on success."""
        now_s = round_.issued_s
        study = study_of(self._site, local_time(now_s, round_.horizon.zone).date())
        feeder = LiveFeeder(self._site, study, self._history, db, round_)
        previous = self._aggregator.dump() if self._aggregator else None
        aggregator = self._build_aggregator(feeder, inf)
        self._update_image(feeder, usable_batteries=self._image.snapshot.soc)
        starts_s = sorted(commitment_kva)
        powers_kva = np.array([commitment_kva[start_s] for start_s in starts_s], dtype=complex)
        state = replace(
            aggregator.dump(),
            commitment=Commitment(np.array(starts_s, dtype=np.int64), powers_kva),
            peaks_kw={local_month(now_s, round_.horizon.zone): self._peak_kw},
            planned_energy_kwh=previous.planned_energy_kwh if previous and round_.cause != "gate" else None,
        )
        if previous:
            state = replace(state, shards=(replace(state.shards[0], sent_pilots=previous.shards[0].sent_pilots),))
        aggregator.load(state)
        power_kva = aggregator.plan(round_).power_kva[round_.committed_steps]
        self._feeder = feeder
        self._aggregator = aggregator
        self._built_for = self._configuration(inf)
        self._scheduled_until_s = min(round_.committed.end_s, round_.horizon.end_s)
        self._used_publications |= {
            publication
            for publication in feeder.config.replanning.publications
            if publication.time_s <= now_s and publication.until_s <= round_.horizon.end_s
        }
        plan = CommittedPlan(
            issued_s=now_s,
            cause=round_.cause,
            start_s=round_.committed.start_s,
            step_s=round_.committed.step_s,
            power_kw=power_kva.real.tolist(),
            reactive_kvar=power_kva.imag.tolist(),
        )
        return [plan] if round_.committed.steps else []

    def _track(self, ticks: Timeline, snapshot: Snapshot) -> Advice:
        """Return the set-points for the present tick. The rest of the step makes up for the error measured so far."""
        assert self._feeder is not None
        assert self._aggregator is not None
        previous = self._aggregator
        if (configuration := self._configuration(snapshot.import_kw)) != self._built_for:
            self._aggregator = self._build_aggregator(self._feeder, snapshot.import_kw)
            self._built_for = configuration
        self._update_image(self._feeder, usable_batteries=snapshot.controllable)
        if self._aggregator is not previous:  # The new agents take over the plan, with their own devices.
            state = previous.dump()
            devices = self._aggregator.dump().shards[0].devices
            self._aggregator.load(replace(state, shards=(replace(state.shards[0], devices=devices),)))

        if self._reference_kva is None:
            self._reference_kva = self._aggregator.reference_kva(ticks)
        reference_kw = self._reference_kva.real
        tick = ticks.index(snapshot.now_s)
        ticks_left = ticks.window(tick, ticks.steps - tick)
        error_kws = (reference_kw - snapshot.step_mean_kw) * snapshot.step_measured_s
        # A tracker accepts a plan that exceeds a limit on purpose, but the plan does not know the grid operator's.
        target_kw = min(reference_kw + error_kws / (ticks_left.steps * ticks_left.step_s), snapshot.import_kw)
        set_points_kw = self._image.set_points_kw
        set_points_kw.clear()
        self._aggregator.steer(ticks_left, complex(target_kw, self._reference_kva.imag), self._peak_kw)
        cars_kw = {car.session.id: set_points_kw.get(FIRST_CAR + car.session.id, 0.0) for car in snapshot.cars}
        batteries_kw = {name: set_points_kw.get(unit, 0.0) for name, unit in self._feeder.battery_units.items()}
        return Advice(snapshot.now_s, float(reference_kw), cars_kw=cars_kw, batteries_kw=batteries_kw)

    def _configuration(self, import_kw: float) -> object:
        """Return what the agents have to be built anew for: the limit, and the cars apart from their meter values."""
        cars = self._image.snapshot.cars
        return import_kw, [replace(car, session=replace(car.session, energy_kwh=0, peak_kw=0)) for car in cars]

    def _build_aggregator(self, feeder: LiveFeeder, import_kw: float) -> AggregatorAgent:
        replanning = replanning_of(self._site.study, list(feeder.config.replanning.daily))
        config = replace(feeder.config, replanning=replanning)
        return local_aggregator(feeder.with_devices(self._image, import_kw), config)

    def _update_image(self, feeder: LiveFeeder, *, usable_batteries: Container[str]) -> None:
        """Write the snapshot's energies into the process image, and mark the other batteries as absent."""
        image = self._image
        image.energy_kwh = {unit: energy_kwh for unit, energy_kwh in image.energy_kwh.items() if unit < FIRST_CAR}
        image.energy_kwh |= {FIRST_CAR + car.session.id: car.session.energy_kwh for car in image.snapshot.cars}
        for name, unit in feeder.battery_units.items():
            entry = self._site.batteries[name]
            image.energy_kwh[unit] = entry.capacity_kwh * image.snapshot.soc.get(name, entry.initial_soc)
        image.absent = {unit for name, unit in feeder.battery_units.items() if name not in usable_batteries}

    def _month_peak_kw(self, db: Database, step: Timeline) -> float:
        """Return the month's peak import so far. `tariff.peak_so_far_kw` counts in the month of the site's `start`."""
        study = self._site.study
        if not study.tariff.demand_per_kw:
            return 0.0
        month = local_month(step.start_s, step.zone)
        stated_kw = study.tariff.peak_so_far_kw if month == (study.start.year, study.start.month) else 0.0
        return max(stated_kw, measured_peak_kw(db, midnight_s(date(*month, 1), step.zone), step.start_s, step.step_s))


def _until(first: Timeline, end_s: int) -> Timeline:
    """Return the steps from the start of a timeline up to `end_s`."""
    return first.window(0, first.index(end_s))
