"""What is known of each charger and of its connectors."""

from dataclasses import dataclass, field
from math import inf
from typing import Literal, Protocol

from codispatch.live.safety.limit_ledger import Account
from codispatch.live.storage.sessions import Session
from codispatch.model.schema.live import Charger
from codispatch.model.timeline import HOUR_S

Answer = Literal["accepted", "refused", "unanswered"]

SAMPLE_INTERVAL_S = 15
"""That chargers are asked for."""
DRAWING_A = 1.0
_OLDEST_SAMPLE_S = 300
_SHORTEST_MEAN_S = 60
_FULL_AFTER_S = 120
_RETRY_FULL_S = 1800
_MARGIN_A = 2.0  # Above what a car takes of its own accord, so that it can show that it wants more.


class Link(Protocol):
    """A charger's open connection."""

    version: str
    ready: bool  # whether it has booted, or had the time to

    async def set_default(self, current_a: float) -> Answer: ...

    async def set_limit(self, session: Session, current_a: float, now_s: float, expires_s: float) -> Answer: ...

    async def ask_for_samples(self) -> None: ...


@dataclass(frozen=True)
class Sample:
    since_s: float  # before `time_s` if it is a mean
    time_s: float
    currents_a: tuple[float, ...]  # on the charger's own L1, L2 and L3
    power_kw: float
    exact: bool  # whether the currents were measured; else they are the power's, spread over the phases
    excessive: bool


@dataclass(eq=False)
class Station:
    spec: Charger
    outlets: list["Outlet"] = field(default_factory=list)
    link: Link | None = None
    model: str = ""
    offline_since_s: float = -inf
    default_due_s: float = -inf  # when to send the safe current next; infinite once it is accepted or on its way
    default_trouble: Answer | None = None
    stray_connector: int | None = None  # one that the charger has, and the site file has not


