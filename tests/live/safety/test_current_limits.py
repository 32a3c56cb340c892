"""The ledger and the rule against a model of true currents, which knows nothing of either."""

from dataclasses import dataclass, field

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from codispatch.live.safety.current_limits import Consumer, CurrentConstraints, safe_limits_a
from codispatch.live.safety.limit_ledger import LimitLedger

SETTLE_S, VALIDITY_S, MOST_A, COUNT = 4, 12, 32, 4


@dataclass
class TrueCharger:
    """It follows a raise at once, and a reduction as late as it may."""

    default_a: float
    lease: tuple = (0, -1)
    limits_a: list = field(default_factory=list)

    def current_a(self, now_s):
        self.limits_a.append((now_s, self.lease[0] if now_s < self.lease[1] else self.default_a))
        return max(limit_a for time_s, limit_a in self.limits_a if time_s > now_s - SETTLE_S)


FATES = st.sampled_from(["accepted"] * 6 + ["refused", "lost", "applied in silence", "applied late", "waiting"])
EVENTS = st.sampled_from([None] * 12 + ["new car", "offline", "restart"])
ASKS = st.sampled_from([0, 6, 7.25, 16, 32, 32])
SECONDS = st.lists(
    st.tuples(st.integers(0, COUNT - 1), ASKS, EVENTS, st.tuples(*[FATES] * COUNT)), min_size=25, max_size=50
)


@settings(max_examples=60)
@given(
    st.lists(st.tuples(*[st.integers(0, 1)] * COUNT), min_size=1, max_size=3),
    st.tuples(*[st.sampled_from([0, 0, 6])] * COUNT),
    st.tuples(*[st.integers(0, 400)] * 4),
    SECONDS,
)
def test_the_true_current_keeps_every_limit_whatever_is_lost_refused_or_forgotten(rows, defaults_a, spare, seconds):
    weight = np.array([*rows, [1] * COUNT], dtype=float)
    available_a = weight @ defaults_a + np.array(spare[: len(weight)]) / 10
    constraints, truth = (
        CurrentConstraints(weight, available_a, np.ones(len(weight), dtype=bool)),
        [TrueCharger(message) for message in defaults_a],
    )
    ledgers, requests_a = [LimitLedger(message, SETTLE_S) for message in defaults_a], [32.0] * COUNT
    online, late, waiting = [True] * COUNT, [], {}
    for now_s, (who, request_a, event, fates) in enumerate(seconds + [(0, 0, "dead", ())] * 2 * VALIDITY_S):
        requests_a[who] = request_a
        online[who] ^= event == "offline"
        if event == "new car":
            truth[who].lease, late = (0, -1), [delayed for delayed in late if delayed[1] != who]
            waiting.pop(who, None)
            ledgers[who].end_session(now_s)
        elif event == "restart":  # What was on its way has died with the connection.
            ledgers, late, waiting = [LimitLedger(message, SETTLE_S) for message in defaults_a], [], {}
            for ledger in ledgers:
                ledger.assume_lease(MOST_A, now_s + VALIDITY_S)
        for _, index, lease in (delayed for delayed in late if delayed[0] == now_s):
            truth[index].lease = lease.current_a, lease.expires_s
        consumers = [
            Consumer(ledger, wanted_a * up, 6, (0, index), up and not ledger.failure)
            for index, (ledger, wanted_a, up) in enumerate(zip(ledgers, requests_a, online, strict=True))
        ]
        for index, (fate, limit_a) in enumerate(
            zip(fates, safe_limits_a(consumers, constraints, now_s)[1], strict=False)
        ):
            if not online[index]:
                continue
            lease = waiting.pop(index, None) or ledgers[index].send(limit_a, now_s, now_s + VALIDITY_S)
            if fate in ("accepted", "applied in silence"):
                truth[index].lease = lease.current_a, lease.expires_s
            if fate == "accepted":
                ledgers[index].accept(lease, now_s)
            elif fate == "refused":
                ledgers[index].refuse(lease, now_s)
            elif fate == "waiting":
                waiting[index] = lease
            else:
                late += [(now_s + 3, index, lease)] * (fate == "applied late")
                ledgers[index].mark_unanswered(lease)
        assert (weight @ [charger.current_a(now_s) for charger in truth] <= available_a + 1e-9).all()


def limits_a(requests_a, weight, available_a):
    consumers = [
        Consumer(LimitLedger(0, 10), request_a, 6, (0, index), True) for index, request_a in enumerate(requests_a)
    ]
    constraints = CurrentConstraints(
        np.array(weight, dtype=float), np.array(available_a, dtype=float), np.ones(len(available_a), dtype=bool)
    )
    return safe_limits_a(consumers, constraints, 0)[1]


def test_what_a_small_car_or_a_sub_circuit_leaves_goes_to_the_others_equally():
    # 63 A, less 10 A, less the sub-circuit's 14 A, is 39 A for two.
    sent_a = limits_a([10, 32, 32, 32, 32], [[1, 1, 1, 1, 1], [0, 1, 1, 0, 0]], [63, 14])
    assert_array_equal(sent_a, [10, 7, 7, 19.5, 19.5])


def test_cars_on_different_phases_do_not_share():
    assert_array_equal(limits_a([32, 32, 32], [[1, 0, 1], [0, 1, 0]], [20, 20]), [10, 20, 10])


def test_no_car_gets_less_than_its_least_current():
    assert_array_equal(limits_a([32, 32, 32, 5], [[1, 1, 1, 1]], [17]), [8.5, 8.5, 0, 0])
