"""Overrides and the grid operator's limit, as ordered through the API. Each has an end, and outlasts a restart."""

from dataclasses import asdict, dataclass
from math import inf

from codispatch.live.storage.database import Store, put_setting, setting


@dataclass(frozen=True)
class Order:
    """A connector's current in A, a battery's power in kW or a limit on the import in kW, for a period."""

    value: float
    start_s: float
    end_s: float


GRID_LIMIT = "grid-limit"


def override_key(kind: str, name: str) -> str:
    """Return the key of the override for a device, whose `kind` is "connector" or "battery"."""
    return f"{kind}:{name}"


class Orders:
    """The site's orders by key, which is `GRID_LIMIT` or an `override_key`."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._orders = {key: Order(**fields) for key, fields in store.read(setting, "orders", {}).items()}

    def unexpired(self, key: str, now_s: float) -> Order | None:
        """Return the order of a key if it is active or yet to begin."""
        order = self._orders.get(key)
        return order if order and now_s < order.end_s else None

    def value(self, key: str, now_s: float) -> float | None:
        """Return the ordered value if the order of a key is active now."""
        order = self._orders.get(key)
        return order.value if order and order.start_s <= now_s < order.end_s else None

    def import_kw(self, now_s: float) -> float:
        """Return the grid operator's limit on the import, which is infinite unless one is active."""
        limit_kw = self.value(GRID_LIMIT, now_s)
        return inf if limit_kw is None else limit_kw

    async def put(self, key: str, order: Order | None) -> None:
        """Store an order, or withdraw it with None. It takes effect at once, even if the disk then fails."""
        self._orders.pop(key, None)
        self._orders |= {key: order} if order else {}
        await self._store.write(put_setting, "orders", {name: asdict(stored) for name, stored in self._orders.items()})
