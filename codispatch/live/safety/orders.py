"""What people have ordered through the API. Each order ends at a set time, and outlasts a restart."""

from dataclasses import asdict, dataclass
from math import inf

from codispatch.live.storage.database import Store, put_setting, setting


@dataclass(frozen=True)
class Order:
    value: float
    start_s: float
    end_s: float

    def holds(self, now_s: float) -> bool:
        return self.start_s <= now_s < self.end_s


GRID_LIMIT = "grid-limit"


def override_key(kind: str, name: str) -> str:
    return f"{kind}:{name}"


class Orders:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._orders = {key: Order(**own) for key, own in store.read(setting, "orders", {}).items()}

    def standing(self, key: str, now_s: float) -> Order | None:
        """One that holds, or is yet to begin."""
        order = self._orders.get(key)
        return order if order and now_s < order.end_s else None

    def value(self, key: str, now_s: float) -> float | None:
        order = self._orders.get(key)
        return order.value if order and order.holds(now_s) else None

    def import_kw(self, now_s: float) -> float:
        limit_kw = self.value(GRID_LIMIT, now_s)
        return inf if limit_kw is None else limit_kw

    async def put(self, key: str, order: Order | None) -> None:
        """It takes effect at once, even if the disk then fails."""
        self._orders.pop(key, None)
        self._orders |= {key: order} if order else {}
        await self._store.write(put_setting, "orders", {name: asdict(own) for name, own in self._orders.items()})
