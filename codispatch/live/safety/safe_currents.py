"""Lower the chargers' safe currents until they fit beside the reserve under a limit on the import."""

from collections.abc import Sequence
from math import inf

import numpy as np

from codispatch.live.chargers.stations import ChargingStation
from codispatch.live.safety.current_limits import Consumer, CurrentConstraints, safe_limits_a
from codispatch.live.safety.limit_ledger import LimitLedger
from codispatch.live.site import LiveSite


def fitting_safe_currents_a(site: LiveSite, stations: Sequence[ChargingStation], import_kw: float) -> list[float]:
    """Return each charger's safe current. If not all can have the least one, those that are installed go first."""
    if import_kw == inf:
        return [station.spec.safe_a for station in stations]
    consumers = [
        Consumer(
            ledger=LimitLedger(default_a=0, settle_s=0),
            requested_a=station.spec.safe_a,
            min_a=station.connectors[0].min_a,
            priority=(0, not station.is_installed),
            responsive=True,
        )
        for station in stations
    ]
    weight = np.array([[station.spec.connectors * station.spec.phases for station in stations]], dtype=float)
    available_a = np.array([(import_kw - site.reserve_kw) / site.kw_per_a])
    constraints = CurrentConstraints(weight, available_a, fail_safe=np.array([True]))
    return safe_limits_a(consumers, constraints, now_s=0)[0].tolist()