@dataclass(eq=False)
class Outlet:
    name: str
    station: Station
    connector: int
    first_phase: int
    min_a: float
    kw_per_a: float  # on one phase
    account: Account
    status: str = "Unknown"
    session: Session | None = None
    sample: Sample | None = None
    counted: tuple[float, float] | None = None  # a time, and the session's energy by then
    share_a: float = 0.0
    car_a: float = inf  # the most that the car wants, as far as it has shown
    idle_since_s: float = inf  # since when it has taken nothing of what it was offered
    tried_s: float = -inf  # when it was last offered anything

    def seat(self, session: Session | None, now_s: float) -> None:
        if (self.session and self.session.id) != (session and session.id):
            if self.session:
                self.account.close(now_s)
            self.sample, self.counted, self.car_a, self.idle_since_s = None, None, inf, inf
        self.session = session

    def measure(
        self, time_s: float, currents_a: tuple[float, ...] | None, power_kw: float | None, now_s: float
    ) -> None:
        """A sample that comes late is not judged, since the ledger has forgotten the limits of its time."""
        own_a = currents_a or self._spread_a(power_kw or 0.0)
        power_kw = sum(own_a) * self.kw_per_a if power_kw is None else power_kw
        excessive = now_s - time_s <= self.account.settle_s and self.account.passed_by(max(own_a), time_s)
        self.sample, self.counted = Sample(time_s, time_s, own_a, power_kw, bool(currents_a), excessive), None

    def count(self, time_s: float, energy_kwh: float) -> None:
        """Take the mean power from the energy, which is all that a charger reports unless it is asked for more."""
        if self.counted:
            since_s, before_kwh = self.counted
            if time_s - since_s < _SHORTEST_MEAN_S:
                return
            rated_kw = self.station.spec.max_a * self.phases * self.kw_per_a
            power_kw = min((energy_kwh - before_kwh) * HOUR_S / (time_s - since_s), rated_kw)
            self.sample = Sample(since_s, time_s, self._spread_a(power_kw), power_kw, exact=False, excessive=False)
        self.counted = time_s, energy_kwh

    def on_its_phases(self, current_a: float) -> tuple[float, ...]:
        return tuple(current_a * (phase < self.phases) for phase in range(3))

    def _spread_a(self, power_kw: float) -> tuple[float, ...]:
        return self.on_its_phases(power_kw / self.kw_per_a / self.phases)

    def set_status(self, status: str) -> None:
        if status != self.status and status in ("Charging", "SuspendedEV"):
            self.sample = self.counted = None  # They are from before the car started or stopped.
        self.status = status

    @property
    def phases(self) -> int:
        """On which the car charges."""
        return min((self.session and self.session.phases) or 3, self.station.spec.phases)

    def full(self, now_s: float) -> bool:
        return now_s - self.idle_since_s >= _FULL_AFTER_S

    def most_a(self) -> float:
        return min(self.station.spec.max_a, max(self.car_a + _MARGIN_A, self.min_a))

    def settled_sample(self, now_s: float) -> Sample | None:
        """The latest, if it is recent and the limit has not changed since, or is not heeded anyway."""
        account, sample = self.account, self.sample
        if sample and sample.excessive and now_s - sample.time_s <= _OLDEST_SAMPLE_S:
            return sample
        expired_s = account.granted.expires_s if account.granted and account.granted.expires_s <= now_s else -inf
        settled = sample and sample.since_s >= max(account.changed_s, expired_s) + account.settle_s
        return sample if sample and settled and now_s - sample.time_s <= _OLDEST_SAMPLE_S else None

    def observe(self, now_s: float) -> None:
        """Learn whether the car wants less than it is offered."""
        offered_a, sample = self.account.limit_a(now_s), self.settled_sample(now_s)
        if offered_a >= self.min_a and self.station.link:
            self.tried_s = now_s
            taken_a = max(sample.currents_a) if sample and sample.exact else 0.0
            if DRAWING_A <= taken_a < offered_a - DRAWING_A:
                self.car_a = taken_a
            elif taken_a > self.car_a + DRAWING_A / 2:
                self.car_a = inf
            idle = max(sample.currents_a) < DRAWING_A if sample else self.status == "SuspendedEV"
            if idle or sample or self.status == "Charging":
                self.idle_since_s = min(self.idle_since_s, now_s) if idle else inf
        elif now_s - self.tried_s > _RETRY_FULL_S or not self.full(now_s):
            self.idle_since_s = inf

    def draw(self, now_s: float, *, lagging: bool = False) -> tuple[list[float], float]:
        """The best guess of its current on each of the site's phases, and of its power.

        With `lagging`, a car that has been lowered is taken not to have followed yet.
        """
        if self.session is None:
            return [0.0] * 3, 0.0
        if sample := self.settled_sample(now_s):
            own, power_kw = sample.currents_a, sample.power_kw
        else:
            idle = self.status == "SuspendedEV" or self.full(now_s)
            limit_a = self.account.possible_a(now_s) if lagging else self.account.limit_a(now_s)
            own = self.on_its_phases(0.0 if idle else min(limit_a, self.car_a))
            power_kw = sum(own) * self.kw_per_a
        return [own[(phase - self.first_phase) % 3] for phase in range(3)], power_kw

    def accounted_draw(self, now_s: float, *, lagging: bool) -> tuple[list[float], float]:
        """Its draw, up to what the safety loop counts for it. The rest has to count as other load."""
        currents_a, power_kw = self.draw(now_s, lagging=lagging)
        most_a = max(self.account.possible_a(now_s), self.excess_a(now_s))
        return [min(own, most_a) for own in currents_a], min(power_kw, most_a * self.phases * self.kw_per_a)

    def excess_a(self, now_s: float) -> float:
        """What it draws, if that was clearly more than it might. Otherwise 0."""
        return max(sample.currents_a) if (sample := self.settled_sample(now_s)) and sample.excessive else 0.0
