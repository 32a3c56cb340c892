"""Check that a site file decides who may charge, and where secrets may travel without TLS."""

from contextlib import suppress
from ipaddress import ip_address
from urllib.parse import unquote, urlsplit

from codispatch.live.site import Faults
from codispatch.model.schema.live import Live


def access_faults(live: Live) -> Faults:
    """Yield a fault for each safeguard that the site file leaves out without saying so."""
    ocpp = live.ocpp
    for name, listener in (("http", live.http), ("ocpp", ocpp)):
        if "tls" not in listener.model_fields_set and not _is_loopback(listener.host):
            cure = "Give `tls` a certificate and a key, or write `tls: none` if the network is trusted."
            yield ("live", name), f"it listens beyond this machine, so secrets would travel in the clear. {cure}"
    if ocpp.backend:
        url = urlsplit(ocpp.backend.url)
        key = ("live", "ocpp", "backend")
        if url.scheme == "ws" and not ocpp.backend.tls and not _is_loopback(url.hostname or ""):
            cure = "Use wss://, or write `tls: none` if the network is trusted."
            yield (*key, "url"), f"passwords and cards would travel in the clear. {cure}"
        if unquote(url.path).rstrip("/").rpartition("/")[2] in {charger.id for charger in live.chargers}:
            yield (*key, "url"), "it ends in a charger's id, which is appended for each. Remove that part."
        if url.scheme == "wss" and ocpp.backend.tls:
            yield (*key, "tls"), "a wss:// address has TLS. Remove this key."
        if url.scheme == "ws" and ocpp.backend.ca_file:
            yield (*key, "ca_file"), "a ws:// address has no TLS. Use wss://, or remove this key."
        if ocpp.id_tags != "backend":
            yield ("live", "ocpp", "id_tags"), "the backend decides who may charge. Write `id_tags: backend`."
    elif ocpp.id_tags == "backend":
        yield ("live", "ocpp", "id_tags"), "there is no backend to decide. Give its address in live.ocpp.backend.url."
    elif ocpp.id_tags is None and live.chargers:
        yield ("live", "ocpp", "id_tags"), "say who may charge. Write a list of cards, everyone, or backend."


def _is_loopback(host: str) -> bool:
    with suppress(ValueError):
        return ip_address(host).is_loopback
    return host == "localhost"
