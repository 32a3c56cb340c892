"""Offers and previews change nothing, and a checkpoint's arrays hold all that a feeder needs."""

import pytest
from numpy.testing import assert_array_equal

import codispatch
from codispatch.agents.build import local_aggregator
from codispatch.agents.state import FeederState
from codispatch.coordinator.city.messages import TickOrder
from codispatch.model.limits import Connection
from codispatch.studies.build.prepare import prepare
from tests.scenes import GARAGE, LOAD, battery, operate

DEVICES = LOAD, GARAGE | {"pilot": "discrete"}, battery(count=2)


def prepared_with(scene, **keys):
    return prepare(codispatch.load_study(scene.write(*DEVICES, step="1h", **keys)))


@pytest.mark.parametrize("keys", [{"shards": 2}, {"tick": "30min"}], ids=["ideal, two shards", "two ticks a step"])
def test_offers_under_other_orders_change_no_tick(scene, keys):
    prepared = prepared_with(scene, **keys)
    day = prepared.config.timeline
    asked, undisturbed = (local_aggregator(prepared.feeders[0], prepared.config) for _ in range(2))
    for aggregator in (asked, undisturbed):
        aggregator.plan(prepared.rounds[0])
    offers = []
    for step in range(day.steps):
        asked.begin_step(day.window(step, 1))
        goes_on = True
        while goes_on:
            orders = TickOrder(shift_kw=50), TickOrder(share=Connection(import_kw=0))
            offers.append([asked.offer_tick(order) for order in orders])
            goes_on = asked.run_tick(TickOrder())
    assert any(high.has_discrete_pilots and high.import_kva.real > low.import_kva.real + 1 for high, low in offers)
    assert_array_equal(asked.record(day).metered.power_kw, operate(undisturbed, day).metered.power_kw)


def test_the_arrays_of_a_state_do_not_depend_on_the_shards(scene):
    one, two = (prepared_with(scene, shards=shards) for shards in (1, 2))
    source = local_aggregator(one.feeders[0], one.config)
    source.plan(one.rounds[0])
    operate(source, one.config.timeline.window(0, 12))
    arrays = source.dump().to_arrays()
    assert arrays["device.delivered_kwh"].any()
    assert len(arrays["pilot.power_kw"])

    successor = local_aggregator(two.feeders[0], two.config)
    successor.load(FeederState.from_arrays(arrays, like=successor.dump()))
    assert_array_equal(successor.energies_kwh(), source.energies_kwh())
    again = successor.dump().to_arrays()
    assert again.keys() == arrays.keys()
    for name, values in arrays.items():
        assert_array_equal(again[name], values, err_msg=name)
