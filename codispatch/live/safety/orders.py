"""Overrides and the grid operator's limits, as ordered through the API. Each has an end, and outlasts a restart."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from math import inf
from secrets import token_hex

from codispatch.live.storage.database import Store, put_setting, setting


@dataclass(frozen=True)
class Order:
    """A connector's current in A, a battery's power in kW or a limit on the import in kW, for a period."""

    value: float
    start_s: float
    end_s: float


_GRID_LIMIT = "grid-limit"


def new_grid_limit_key() -> str:
    """Return a key for a further limit of the grid operator. The API shows it as the limit's id."""
    return f"{_GRID_LIMIT}-{token_hex(6)}"


def override_key(kind: str, name: str) -> str:
    """Return the key of the override for a device, whose `kind` is "connector" or "battery"."""
    return f"{kind}:{name}"


class Orders:
    """The site's orders by key, which is a grid limit's own or an `override_key`."""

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

    def grid_limits(self, now_s: float) -> dict[str, Order]:
        """Return the grid operator's limits that are active or yet to begin, by key, the earliest first."""
        limits = {
            key: order for key, order in self._orders.items() if key.startswith(_GRID_LIMIT) and now_s < order.end_s
        }
        return dict(sorted(limits.items(), key=lambda item: item[1].start_s))

    def import_kw(self, now_s: float) -> float:
        """Return the lowest of the grid operator's limits that are active, or infinity."""
        return min((order.value for order in self.grid_limits(now_s).values() if order.start_s <= now_s), default=inf)

    async def put(self, changes: Mapping[str, Order | None], now_s: float) -> None:
        """Store orders, or withdraw them with None. That takes effect at once, even if the disk then fails."""
        self._orders = {
            key: order for key, order in {**self._orders, **changes}.items() if order and now_s < order.end_s
        }
        await self._store.write(put_setting, "orders", self._as_setting())

    def withdraw(self, key: str) -> None:
        """Withdraw an order, if there is one, without waiting for the disk."""
        if self._orders.pop(key, None):
            self._store.post(put_setting, "orders", self._as_setting())

    def _as_setting(self) -> dict[str, dict[str, float]]:
        return {key: asdict(order) for key, order in self._orders.items()}
