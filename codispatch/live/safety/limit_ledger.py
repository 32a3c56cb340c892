"""What a connector or a battery may be drawing, from all that it has been told and has answered."""

from dataclasses import dataclass, field
from math import inf


@dataclass(eq=False)
class Claim:
    """A current that may flow until some time."""

    current_a: float
    expires_s: float  # as the device was told
    until_s: float
    unanswered: bool = False  # It may yet be applied, even after a later one.


@dataclass(eq=False)
class Account:
    """A limit is a lease: it replaces the one before, and expires into the default."""

    default_a: float
    settle_s: float  # for a device to follow a change, and for its clock's error
    claims: list[Claim] = field(default_factory=list)
    granted: Claim | None = None  # the last that was accepted
    pending: Claim | None = None
    sent_a: float = 0.0
    sent_s: float = -inf
    changed_s: float = -inf
    trouble: str | None = None  # "refused" or "unanswered", until a limit is accepted

    def reserved_a(self, now_s: float) -> float:
        """The most that can flow from now on, if nothing more is sent."""
        return max(self.default_a, self._claimed_a(now_s))

    def possible_a(self, now_s: float) -> float:
        """The most that can flow now, in the session that is known."""
        leased = self.granted and now_s < self.granted.expires_s and now_s >= self.changed_s + self.settle_s
        return self._claimed_a(now_s) if leased else self.reserved_a(now_s)

    def limit_a(self, now_s: float) -> float:
        """What is believed to be in force."""
        return self.granted.current_a if self.granted and now_s < self.granted.expires_s else self.default_a

    def passed_by(self, current_a: float, now_s: float) -> bool:
        """Whether a current is above what can flow by more than a device's own tolerance."""
        return current_a > 1.1 * self.possible_a(now_s) + 1

    def inherit(self, current_a: float, expires_s: float) -> None:
        """A lease that may be out, from an earlier run or from before the clock jumped."""
        self.claims.append(Claim(current_a, expires_s, expires_s + self.settle_s))

    def jumped(self, from_s: float, now_s: float, validity_s: float) -> None:
        """Devices go by their own clocks, so what was out may last its whole validity, or be about to expire."""
        self.inherit(self.reserved_a(from_s), now_s + validity_s)
        self.sent_s, self.changed_s = min(self.sent_s, now_s), min(self.changed_s, now_s)
        for claim in filter(None, (self.granted, self.pending)):  # After a jump back, they are due for renewal.
            claim.expires_s = min(claim.expires_s, now_s + validity_s / 2)

    def lower_default(self, current_a: float, now_s: float) -> None:
        if current_a < self.default_a:
            self.inherit(self.default_a, now_s)
            self.default_a, self.changed_s = current_a, now_s

    def send(self, current_a: float, now_s: float, expires_s: float) -> Claim:
        self.pending, self.sent_a, self.sent_s = (
            Claim(current_a, expires_s, expires_s + self.settle_s),
            current_a,
            now_s,
        )
        self.claims = [*(claim for claim in self.claims if claim.until_s > now_s), self.pending]
        return self.pending

    def accept(self, claim: Claim, now_s: float) -> None:
        if claim is not self.pending:
            return
        if claim.current_a != self.limit_a(now_s):
            self.changed_s = now_s
        self._wind_down(now_s)
        self.granted, self.pending, self.trouble = claim, None, None

    def refuse(self, claim: Claim, now_s: float) -> None:
        """A device that refuses is not trusted to let its old limit expire, either."""
        if claim is not self.pending:
            return
        self.claims.remove(claim)
        for old in self.claims:
            if old.until_s > now_s and not old.unanswered:
                old.until_s = inf
        self.pending, self.trouble = None, "refused"

    def give_up(self, claim: Claim) -> None:
        """No answer came, so either limit may be in force."""
        if claim is self.pending:
            claim.unanswered, self.pending, self.trouble = True, None, "unanswered"

    def close(self, now_s: float) -> None:
        """The session is over, and its leases with it."""
        self.granted = self.pending = self.trouble = None
        self._wind_down(now_s)

    def _claimed_a(self, now_s: float) -> float:
        return max((claim.current_a for claim in self.claims if claim.until_s > now_s), default=0.0)

    def _wind_down(self, now_s: float) -> None:
        for claim in self.claims:
            if claim is not self.pending and not claim.unanswered:
                claim.until_s = min(claim.until_s, now_s + self.settle_s)
