"""The parts of a running site, and the loops that drive them."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from math import inf

from codispatch.live.backend.proxy import Proxy
from codispatch.live.chargers.ocpp_events import CentralSystem
from codispatch.live.clock import Clock
from codispatch.live.modbus.plant import Plant, PowerBalance
from codispatch.live.planning.planner_client import WORKER, PlannerClient
from codispatch.live.reloading import obstacles
from codispatch.live.safety.alarm_conditions import Conditions, charger_alarms, meter_alarms, modbus_alarms
from codispatch.live.safety.alarms import Alarms, printable
from codispatch.live.safety.commands import Commands
from codispatch.live.safety.orders import Orders
from codispatch.live.safety.safety_loop import SafetyLoop
from codispatch.live.site import LiveSite
from codispatch.live.storage.database import Store, prune
from codispatch.live.storage.records import MinuteRecorder
from codispatch.model.errors import InputError
from codispatch.model.timeline import HOUR_S

_LOG = logging.getLogger("codispatch.live")


class Runtime:
    """Connects a site's chargers, Modbus devices, safety loop, planner and database."""

    def __init__(self, site: LiveSite, store: Store, clock: Clock, worker: Sequence[str] | None = WORKER) -> None:
        """`worker` is the command that starts the planner's process. Without one, nothing is planned."""
        self.site = site
        self.store = store
        self.clock = clock
        self.alarms = Alarms(store, clock)
        self.orders = Orders(store)
        self._recorder = MinuteRecorder(store)
        self.central_system = CentralSystem(site, store, clock, self.alarms)
        self.plant = Plant(site, clock, self.central_system.connectors, self.central_system.old_leases_end_s)
        self.commands = Commands(store, clock, site.live.validity.total_seconds())
        self.safety_loop = SafetyLoop(site, self.central_system, self.plant, self.orders, self.commands)
        self.planner = PlannerClient(site, store, worker) if worker else None
        self.proxy = Proxy(self.central_system, store)
        self._reload_fault = ""
        self.balance: PowerBalance | None = None
        self.cycled_s = self._asked_tick = self._pruned_s = -inf
        self._cycled = asyncio.Event()

    def healthy(self) -> bool:
        """Return whether the safety loop has run recently."""
        return abs(self.clock() - self.cycled_s) <= self.site.max_reading_age_s

    async def reload(self, read_site: Callable[[], LiveSite]) -> None:
        """Read the site file anew and apply it. If any of it cannot be applied, none is, and an alarm says why."""
        try:
            site = await asyncio.to_thread(read_site)
            self._reload_fault = " ".join(obstacles(self.site, site, self.central_system.connectors, self.clock()))
        except InputError as error:
            self._reload_fault = " ".join(error.faults)
        if self._reload_fault:
            self.alarms.note("reload_refused", "", self._reload_fault, logging.WARNING)
            return
        self.central_system.apply_site(site)
        self.site = self.plant.site = site
        self.safety_loop.apply_site(site)
        self.proxy.follow_chargers()
        if self.planner:
            self.planner.apply_site(site)
        self.alarms.note("reloaded", "", f"The site file is applied. It lists {len(site.live.chargers)} chargers.")

    def cycle(self) -> None:
        """Run the safety loop once, update the alarms and record the measurements.

        It waits for nothing: not for a device, the disk or the planner.
        """
        now_s = self.clock()
        if self.cycled_s > -inf and not self.healthy():
            self.safety_loop.handle_clock_jump(self.cycled_s, now_s)
            text = f"The clock has jumped, or the safety loop has stalled: {now_s - self.cycled_s:+.0f} s."
            self.alarms.note("time_gap", "", text, logging.WARNING)
            self.cycled_s = -inf  # So that this is done once, even if the cycle fails.
        self.balance = self.safety_loop.cycle(now_s)
        self.alarms.update({(kind, subject): text for kind, subject, text in self._alarm_conditions(now_s)})
        self._recorder.add(now_s, self.plant.measurements(self.balance, now_s) if self.balance else {})
        if abs(now_s - self._pruned_s) >= HOUR_S:
            data_before_s = now_s - self.site.live.retention.total_seconds()
            logs_before_s = now_s - self.site.live.log_retention.total_seconds()
            self.store.post(prune, data_before_s=data_before_s, logs_before_s=logs_before_s)
            self._pruned_s = now_s
        self.cycled_s = now_s
        self._cycled.set()

    def _alarm_conditions(self, now_s: float) -> Conditions:
        yield from meter_alarms(self.site, self.plant, self.balance, self.safety_loop.import_limit_kw(now_s))
        yield from modbus_alarms(self.site, self.plant, now_s)
        yield from charger_alarms(self.central_system, now_s)
        yield from self.proxy.alarm_conditions(now_s)
        if self._reload_fault:
            yield "site_file", "", printable(f"The changed site file is not applied. {self._reload_fault}")
        if (advice := self.safety_loop.advice) and advice.fault:
            yield "planner", "", printable(advice.fault)
        if self.store.fault:
            yield "storage", "", f"The database cannot be written: {self.store.fault}."

    async def ask_planner(self) -> None:
        """Send the planner a snapshot, at most once in each tick, and hand its advice to the safety loop."""
        now_s = self.clock()
        tick = now_s // self.site.tick_s
        if self.planner and tick != self._asked_tick and (snapshot := self.safety_loop.snapshot(now_s)):
            self._asked_tick = tick
            self.safety_loop.advice = advice = await self.planner.ask(snapshot)
            for plan in advice.plans:
                self.alarms.note("plan", "", f"{len(plan.power_kw)} steps are committed ({plan.cause}).")

    async def run(self, *further_loops: Callable[[], Awaitable[None]]) -> None:
        """Run all loops on the real clock. Each device is polled in its own loop, so that none can hold up another."""
        async with asyncio.TaskGroup() as loops:
            for work in further_loops:
                loops.create_task(self._repeat(work, 0))
            for device in self.plant.devices.values():
                loops.create_task(self._repeat(device.poll, self.site.period_s))
            loops.create_task(self._repeat(self._measure_and_cycle, self.site.period_s))
            loops.create_task(self._repeat(self._cycle_if_overdue, 0))
            loops.create_task(self._repeat(self.ask_planner, min(self.site.period_s, 1)))

    async def step(self, *, with_planner: bool = True) -> None:
        """Run every loop once on a driven clock, and wait for the answers to all commands."""
        await asyncio.gather(*(device.poll() for device in self.plant.clients))
        if with_planner:
            await self.ask_planner()
        self.cycle()
        if self.commands.underway:
            await asyncio.wait(self.commands.underway)

    async def close(self) -> None:
        """Stop commanding, and close the backend, Modbus and the planner. The limits expire by themselves."""
        for task in (underway := list(self.commands.underway)):
            task.cancel()
        await asyncio.gather(*underway, return_exceptions=True)
        self.central_system.hand_over()
        await self.proxy.close()
        for device in self.plant.clients:
            device.close()
        if self.planner:
            await self.planner.close()

    async def _measure_and_cycle(self) -> None:
        if self.plant.meter:
            await self.plant.meter.poll()
        self.cycle()

    async def _cycle_if_overdue(self) -> None:
        """Run the safety loop without a new reading, if a slow meter keeps `_measure_and_cycle` waiting."""
        self._cycled.clear()
        with suppress(TimeoutError):
            await asyncio.wait_for(self._cycled.wait(), 1.25 * self.site.period_s)
            return
        self.cycle()

    async def _repeat(self, work: Callable[[], Awaitable[None]], period_s: float) -> None:
        """Call `work` once in each period until this task is cancelled."""
        loop = asyncio.get_running_loop()
        task = asyncio.current_task()
        while task and not task.cancelling():  # pymodbus turns a cancellation into an error of its own.
            due_s = loop.time() + period_s
            try:
                await work()
            except Exception:  # The other loops go on, and /health shows it if the safety loop is the one.
                _LOG.exception("A loop failed, and is tried again.")
            if not task.cancelling():
                await asyncio.sleep(due_s - loop.time())
