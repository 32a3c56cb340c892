"""Deal a log's chargers to buses, so that no charger's place depends on a later session."""

import numpy as np

from codispatch.model.arrays import IntArray
from codispatch.model.sessions import ChargingLog


def assign_chargers(log: ChargingLog, places: int) -> IntArray:
    """The place of each stay. Chargers take their turns by first arrival, and then by name."""
    _, first, charger = np.unique(log.charger, return_index=True, return_inverse=True)
    turn = np.argsort(np.argsort(log.arrival_s[first], kind="stable"))
    return _halving_order(places)[turn % places][charger]


def _halving_order(places: int) -> IntArray:
    """All places once, in the order of van der Corput's sequence, of which every beginning is evenly spread.

    Equal strides would need the number of chargers, which is not known before the log's end.
    """
    shares = np.zeros(1)
    while len(shares) < places:
        shares = np.append(shares, shares + 0.5 / len(shares))
    place = (shares * places).astype(np.int64)
    return place[np.sort(np.unique(place, return_index=True)[1])]
