"""The demo's site through a day, with ocpp-rpc on the chargers' side and pysunspec2 laying out the registers."""

import numpy as np
import pandas as pd
import pytest

import codispatch
from codispatch.cli.main import main
from codispatch.live.demo.run import demo_site
from codispatch.live.storage.sessions import ended_sessions
from codispatch.live.web.views import plan_of
from tests.live.peers import SunSpecImage, ocpp_rpc

pytestmark = [pytest.mark.anyio, pytest.mark.slow]


async def test_a_day_against_others_peers_and_its_backtest(tmp_path):
    currents_a, wall_a, load_kw, soc, alarms = [], [], [], [], set()
    async with ocpp_rpc() as peer, demo_site(tmp_path, 0, dial=peer.dial, image=SunSpecImage) as demo:
        runtime, world = demo.served.runtime, demo.world
        for _ in range(24 * 120 + 2):
            await demo.step()
            currents_a.append(world.currents_a())
            wall_a.append(
                sum(
                    charger.current_a(n)
                    for charger in (world.chargers["B1"], world.chargers["B2"])
                    for n in charger.cars
                )
            )
            load_kw.append(world.load_kw)
            soc.append(world.soc)
            alarms |= runtime.alarms.active.keys()
        steps = runtime.store.read(plan_of, runtime.site, demo.days.start_s).steps
        sessions = runtime.store.read(ended_sessions, 0)
        assert runtime.planner.starts == 1
    assert (peer.violations, alarms) == ([], set())
    assert {("1.6", "SetChargingProfile"), ("2.0.1", "SetChargingProfile")} <= peer.actions
    assert np.abs(currents_a).max() <= 100
    assert max(wall_a) <= 40 + 1e-9

    wanted_kwh, taken_kwh = np.transpose(demo.days.ended)
    assert len(sessions) == len(wanted_kwh) >= 6
    assert sorted(session.energy_kwh for session in sessions) == pytest.approx(
        sorted(taken_kwh), abs=0.002
    )  # Whole Wh.
    assert (taken_kwh >= 0.97 * wanted_kwh).all()
    true_kw = 0.23 * np.sum(currents_a, axis=1)[:-2].reshape(96, -1).mean(axis=1)
    off_kw = np.abs(true_kw - [step.plan_kw for step in steps[:96]])
    assert np.median(off_kw) < 0.2  # A pilot's step is 0.7 kW, and the battery evens that out.
    spent = np.reshape(soc[:-2], (96, -1)).min(axis=1) < 0.06  # Its min_soc is 0.05. Drivers then go before the plan.
    assert spent.mean() < 0.5
    # Half of what one car draws at the least. In the other steps the tracker spreads a miss that it sees coming.
    assert np.quantile(off_kw[~spent], 0.9) < 4.14 / 2
    assert all(step.day_ahead_kw is not None for step in steps[96:192])

    assert main(["export", str(tmp_path / "site.yaml"), "--out", str(tmp_path / "out")]) == 0
    study = codispatch.load_study(tmp_path / "out" / "study.yaml", {"placement": "inline"})
    results = codispatch.run(study)
    assert (study.days, study.forecast.method) == (1, "regression")
    assert sorted(results.sessions.wanted_kwh) == pytest.approx(sorted(taken_kwh), abs=0.002)
    exported_kw = pd.read_csv(tmp_path / "out" / "1-building.csv").power_kw[-1440:]
    assert exported_kw.mean() == pytest.approx(np.mean(load_kw), rel=0.01)  # Between samples, cars are estimated.
    backtest_kwh = (results.feeders.actual_kw - results.feeders.plan_kw).abs().sum() / 4
    assert off_kw.sum() / 4 < backtest_kwh + 0.02 * np.abs(true_kw).sum() / 4  # The live site is the same loop.
    print(f"Mismatch: {off_kw.sum() / 4:.1f} kWh live, and {backtest_kwh:.1f} kWh in the backtest.")
