"""The parts of a running site, and the loops that turn them."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from math import inf

from codispatch.live.chargers.ocpp_events import Desk
from codispatch.live.clock import Clock
from codispatch.live.modbus.plant import Balance, Plant
from codispatch.live.planning.planner_client import WORKER, Adviser
from codispatch.live.safety import alarm_conditions as causes
from codispatch.live.safety.alarms import Alarms, printable
from codispatch.live.safety.commands import Commands
from codispatch.live.safety.orders import Orders
from codispatch.live.safety.safety_loop import Guard
from codispatch.live.site import Site
from codispatch.live.storage.database import Store, prune
from codispatch.live.storage.records import Recorder
from codispatch.model.timeline import HOUR_S

_LOG = logging.getLogger("codispatch.live")


class Runtime:
    def __init__(self, site: Site, store: Store, clock: Clock, worker: Sequence[str] | None = WORKER) -> None:
        """Without a `worker`, nothing is planned."""
        self.site, self.store, self.clock = site, store, clock
        self.alarms, self.orders, self._recorder = Alarms(store, clock), Orders(store), Recorder(store)
        self.desk = Desk(site, store, clock, self.alarms)
        self.plant = Plant(site, clock, self.desk.outlets, self.desk.inherited_until_s)
        self.commands = Commands(store, clock, site.live.validity.total_seconds())
        self.guard = Guard(site, self.desk, self.plant, self.orders, self.commands)
        self.adviser = Adviser(site, store, worker) if worker else None
        self.balance: Balance | None = None
        self.cycled_s = self._asked_s = self._pruned_s = -inf
        self._cycled = asyncio.Event()

    def healthy(self) -> bool:
        return abs(self.clock() - self.cycled_s) <= self.site.silence_s

    def cycle(self) -> None:
        """The safety loop. It waits for nothing: not for a device, the disk or the planner."""
        now_s = self.clock()
        if self.cycled_s > -inf and not self.healthy():
            self.guard.prolong_leases(self.cycled_s, now_s)
            text = f"The clock has jumped, or the safety loop has stood: {now_s - self.cycled_s:+.0f} s."
            self.alarms.note("time_gap", "", text, logging.WARNING)
            self.cycled_s = -inf  # So that this is done once, even if the cycle fails.
        self.balance = self.guard.cycle(now_s)
        found = [
            *causes.of_meter(self.site, self.plant, self.balance, self.guard.import_kw(now_s)),
            *causes.of_devices(self.site, self.plant, now_s),
            *causes.of_chargers(self.desk, now_s),
        ]
        if self.guard.advice and self.guard.advice.fault:
            found.append(("planner", "", printable(self.guard.advice.fault)))
        if self.store.fault:
            found.append(("storage", "", f"The database cannot be written: {self.store.fault}."))
        self.alarms.update({(kind, subject): text for kind, subject, text in found})
        self._recorder.add(now_s, self.plant.measurements(self.balance, now_s) if self.balance else {})
        if abs(now_s - self._pruned_s) >= HOUR_S:
            kept_s, logged_s = (own.total_seconds() for own in (self.site.live.retention, self.site.live.log_retention))
            self.store.post(prune, data_before_s=now_s - kept_s, logs_before_s=now_s - logged_s)
            self._pruned_s = now_s
        self.cycled_s = now_s
        self._cycled.set()

    async def consult(self) -> None:
        """Ask the planner, once in each tick."""
        now_s, tick_s = self.clock(), self.site.tick_s
        if self.adviser and now_s // tick_s * tick_s != self._asked_s and (snapshot := self.guard.snapshot(now_s)):
            self._asked_s = now_s // tick_s * tick_s
            self.guard.advice = advice = await self.adviser.ask(snapshot)
            for plan in advice.plans:
                self.alarms.note("plan", "", f"{len(plan.power_kw)} steps are committed ({plan.cause}).")

    async def run(self) -> None:
        """On a clock that runs by itself. Each device has a loop of its own, so that none can hold up another."""
        async with asyncio.TaskGroup() as loops:
            for device in self.plant.devices.values():
                loops.create_task(self._repeat(device.poll, self.site.period_s))
            loops.create_task(self._repeat(self._measure_and_cycle, self.site.period_s))
            loops.create_task(self._repeat(self._cycle_if_overdue, 0))
            loops.create_task(self._repeat(self.consult, min(self.site.period_s, 1)))

    async def step(self, *, consults: bool = True) -> None:
        """On a driven clock: one turn of every loop, and the answers to all that it sent."""
        await asyncio.gather(*(device.poll() for device in (self.plant.meter, *self.plant.devices.values())))
        if consults:
            await self.consult()
        self.cycle()
        if self.commands.underway:
            await asyncio.wait(self.commands.underway)

    async def close(self) -> None:
        """Limits that are out expire by themselves."""
        for task in (underway := list(self.commands.underway)):
            task.cancel()
        await asyncio.gather(*underway, return_exceptions=True)
        for device in (self.plant.meter, *self.plant.devices.values()):
            device.close()
        if self.adviser:
            await self.adviser.close()

    async def _measure_and_cycle(self) -> None:
        await self.plant.meter.poll()
        self.cycle()

    async def _cycle_if_overdue(self) -> None:
        """While the meter keeps its own loop waiting."""
        self._cycled.clear()
        with suppress(TimeoutError):
            await asyncio.wait_for(self._cycled.wait(), 1.25 * self.site.period_s)
            return
        self.cycle()

    async def _repeat(self, work: Callable[[], Awaitable[None]], period_s: float) -> None:
        loop, task = asyncio.get_running_loop(), asyncio.current_task()
        while task and not task.cancelling():  # pymodbus turns a cancellation into an error of its own.
            due_s = loop.time() + period_s
            try:
                await work()
            except Exception:  # The other loops go on, and /health shows it if the safety loop is the one.
                _LOG.exception("A loop failed, and is tried again.")
            if not task.cancelling():
                await asyncio.sleep(due_s - loop.time())
