"""Ten chargers with quirks drawn at random, whose links come and go, against the true currents and energies."""

import asyncio
import random
from collections import Counter
from pathlib import Path
from tempfile import TemporaryDirectory

import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from codispatch.live.demo.charger import Car
from tests.live.quirky import QUIRKS
from tests.live.rig import KW_PER_A, VERSIONS, Rig

FUSE_A, RESERVE_A, PERIOD_S, SETTLE_S, VALIDITY_S = 100, 25, 5, 10, 60
WALL, WALL_A = ("CP1", "CP2", "CP3"), 32
SKEWS_S = (0, 0, 0, 130, -130, 3600, -3600, -1_781_500_000)  # The last is a clock that was reset to 1970.
# A limit takes a period to be sent, current is freed after `settle`, and a peak of the load is held for three of those.
PATIENCE_S = 4 * SETTLE_S + 4 * PERIOD_S


async def run_site(folder, rng, mode, minutes):
    rig = Rig(folder)
    rig.port = await rig.world.modbus.start()
    specs = [{"max_a": rng.choice([16, 32]), "safe_a": rng.choice([0, 0, 6])} for _ in range(9)]
    specs.append({"max_a": None, "max_kw": 30})
    timing = {"period": f"{PERIOD_S}s", "settle": f"{SETTLE_S}s", "validity": f"{VALIDITY_S}s"}
    try:
        live = (
            timing | {"reserve_a": RESERVE_A} | ({"meter": "none"} if mode == "no meter" else {"load_management": mode})
        )
        wall = {"devices": [f"garage/{name}" for name in WALL], "current_a": WALL_A}
        await rig.start(chargers=specs, limit_a=FUSE_A, limits={"groups": {"wall": wall}}, live=live)
        chargers = []
        for spec in rig.site.live.chargers:
            quirks = [quirk for quirk in QUIRKS if rng.random() < 0.3]
            chargers.append(await rig.quirky(spec.id, rng.choice(VERSIONS), *quirks, skew_s=rng.choice(SKEWS_S)))
        await rig.run(20)
        overloaded_s, waited_s = 0, Counter()
        for step in range(60 * minutes // PERIOD_S):
            if rng.random() < 0.05:
                rig.world.load_kw = rng.uniform(0, RESERVE_A) * KW_PER_A
            for index, charger in enumerate(chargers):
                await act(rig, rng, charger, reports=step % 3 == index % 3)
            rig.highest_a = 0
            await rig.run(PERIOD_S)
            overloaded_s = overloaded_s + PERIOD_S if rig.highest_a > FUSE_A + 0.1 else 0
            assert rig.highest_a <= FUSE_A + 1e-6 + (RESERVE_A if mode == "dynamic" else 0)
            assert sum(item.current_a(1) for item in chargers if item.cars and item.id in WALL) <= WALL_A + 1e-6
            assert overloaded_s <= VALIDITY_S + SETTLE_S
            check_that_no_car_waits_in_silence(rig, chargers, waited_s)
        for charger in chargers:
            if not charger.transport:
                await rig.rejoin(charger)
            if charger.cars:
                await charger.unplug(1)
            stored = await rig.rows(
                f"SELECT 1000 * energy_kwh FROM sessions WHERE charger = '{charger.id}' ORDER BY id"
            )
            assert [energy_wh for (energy_wh,) in stored] == pytest.approx(charger.delivered_wh, rel=0.01)
        assert sum(sum(charger.delivered_wh) for charger in chargers) > 200 * minutes  # A fifth of what fits.
    finally:
        await rig.stop()
        await rig.world.modbus.close()


async def act(rig, rng, charger, *, reports):
    if rng.random() < (0.008 if charger.transport else 0.06):
        await (rig.cut(charger) if charger.transport else rig.rejoin(charger, boot=rng.random() < 0.3))
    if rng.random() < 0.001:
        charger.skew_s = rng.choice([0, -rig.clock()])  # It is set right, or reset.
    if not charger.cars:
        if rng.random() < 0.04:
            car = Car(100, max_a=rng.choice([16, 32]), phases=3 if charger.spec.is_dc else rng.choice([1, 3, 3]))
            await charger.plug_in(1, car)
    elif rng.random() < 0.015:
        await charger.unplug(1)
    elif reports:
        await charger.report(1)


def check_that_no_car_waits_in_silence(rig, chargers, waited_s):
    """Capacity is free if 6 A fit beside the reserve and all that the other chargers may give, now or after our death.

    A charger that is offline may give its rating, for all that the server knows.
    """
    granted_a = {
        item: max(item.limit_a(1) if item.cars else 0, item.spec.safe_a) if item.transport else item.spec.max_a
        for item in chargers
    }
    named = {subject for kind, subject in rig.runtime.alarms.active if kind not in ("clock_skew", "not_measured")}
    for charger in chargers:
        free_a = FUSE_A - RESERVE_A - sum(granted_a.values()) + granted_a[charger]
        if charger.id in WALL:
            free_a = min(free_a, WALL_A - sum(granted_a[item] for item in chargers[:3]) + granted_a[charger])
        waits = charger.cars and charger.current_a(1) == 0 and free_a >= 6.1 and charger.id not in named
        waited_s[charger] = waited_s[charger] + PERIOD_S if waits else 0
        assert waited_s[charger] <= PATIENCE_S, (charger.id, charger.version, charger.quirks, charger.skew_s)


def check(seed, mode, minutes):
    with TemporaryDirectory() as folder:
        asyncio.run(run_site(Path(folder), random.Random(seed), mode, minutes))


@pytest.mark.parametrize("mode", ["static", "dynamic", "no meter"])
@pytest.mark.parametrize("examples", [1, pytest.param(15, marks=pytest.mark.slow)])
def test_the_fuse_the_energy_and_the_cars_are_safe_whatever_the_quirks(mode, examples):
    seeded = settings(max_examples=examples, derandomize=True, deadline=None, phases=[Phase.generate])
    seeded(given(seed=st.integers(0, 2**32))(lambda seed: check(seed, mode, minutes=15)))()
