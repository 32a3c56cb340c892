"""Results tell the PV that a limit made curtail from that which it paid to curtail. All values are by hand."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.cities import islands
from tests.networks import chain
from tests.scenes import PRICES, ROOF

pytestmark = pytest.mark.usefixtures("check_only_extremes")

CURTAILABLE = ROOF | {"curtailable": True}
LIMITS = {  # Each lets 30 kW through.
    "connection": ({}, {"limits": {"export_kw": 30}}),
    "ticks": ({}, {"limits": {"export_kw": 30}, "tick": "30min"}),
    "group": ({}, {"limits": {"groups": {"cable": {"devices": ["roof"], "export_kw": 30}}}}),
    "line": ({"bus": 3}, {"net": chain((0, 0, 0), km=0.01, rating_ka=0.03 / (20 * np.sqrt(3)))}),
    "shared": ({"bus": [1, 3]}, {"net": islands(2), "limits": {"export_kw": 30}}),
}


def by_cause_kwh(results):
    return [results.summary[f"curtailed{cause}_kwh"] for cause in ("", "_for_limit", "_for_money")]


@pytest.mark.parametrize("limit", LIMITS)
def test_a_limit_takes_its_excess_and_a_negative_price_the_rest(scene, limit):
    """The PV gives 50 kW from 10:00 to 14:00, and export costs money in the last of these hours."""
    hour = scene.meters.index.hour
    place, keys = LIMITS[limit]
    scene.meters["pv_kw"] = 50 / np.size(place.get("bus", 0)) * np.isin(hour, range(10, 14))
    scene.meters["price_per_kwh"] = np.where(hour == 13, -0.1, 0.1)
    results = scene.run(CURTAILABLE | place, step="1h", tariff={"export_per_kwh": PRICES}, **keys)
    rows = results.feeders.groupby("time")[["curtailed_for_limit_kw", "curtailed_for_money_kw"]].sum()
    margin_kw = 0.31 if limit == "line" else 1e-3  # Within 1 % of its rating, a line counts as at its limit.
    assert_allclose(rows[10:14], [[20, 0], [20, 0], [20, 0], [20, 30]], atol=margin_kw)
    total_kwh, limit_kwh, money_kwh = by_cause_kwh(results)
    assert (limit_kwh, money_kwh) == pytest.approx(rows.sum().tolist())
    assert total_kwh == pytest.approx(limit_kwh + money_kwh, abs=1e-3)


@pytest.mark.parametrize(
    ("track", "imbalance_per_kwh", "expected_kwh"),
    [("economic", 0.02, [0, 0, 0]), ("economic", 0.2, [10, 0, 10]), ("direct", 0.02, [10, 0, 0])],
)
def test_curtailing_to_the_plan_is_for_money_only_if_the_imbalance_costs_more_than_export_earns(
    scene, track, imbalance_per_kwh, expected_kwh
):
    scene.meters["pv_kw"] = 50.0 * np.isin(scene.meters.index.hour, range(10, 14))
    scene.meters.loc["2025-06-03 12:00":"2025-06-03 12:30", "pv_kw"] = 60
    tariff = {"export_per_kwh": 0.1, "imbalance_per_kwh": imbalance_per_kwh}
    results = scene.run(CURTAILABLE, step="1h", tariff=tariff, forecast="similar_days", track=track)
    assert by_cause_kwh(results) == pytest.approx(expected_kwh, abs=1e-3)
