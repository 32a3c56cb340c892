import shutil

import pytest
from playwright.async_api import async_playwright, expect

from codispatch.live.demo.charger import Car
from codispatch.live.demo.world import METER_UNIT
from codispatch.live.storage.records import CommittedPlan, put_plan
from tests.live.peers import require
from tests.live.rig import BATTERY, MONDAY_S, TOKEN

pytestmark = [pytest.mark.anyio, pytest.mark.slow]
NAME = "<img src=x onerror=window.ran=1>/&amp;"
expect.set_options(timeout=60_000)


@pytest.fixture
async def page():
    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(executable_path=require(shutil.which("chromium"), "Chromium"))
        yield await browser.new_page(viewport={"width": 360, "height": 740})
        await browser.close()


async def test_an_operator_on_a_phone(rig, page):
    requests, errors = [], []
    page.on("request", lambda request: requests.append(request.url))
    page.on("pageerror", lambda error: errors.append(error))
    page.on("console", lambda message: "Content Security" in message.text and errors.append(message.text))
    charger, _ = await rig.ready(chargers=[{"id": NAME}, {}], devices=[BATTERY], name="<i>Depot</i>", limit_a=20)
    await rig.runtime.store.write(put_plan, CommittedPlan(MONDAY_S, "gate", MONDAY_S, 900, [5] * 96, [0] * 96))
    await charger.plug_in(1, Car(50))
    await rig.run(70, reports=True)

    await page.goto(rig.served.http_url)
    for token in ("wrong", TOKEN):
        await page.get_by_label("token").fill(token)
        await page.get_by_role("button", name="Open").click()
        await expect(page.locator("#refusal")).to_have_text("This token is wrong." * (token != TOKEN))
    await page.goto(f"{rig.served.http_url}/#token=outdated")  # The page stays, as only its fragment changes.
    await expect(page.locator("#refusal")).to_have_text("This token is wrong.")
    await page.goto(f"{rig.served.http_url}/#token={TOKEN}")
    await expect(page.locator("main")).to_be_visible()
    card = page.locator("#connectors article").first
    await expect(page.locator("#name")).to_have_text("<i>Depot</i>")
    await expect(card.locator("h3")).to_have_text(NAME)
    await expect(page.locator("#power")).to_have_text("13.8 kW")
    await expect(page.locator("#batteries")).to_contain_text("Charged to 50.0 %")
    # In one call, since each refresh draws the chart anew.
    heights = await page.evaluate("['plan', 'actual', 'limit'].map(line => $(`#chart .${line}`).getBBox().y)")
    first_minute_kw, (plan, actual, limit) = 13.8 * 44 / 60, heights  # The car began after 16 s.
    assert plan > limit
    assert (plan - actual) / (plan - limit) == pytest.approx((first_minute_kw - 5) / (13.8 - 5), abs=0.01)

    await card.get_by_role("button", name="Override").click()
    await page.get_by_label("Current, A").fill("8")
    await page.get_by_role("button", name="Apply").click()
    await expect(card).to_contain_text("Overridden: 8.0 A until 09:01")
    await rig.run(2)
    assert charger.current_a(1) == 8
    await card.get_by_role("button", name="Release").click()
    await expect(card).not_to_contain_text("Overridden")

    await rig.put("grid-limit", import_kw=9, start="2026-06-15T17:00+02:00", until="2026-06-16T06:00+02:00")
    await expect(page.locator("#imposed")).to_contain_text("9.0 kW from 17:00 until 16 Jun, 06:00")

    rig.world.modbus.dead.add(METER_UNIT)
    await rig.cut(charger)
    await rig.run(40)
    await expect(page.locator("#alarms")).to_contain_text("The meter gives no reading")
    await expect(page.locator("#alarms")).to_contain_text(f"{NAME}: It is not connected")
    found = await page.evaluate("[window.ran, document.images.length, document.documentElement.scrollWidth]")
    assert found == [None, 0, 360]
    await rig.stop()
    await expect(page.locator("#lost")).to_contain_text("The site does not answer")
    assert errors == []
    assert all(url.startswith(rig.served.http_url) and TOKEN not in url for url in requests)
