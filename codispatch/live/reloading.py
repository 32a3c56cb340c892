"""Check whether a running site can take up its changed site file."""

from collections.abc import Iterable, Iterator

from codispatch.live.chargers.connectors import Connector
from codispatch.live.site import LiveSite

_RELOADED_KEYS = ("chargers", "reserve_a", "group_reserve_a", "load_management", "retention", "log_retention")
_FIXED_STUDY_KEYS = ("timezone", "step", "tick", "voltage_v")


def obstacles(running: LiveSite, changed: LiveSite, connectors: Iterable[Connector], now_s: float) -> Iterator[str]:
    """Yield each reason why the changed file cannot be applied without a restart, or not yet."""
    before, after = _fixed_parts(running), _fixed_parts(changed)
    if keys := [key for key in before if before[key] != after[key]]:
        yield f"A change of {', '.join(keys)} needs a restart."
    counts = {charger.id: charger.connectors for charger in changed.live.chargers}
    for connector in connectors:
        ledger = connector.ledger
        may_charge = (connector.session and connector.station.link) or ledger.leased_a(now_s) > ledger.default_a
        if may_charge and connector.number > counts.get(connector.station.spec.id, 0):
            yield f"{connector.name} cannot be removed while a car may be charging there. Reload once it has left."


def _fixed_parts(site: LiveSite) -> dict[str, object]:
    """Return what the open ports, the Modbus devices and the ledgers were built from, by its key."""
    parts = {f"live.{key}": value for key, value in site.live if key not in (*_RELOADED_KEYS, "ocpp")}
    parts |= {f"live.ocpp.{key}": value for key, value in site.live.ocpp if key != "id_tags"}
    parts |= {key: getattr(site.study, key) for key in _FIXED_STUDY_KEYS}
    return parts | {"a load, PV plant or battery": (list(site.source_signs.items()), site.batteries)}
