"""The state of a connector, with estimates of what its car draws and can use."""

from collections.abc import Callable
from dataclasses import dataclass
from math import inf
from typing import NamedTuple

from codispatch.live.backend.limits import backend_limit_a
from codispatch.live.chargers.stations import ChargingStation
from codispatch.live.safety.limit_ledger import LimitLedger
from codispatch.live.storage.sessions import Session
from codispatch.model.timeline import HOUR_S

IDLE_BELOW_A = 1.0
"""A smaller current counts as none, and so does a smaller difference between two currents."""
_MAX_SAMPLE_AGE_S = 300
_MIN_AVERAGING_S = 60
_FULL_AFTER_IDLE_S = 120
_RETRY_FULL_S = 1800
_SINGLE_PHASE_AFTER_S = 60  # Some cars start on one phase, and go on to three.
_SESSION_OVERDUE_S = 10  # Some chargers report that a car charges before they report its start.
_CHARGING_STATUSES = ("Charging", "SuspendedEV", "SuspendedEVSE")
_MARGIN_A = 2.0  # A car is offered this much more than it takes, so that it can show that it wants more.


@dataclass(frozen=True)
class Sample:
    """A connector's measured currents and power."""

    since_s: float  # before `time_s` if the sample is a mean
    time_s: float
    currents_a: tuple[float, ...]  # on the charger's own L1, L2 and L3
    power_kw: float
    exact: bool = False  # whether the currents were measured, rather than derived from the power
    excessive: bool = False  # whether the current was clearly above what the ledger allowed


class Draw(NamedTuple):
    """A car's current on each of the site's phases, and its power."""

    currents_a: list[float]
    power_kw: float


