"""The relays of all chargers to the operator's backend, and their alarms."""

import asyncio
import ssl
from collections.abc import Iterator

from codispatch.live.backend.cards import AuthorisationCache
from codispatch.live.backend.relay import Relay
from codispatch.live.chargers.ocpp_events import CentralSystem
from codispatch.live.site import LiveSite
from codispatch.live.storage import outbox
from codispatch.live.storage.database import Store
from codispatch.model.errors import InputError
from codispatch.model.schema.study import place

_OFFLINE_S = 30
_OFFLINE_CHARGING = {
    "known": "Known cards charge",
    "everyone": "Cards charge unchecked",
    "nobody": "No card is accepted",
}


def _tls_context(site: LiveSite) -> ssl.SSLContext | None:
    """Return the context that verifies the backend's certificate, or None if it has no TLS."""
    backend = site.live.ocpp.backend
    if backend is None or not backend.url.lower().startswith("wss"):
        return None
    try:
        return ssl.create_default_context(cafile=backend.ca_file)
    except OSError as error:
        key = place(site.study, "live", "ocpp", "backend", "ca_file")
        raise InputError(f"{key}: cannot load it: {error.strerror}. Give a readable PEM certificate.") from None


class Proxy:
    """Holds a `Relay` for each charger, by its id. Without a backend in the site file, it holds none."""

    def __init__(self, central_system: CentralSystem, store: Store) -> None:
        live = central_system.site.live
        self._central_system = central_system
        self._store = store
        self._backend = live.ocpp.backend
        self._tls = _tls_context(central_system.site)
        offline = self._backend.offline if self._backend else "nobody"
        self._cards = AuthorisationCache(store, central_system.clock, live.token.get_secret_value(), offline)
        self._stranded = dict[str, int]()
        self._closing = set[asyncio.Task[None]]()
        self.relays = dict[str, Relay]()
        self.follow_chargers()

    def follow_chargers(self) -> None:
        """Start a relay for each charger that has none, and stop those of the chargers that are no longer listed."""
        stations = self._central_system.stations if self._backend else {}
        for name in self.relays.keys() - stations.keys():
            self._closing.add(task := asyncio.create_task(self.relays.pop(name).link.close()))
            task.add_done_callback(self._closing.discard)
        for name in stations.keys() - self.relays.keys():
            self.relays[name] = Relay(self._central_system, stations[name], self._store, self._cards, self._tls)
        queued = self._store.read(outbox.counts)
        self._stranded = {name: count for name, count in queued.items() if name not in self.relays}

    def alarm_conditions(self, now_s: float) -> Iterator[tuple[str, str, str]]:
        """Yield the alarms of the backend. An outage of several chargers for one cause is one alarm."""
        by_cause = dict[str, list[str]]()
        for name, relay in self.relays.items():
            if now_s - relay.link.fault_since_s >= _OFFLINE_S:
                by_cause.setdefault(relay.link.fault, []).append(name)
            if count := relay.link.set_aside:
                yield (
                    "backend_refused",
                    name,
                    f"The backend refuses {count} of its transactions' messages. They are kept and retried.",
                )
        is_any_connected = any(relay.link.is_connected for relay in self.relays.values())
        for cause, names in by_cause.items():
            assert self._backend is not None
            action = f"{_OFFLINE_CHARGING[self._backend.offline]}, and transactions are queued."
            for name in names if is_any_connected or len(names) == 1 or len(by_cause) > 1 else [""]:
                yield "backend_offline", name, f"The backend is not reached: {cause}. {action}"
        for name, count in self._stranded.items():
            yield "backend_offline", name, f"{count} of its messages await a backend. List it, and the backend, again."

    async def close(self) -> None:
        """Stop all relays. What is queued stays on the disk."""
        await asyncio.gather(*self._closing, *(relay.link.close() for relay in self.relays.values()))
