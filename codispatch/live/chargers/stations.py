"""The state of a charger as a whole, and what is remembered of it over a restart."""

from collections.abc import Callable
from dataclasses import dataclass, field
from math import inf
from typing import TYPE_CHECKING

from codispatch.live.backend.limits import BackendProfile
from codispatch.live.chargers.charger_clock import ChargerClock
from codispatch.live.chargers.profiles import ProfileForm
from codispatch.live.chargers.rpc import Fields
from codispatch.model.schema.live import Charger
from codispatch.model.timeline import HOUR_S

if TYPE_CHECKING:
    from codispatch.live.chargers.connection import OcppConnection
    from codispatch.live.chargers.connectors import Connector

HEARTBEAT_S = 120


@dataclass
class StationRecord:
    """What has been learnt of a charger. It is stored as a setting, so a new field needs a default."""

    has_connected: bool = False
    form: ProfileForm | None = None  # in which it has accepted its safe current
    is_cleared: bool = False  # whether other backends' profiles have been cleared from it
    idle_limit_a: float | None = None  # what its composite schedule showed for a free connector after that
    is_released: bool = False  # whether it has been taken out of service, and holds no profile of ours
    clock_offset_s: float = 0.0
    heartbeat_s: float = HEARTBEAT_S
    boot: Fields | None = None  # its last `BootNotification`
    is_boot_due: bool = False  # whether a backend has yet to accept that
    sample_interval_s: int | None = None  # as it was set before we shortened it; 0 stands for no samples
    session_cards: dict[str, str] = field(default_factory=dict)  # the latest accepted ones' hashes, by transaction
    backend_profiles: list[BackendProfile] = field(default_factory=list)


@dataclass(eq=False)
class ChargingStation:
    """The state of one charger of the site file. `link` is None while it is offline."""

    spec: Charger
    record: StationRecord
    save_record: Callable[[], None]
    clock: ChargerClock
    offline_since_s: float
    safe_a: float  # that of the site file, or less if a limit on the import needs it
    connectors: list["Connector"] = field(default_factory=list)
    link: "OcppConnection | None" = None
    model: str = ""
    default_due_s: float = -inf  # when to send the safe current next; infinite once it is accepted or underway
    is_being_prepared: bool = False  # whether its safe current or its settings are underway
    lacks_default: bool = True  # whether it may hold no safe current of ours
    has_other_limits: bool = False  # whether its transaction profiles are due to be cleared
    accepted_safe_a: float | None = None
    default_failure: str | None = None  # the answer to the safe current, unless that was accepted
    limit_form: ProfileForm | None = None  # in which it has last accepted a session's limit
    suspected_s: float = -inf  # when another backend's profile was last suspected on it
    unknown_connector: int | None = None  # a connector that the charger has reported, and the site file lacks
    is_faulted: bool = False  # whether it reports a fault of the whole charger
    nonconforming: set[tuple[str, bool]] = field(default_factory=set)  # the calls logged so, and whether they were used

    @property
    def is_installed(self) -> bool:
        """Whether it may be drawing current. One that the site file marks as not installed does once it connects."""
        return self.spec.installed or self.record.has_connected

    def suspect_other_limits(self, now_s: float) -> None:
        """Make it due that other backends' transaction profiles are cleared, at most once an hour."""
        if abs(now_s - self.suspected_s) >= HOUR_S:
            self.suspected_s = now_s
            self.has_other_limits = True

    def reserve_rating_without_default(self, *, is_commanded: bool) -> None:
        """Count a charger without a safe current at its rating, except for free connectors while that is underway."""
        is_underway = is_commanded and self.link is not None and not self.default_failure
        for connector in self.connectors if self.lacks_default and self.is_installed else ():
            if not (is_underway and connector.is_vacant):
                connector.ledger.raise_default(self.spec.max_a)