@dataclass(eq=False)
class Connector:
    """The state of one connector of a charger, and of the car at it."""

    name: str
    station: ChargingStation
    number: int  # from 1
    site_phases: tuple[int, ...]  # the site's phases at the charger's L1, L2 and L3
    min_a: float
    kw_per_a: float  # on one phase
    ledger: LimitLedger
    status: str = "Unknown"  # in OCPP's words
    session: Session | None = None
    plug: int = 1  # of an EVSE that has several in OCPP 2.0.1: the one that was last in use
    on_session_end: Callable[[], None] = lambda: None
    sample: Sample | None = None
    energy_reading: tuple[float, float] | None = None  # a time, and the session's energy in kWh by then
    share_a: float = 0.0
    car_max_a: float = inf  # the most that the car takes, as far as it has shown
    idle_since_s: float = inf  # since when it has taken nothing of what it was offered
    offered_s: float = -inf  # when it was last offered current
    held_back_since_s: float = inf  # since when the charger has withheld the current that it was allowed to offer
    unmeasured_since_s: float = inf  # since when its power has not been known
    sessionless_since_s: float = inf  # since when its status has shown a car, without a session
    report_asked_s: float = -inf  # when the charger was last asked for that session
    single_phase_since_s: float = inf  # since when the car has been seen to draw on one phase
    single_phase_until_s: float = -inf  # until when its current is known to flow on the charger's L1 alone
    needs_single_phase_watts: bool = False  # whether the charger has put a limit in watts onto the car's one phase
    is_limit_verified: bool = False  # whether the composite schedule has been compared with its limit
    outranking_a: float = 0.0  # that schedule, if it was above the limit
    sample_gap_s: float = 0.0  # the time between its last two samples
    excessive_samples: int = 0  # how many in a row
    started_s: float = -inf  # when we heard of the session
    first_soc: tuple[float, float] | None = None  # the car's first state of charge, and the session's kWh by then
    relayed_sample_s: float = -inf  # the time of the last periodic sample that a backend was passed

    @property
    def is_in_use(self) -> bool:
        """Whether the status shows a car. In OCPP 2.0.1, that need not have a session."""
        return self.status == "Occupied" or self.status in _CHARGING_STATUSES

    @property
    def is_vacant(self) -> bool:
        """Whether neither a session nor the status shows a car."""
        return self.session is None and not self.is_in_use

    @property
    def output_kw_per_a(self) -> float:
        """The power that the charger gives a car for each ampere that it draws on all of its phases."""
        spec = self.station.spec
        return spec.phases * self.kw_per_a * spec.output_share

    @property
    def phases(self) -> int:
        """The number of phases on which the car charges, which is the charger's until the car has shown fewer."""
        return min((self.session and self.session.phases) or 3, self.station.spec.phases)

    def set_session(self, session: Session | None, now_s: float) -> None:
        """Update the session. If it is another one, or None, forget what was known of the car before."""
        if (self.session and self.session.id) != (session and session.id):
            if self.session:
                self.ledger.end_session(now_s)
                self.on_session_end()
            self.sample = self.energy_reading = None
            self.car_max_a = self.idle_since_s = self.held_back_since_s = inf
            self.unmeasured_since_s = self.sessionless_since_s = inf
            self.single_phase_since_s, self.started_s = inf, now_s
            self.first_soc, self.outranking_a, self.excessive_samples = None, 0.0, 0
            self.relayed_sample_s = -inf
            self.needs_single_phase_watts = self.is_limit_verified = False
        self.session = session

    def set_status(self, status: str) -> None:
        """Update the status. When the car starts or stops drawing, its earlier readings are dropped."""
        if status != self.status and status in ("Charging", "SuspendedEV"):
            self.sample = self.energy_reading = None
        self.status = status

    def lacks_session(self, now_s: float) -> bool:
        """Return whether its status has shown a car for a while, and no session is known."""
        return now_s - self.sessionless_since_s >= _SESSION_OVERDUE_S

    def max_a(self, now_s: float) -> float:
        """Return the highest current for the session: the rating, or less if a profile of the backend says so."""
        station = self.station
        if not station.record.backend_profiles or not self.session:
            return station.spec.max_a
        limit_a = backend_limit_a(
            station.record.backend_profiles,
            self.session,
            now_s,
            watts_per_a=1000 * self.output_kw_per_a,
            phases=None if station.spec.is_dc else station.spec.phases,
            sessions_at_charger=sum(other.session is not None for other in station.connectors),
        )
        return min(station.spec.max_a, limit_a)

    def update_timers(self, now_s: float) -> None:
        """Update the timers of the conditions that count only after a delay, such as a missing session."""

        def since_s(before_s: float, holds: bool) -> float:
            return min(before_s, now_s) if holds and self.station.link else inf

        is_offered = self.session is not None and self.ledger.limit_a(now_s) >= self.min_a
        self.held_back_since_s = since_s(self.held_back_since_s, is_offered and self.status == "SuspendedEVSE")
        self.unmeasured_since_s = since_s(self.unmeasured_since_s, self.measured_kw(now_s) is None)
        self.sessionless_since_s = since_s(self.sessionless_since_s, self.is_in_use and not self.session)
        has_one_phase = self.session is not None and self.phases == 1
        self.single_phase_since_s = min(self.single_phase_since_s, now_s) if has_one_phase else inf
        if now_s - self.single_phase_since_s >= _SINGLE_PHASE_AFTER_S:
            self.single_phase_until_s = now_s + self.ledger.settle_s
        elif self.session:
            self.single_phase_until_s = -inf

    def record_sample(
        self, time_s: float, currents_a: tuple[float, ...] | None, power_kw: float | None, now_s: float
    ) -> None:
        """Record measured currents, power or both, and derive the one that is missing.

        A sample that arrives late never counts as excessive, since the ledger has forgotten the limits of its time.
        """
        if self.station.spec.is_dc:  # The power is that of its output, and it draws evenly on three phases.
            power_kw = (power_kw or 0.0) / self.station.spec.efficiency
            currents_a = self._currents_of_a(power_kw)
        exact = bool(currents_a)
        currents_a = currents_a or self._currents_of_a(power_kw or 0.0)
        power_kw = sum(currents_a) * self.kw_per_a if power_kw is None else power_kw
        excessive = now_s - time_s <= self.ledger.settle_s and self.ledger.is_exceeded_by(max(currents_a), time_s)
        self.sample_gap_s = abs(time_s - self.sample.time_s) if self.sample else self.sample_gap_s
        self.sample = Sample(time_s, time_s, currents_a, power_kw, exact=exact, excessive=excessive)
        self.excessive_samples = self.excessive_samples + 1 if excessive else 0
        self.energy_reading = None

    def record_energy(self, time_s: float, energy_kwh: float) -> None:
        """Derive a sample of the mean power from the energy, which is all that a charger reports by default."""
        if self.energy_reading:
            since_s, before_kwh = self.energy_reading
            if time_s - since_s < _MIN_AVERAGING_S:
                return
            rated_kw = self.station.spec.max_a * self.phases * self.kw_per_a
            efficiency = self.station.spec.output_share
            power_kw = min((energy_kwh - before_kwh) * HOUR_S / (time_s - since_s) / efficiency, rated_kw)
            self.sample_gap_s = time_s - since_s
            self.sample = Sample(since_s, time_s, self._currents_of_a(power_kw), power_kw=power_kw)
        self.energy_reading = time_s, energy_kwh

    def phase_currents_a(self, current_a: float) -> tuple[float, ...]:
        """Return the currents on the charger's L1, L2 and L3 if the car draws `current_a` on each of its phases."""
        return tuple(current_a if phase < self.phases else 0.0 for phase in range(3))

    def _currents_of_a(self, power_kw: float) -> tuple[float, ...]:
        return self.phase_currents_a(power_kw / self.kw_per_a / self.phases)

    def is_full(self, now_s: float) -> bool:
        """Return whether the car counts as full, because it has not taken the offered current for two minutes."""
        return now_s - self.idle_since_s >= _FULL_AFTER_IDLE_S

    def useful_a(self) -> float:
        """Return the highest limit that is worth offering: a little more than the car takes, within the rating."""
        return min(self.station.spec.max_a, max(self.car_max_a + _MARGIN_A, self.min_a))

    def _recent_sample(self, now_s: float) -> Sample | None:
        return self.sample if self.sample and now_s - self.sample.time_s <= _MAX_SAMPLE_AGE_S else None

    def _on_site_phases(self, currents_a: tuple[float, ...]) -> list[float]:
        """Reorder the currents on the charger's L1, L2 and L3 by the site's phases."""
        return [currents_a[self.site_phases.index(phase)] for phase in range(3)]

    def valid_sample(self, now_s: float) -> Sample | None:
        """Return the latest sample if it is recent, and was taken under the present limit or is excessive anyway."""
        if (sample := self._recent_sample(now_s)) is None:
            return None
        lease = self.ledger.accepted
        expired_s = lease.expires_s if lease and lease.expires_s <= now_s else -inf
        steady_s = max(self.ledger.changed_s, expired_s) + self.ledger.settle_s
        return sample if sample.excessive or sample.since_s >= steady_s else None

    def learn_demand(self, now_s: float) -> None:
        """Learn from the latest sample whether the car takes less than it is offered, or nothing.

        A full car that has been offered nothing for half an hour is tried again.
        """
        offered_a = self.ledger.limit_a(now_s)
        if offered_a >= self.min_a and self.station.link:
            self.offered_s = now_s
            sample = self.valid_sample(now_s)
            taken_a = max(sample.currents_a) if sample and sample.exact else 0.0
            if IDLE_BELOW_A <= taken_a < offered_a - IDLE_BELOW_A:
                self.car_max_a = taken_a
            elif taken_a > self.car_max_a + IDLE_BELOW_A / 2:
                self.car_max_a = inf
            idle = max(sample.currents_a) < IDLE_BELOW_A if sample else self.status == "SuspendedEV"
            if idle or sample or self.status == "Charging":
                self.idle_since_s = min(self.idle_since_s, now_s) if idle else inf
        elif now_s - self.offered_s > _RETRY_FULL_S or not self.is_full(now_s):
            self.idle_since_s = inf

    def estimated_draw(self, now_s: float, *, lagging: bool = False) -> Draw:
        """Return what the car draws, from a valid sample or else from its limit.

        With `lagging`, a car whose limit has just been lowered is assumed not to have followed yet.
        """
        if self.session is None:
            return Draw([0.0] * 3, 0.0)
        if sample := self.valid_sample(now_s):
            currents_a, power_kw = sample.currents_a, sample.power_kw
        else:
            idle = self.status == "SuspendedEV" or self.is_full(now_s)
            limit_a = self.ledger.possible_a(now_s) if lagging else self.ledger.limit_a(now_s)
            currents_a = self.phase_currents_a(0.0 if idle else min(limit_a, self.car_max_a))
            power_kw = sum(currents_a) * self.kw_per_a
        return Draw(self._on_site_phases(currents_a), power_kw)

    def measured_kw(self, now_s: float) -> float | None:
        """Return the car's power by its last sample, or 0 if it cannot be drawing, or None if neither is known."""
        if self.session is None or self.ledger.possible_a(now_s) == 0 == self.excess_a(now_s):
            return 0.0
        if self.station.link is None:
            return None
        if sample := self._recent_sample(now_s):
            return sample.power_kw
        return 0.0 if self.status == "SuspendedEV" else None

    def is_draw_known(self, now_s: float) -> bool:
        """Return whether `estimated_draw` can be relied on. After a change of the limit, that needs measured phases."""
        if (measured_kw := self.measured_kw(now_s)) is None:
            return False
        is_current = self.valid_sample(now_s) is not None or (self.sample is not None and self.sample.exact)
        return is_current or measured_kw == 0 == self.estimated_draw(now_s).power_kw

    def accounted_draw(self, now_s: float, *, lagging: bool) -> Draw:
        """Return the estimated draw, capped at what the safety loop counts for the car. The rest is other load.

        A power that was measured without currents may all be on the charger's L1.
        """
        currents_a, power_kw = self.estimated_draw(now_s, lagging=lagging)
        if (sample := self.valid_sample(now_s)) and not sample.exact:
            currents_a[self.site_phases[0]] = sum(currents_a)
        cap_a = max(self.ledger.possible_a(now_s), self.excess_a(now_s))
        cap_kw = cap_a * self.phases * self.kw_per_a
        return Draw([min(current_a, cap_a) for current_a in currents_a], min(power_kw, cap_kw))

    def unobserved_s(self, now_s: float) -> float:
        """Return for how long the car may have paused unseen: since its last sample, or between the last two."""
        if self.sample and not self._recent_sample(now_s):
            return 0.0
        age_s = now_s - self.sample.time_s if self.sample else 0.0
        return min(max(age_s, self.sample_gap_s), _MAX_SAMPLE_AGE_S)

    def proven_draw(self, now_s: float) -> Draw:
        """Return the part of the accounted draw that the last sample bears out."""
        currents_a, power_kw = self.accounted_draw(now_s, lagging=False)
        if self.valid_sample(now_s):
            return Draw(currents_a, power_kw)
        if not (sample := self._recent_sample(now_s)):
            return Draw([0.0] * 3, 0.0)
        sampled_a = self._on_site_phases(sample.currents_a)
        return Draw(list(map(min, currents_a, sampled_a)), min(power_kw, sample.power_kw))

    def excess_a(self, now_s: float) -> float:
        """Return the car's whole measured current if that was clearly above its limit, and otherwise 0."""
        return max(sample.currents_a) if (sample := self.valid_sample(now_s)) and sample.excessive else 0.0
