"""Track the current that a connector or a battery may be drawing, from the limits sent to it and its answers.

Every limit is a lease: it replaces the one before, and expires into the device's default current. A limit stays
reserved until the device has certainly stopped following it.
"""

from dataclasses import dataclass, field, replace
from math import inf


def is_clearly_above(current_a: float, limit_a: float) -> bool:
    """Return whether a current is above a limit by more than a tolerance of 10 % plus 1 A."""
    return current_a > 1.1 * limit_a + 1


@dataclass(eq=False)
class Lease:
    """A current limit that was sent to a device."""

    current_a: float
    expires_s: float  # as the device was told
    reserved_until_s: float  # the latest time at which this current can still flow
    unanswered: bool = False  # The device may yet apply it, even after a later lease.


@dataclass(eq=False)
class LimitLedger:
    """The leases of one connector or battery."""

    default_a: float  # the limit without a lease
    settle_s: float  # the time for a device to follow a change, including its clock's error
    min_reserved_a: float = 0.0  # kept free, so that the default can be raised to this at any time
    leases: list[Lease] = field(default_factory=list)
    accepted: Lease | None = None  # the last that was accepted
    pending: Lease | None = None  # sent, and awaiting its answer
    sent_a: float = 0.0
    sent_s: float = -inf
    changed_s: float = -inf  # when the active limit last changed
    failure: str | None = None  # "refused" or "unanswered", until a limit is accepted
    needs_renewal: bool = False  # whether the accepted lease may not hold as it was meant

    @property
    def reserved_default_a(self) -> float:
        """The current that is reserved without any lease."""
        return max(self.default_a, self.min_reserved_a)

    def reserved_a(self, now_s: float) -> float:
        """Return the highest current that can flow from now on, if nothing more is sent."""
        return max(self.reserved_default_a, self.leased_a(now_s))

    def possible_a(self, now_s: float) -> float:
        """Return the highest current that can flow right now, in the session that is known."""
        on_lease = self.accepted and now_s < self.accepted.expires_s and now_s >= self.changed_s + self.settle_s
        return max(self.leased_a(now_s), 0.0 if on_lease else self.default_a)

    def limit_a(self, now_s: float) -> float:
        """Return the limit that is believed to be active: the accepted lease until it expires, then the default."""
        return self.accepted.current_a if self.accepted and now_s < self.accepted.expires_s else self.default_a

    def is_exceeded_by(self, current_a: float, now_s: float) -> bool:
        """Return whether a measured current is clearly above `possible_a`."""
        return is_clearly_above(current_a, self.possible_a(now_s))

    def assume_lease(self, current_a: float, expires_s: float) -> None:
        """Reserve a current that the device may have been allowed, such as by an earlier run of the server."""
        self.leases.append(Lease(current_a, expires_s, expires_s + self.settle_s))

    def resume(self, leases: list[Lease], accepted: Lease | None, *, paused_s: float) -> None:
        """Go on with an earlier run's leases. Our clock may have jumped meanwhile, so the pause shortens none."""
        self.leases = [replace(lease, reserved_until_s=lease.reserved_until_s + paused_s) for lease in leases]
        self.accepted = accepted
        self.needs_renewal = True  # A later lease may have been applied without an answer.

    def handle_clock_jump(self, from_s: float, now_s: float, validity_s: float) -> None:
        """Keep the reserved current for another `validity_s`, and make the leases due for renewal.

        Devices go by their own clocks, so after a jump of ours a lease may last its whole validity or expire at once.
        """
        self.assume_lease(self.reserved_a(from_s), now_s + validity_s)
        if self.accepted:
            self.assume_lease(self.accepted.current_a, now_s + self.accepted.expires_s - from_s)
        self.sent_s = min(self.sent_s, now_s)
        self.changed_s = min(self.changed_s, now_s)
        for lease in filter(None, (self.accepted, self.pending)):
            lease.expires_s = min(lease.expires_s, now_s + validity_s / 2)

    def raise_default(self, current_a: float) -> None:
        """Record that the device's default current may be this high from now on."""
        self.default_a = max(self.default_a, current_a)

    def lower_default(self, current_a: float, now_s: float, *, is_vacant: bool) -> None:
        """Record that the device has accepted a default current. For a car, a higher one stays reserved to settle."""
        if current_a < self.default_a:
            if not is_vacant:
                self.assume_lease(self.default_a, now_s)
            self.default_a = current_a
            self.changed_s = now_s

    def send(self, current_a: float, now_s: float, expires_s: float) -> Lease:
        """Record a limit that is about to be sent, and return its lease. It is reserved from this moment."""
        self.pending = Lease(current_a, expires_s, expires_s + self.settle_s)
        self.sent_a = current_a
        self.sent_s = now_s
        self.needs_renewal = False
        self.leases = [*(lease for lease in self.leases if lease.reserved_until_s > now_s), self.pending]
        return self.pending

    def accept(self, lease: Lease, now_s: float) -> None:
        """Record that the device has accepted the pending lease, which ends the earlier ones."""
        if lease is not self.pending:
            return
        if lease.current_a != self.limit_a(now_s):
            self.changed_s = now_s
        self._release_after_settling(now_s)
        self.accepted = lease
        self.pending = self.failure = None

    def refuse(self, lease: Lease, now_s: float) -> None:
        """Record that the device has refused the pending lease. It is then not trusted to let its old ones expire."""
        if lease is not self.pending:
            return
        self.leases.remove(lease)
        for old in self.leases:
            if old.reserved_until_s > now_s and not old.unanswered:
                old.reserved_until_s = inf
        self.pending = None
        self.failure = "refused"

    def mark_unanswered(self, lease: Lease) -> None:
        """Record that the pending lease got no answer, so that either it or the one before may be active."""
        if lease is self.pending:
            lease.unanswered = True
            self.pending = None
            self.failure = "unanswered"

    def end_session(self, now_s: float) -> None:
        """Record that the car has left, which ends its leases."""
        self.accepted = self.pending = self.failure = None
        self._release_after_settling(now_s)

    def leased_a(self, now_s: float) -> float:
        """Return the highest current that a lease may still allow."""
        return max((lease.current_a for lease in self.leases if lease.reserved_until_s > now_s), default=0.0)

    def _release_after_settling(self, now_s: float) -> None:
        for lease in self.leases:
            if lease is not self.pending and not lease.unanswered:
                lease.reserved_until_s = min(lease.reserved_until_s, now_s + self.settle_s)
