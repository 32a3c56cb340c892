"""Battery wear, on a day whose only price step makes a cycle earn 0.20 per kWh."""

import numpy as np
import pytest

from tests.scenes import LOAD, PRICES, Scene, battery

PLANS = [{"method": method} for method in ("deterministic", "scenario", "probabilistic")]
PLANS += [{"method": method, "band_margin": 0} for method in ("commitment", "codistflow")]


@pytest.mark.parametrize("plan", PLANS, ids=lambda plan: plan["method"])
@pytest.mark.parametrize(("wear_per_kwh", "discharged_kwh"), [(0.15, 40), (0.25, 0)])
def test_a_battery_cycles_only_if_that_earns_more_than_its_wear(tmp_path, plan, wear_per_kwh, discharged_kwh):
    scene = Scene.make(tmp_path, interval="1h", history_days=8)
    scene.meters["load_kw"] = 50.0
    scene.meters["price_per_kwh"] = np.where(scene.meters.index.hour < 12, 0.1, 0.3)
    store = battery(capacity_kwh=40, efficiency=1, initial_soc=0, wear_per_kwh=wear_per_kwh)
    tariff = {"import_per_kwh": PRICES}
    summary = scene.run(LOAD, store, step="1h", tariff=tariff, plan=plan, forecast="perfect").summary
    # The probabilistic planner keeps a little energy back.
    assert summary["wear_cost"] == pytest.approx(wear_per_kwh * discharged_kwh, abs=0.05)
    saving = summary["uncontrolled"]["comparable_cost"] - summary["comparable_cost"]
    assert saving == pytest.approx((0.2 - wear_per_kwh) * discharged_kwh, abs=0.05)
