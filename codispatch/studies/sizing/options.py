"""What a sizing is asked: its checks, and the variants of the study that it runs."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import timedelta
from numbers import Real
from typing import Any

from pydantic import ValidationError

from codispatch.files.circuits import read_circuit
from codispatch.model.errors import InputError
from codispatch.model.schema.base import duration_text, suggestion
from codispatch.model.schema.circuits import Branch, Circuit, CircuitRange
from codispatch.model.schema.devices import BatteryEntry
from codispatch.model.schema.methods import ReplanOptions
from codispatch.model.schema.study import Study, place
from codispatch.studies.build.prepare import Prepared
from codispatch.studies.sweep import prepare_variant

NEVER = "never"
_DEFAULT_PERIODS = (NEVER, "6h", "2h")
_DEFAULT_FACTORS = (0, 0.25, 0.5, 1, 2, 4)
_MOST_KWH = 1e9
LUCK = 0.05


@dataclass(frozen=True, eq=False)
class Question:
    """A size is the capacity of all the `batteries` together. They have `own_kwh` and `own_kw` in the study."""

    study: Study
    sizes_kwh: list[float]
    periods: dict[str, ReplanOptions | None]  # by name, the longest first
    batteries: list[str]
    own_kwh: float
    own_kw: float
    keep_power: bool
    cost_per_kwh: float
    lifetime_years: float
    share: float

    @property
    def days_needed(self) -> int:
        return math.ceil(self.share * self.study.days * (1 - 1e-12))  # 0.55 * 100 is a little above 55.

    @property
    def days_to_support(self) -> int | None:
        """From how many days on a battery below the share keeps them all only with a chance of LUCK, or less."""
        return None if self.share == 1 else math.ceil(math.log(LUCK) / math.log(self.share))

    def power_kw(self, size_kwh: float) -> float:
        return self.own_kw if self.keep_power else self.own_kw * (size_kwh / self.own_kwh)

    def daily_battery_cost(self, size_kwh: float) -> float:
        """Stai et al. (2020), section 6.4: the price spread evenly over the lifetime, without interest."""
        return size_kwh * self.cost_per_kwh / (365 * self.lifetime_years)

    def variant(self, period: str, size_kwh: float) -> Study:
        scaled = ["capacity_kwh", *([] if self.keep_power else ["max_power_kw", "max_apparent_kva", "dead_band_kw"])]
        devices = []
        for entry in self.study.devices:
            ratings = {key: getattr(entry, key) for key in scaled if entry.name in self.batteries}
            update = {key: rating * (size_kwh / self.own_kwh) for key, rating in ratings.items() if rating}
            if ratings and isinstance(entry, BatteryEntry) and entry.circuit:
                update["circuit"] = _in_parallel(entry.circuit, size_kwh / self.own_kwh) if size_kwh else None
            devices.append(entry.model_copy(update=update))
        return self.study.model_copy(update={"devices": tuple(devices), "replan": self.periods[period]})


def _in_parallel(circuit: Circuit, strings: float) -> Circuit:
    """Return the equivalent circuit of so many equal batteries in parallel: the same voltages, at more current."""
    ranges = tuple(
        CircuitRange(
            up_to_soc=soc_range.up_to_soc,
            voltage_v=soc_range.voltage_v,
            series_ohm=soc_range.series_ohm / strings,
            branches=tuple(Branch(ohm=rc.ohm / strings, farad=rc.farad * strings) for rc in soc_range.branches),
        )
        for soc_range in (read_circuit(circuit.file) if circuit.file else circuit.ranges or ())
    )
    limits = {key: limit * strings for key in ("max_current_a", "max_ramp_a_per_s") if (limit := getattr(circuit, key))}
    return circuit.model_copy(update={"file": None, "ranges": ranges, **limits})


def ask(
    study: Study,
    *,
    sizes_kwh: Sequence[float] | None,
    replan: Sequence[str] | None,
    batteries: Sequence[str] | None,
    keep_power: bool,
    cost_per_kwh: float,
    lifetime_years: float,
    share: float,
) -> Question:
    """Raises `InputError` with every fault in the options, the data and the network."""
    faults = list(_number_faults(_listed(sizes_kwh), cost_per_kwh, lifetime_years, share))
    entries = _entries(study, _listed(batteries), faults)
    periods = _periods(study, _listed(replan), faults)
    for options in periods.values() or [None]:  # No fault depends on the size.
        try:
            prepared = prepare_variant(study.model_copy(update={"replan": options}))
        except InputError as error:
            faults += error.faults
    if faults:
        raise InputError(*dict.fromkeys(faults))
    own_kwh, own_kw = (_total(prepared, entries, rating) for rating in ("capacity_kwh", "max_power_kw"))
    sizes = sorted({abs(float(size)) for size in _listed(sizes_kwh) or [own_kwh * f for f in _DEFAULT_FACTORS]})
    terms = bool(keep_power), float(cost_per_kwh), float(lifetime_years), float(share)
    return Question(study, sizes, periods, [entry.name for entry in entries.values()], own_kwh, own_kw, *terms)


def _listed(values: Any) -> list[Any]:
    """A single value stands for a list of one."""
    return [] if values is None else [values] if isinstance(values, str | Real) else list(values)


def _number_faults(sizes_kwh: list[Any], cost_per_kwh: Any, lifetime_years: Any, share: Any) -> Iterator[str]:
    def within(value: Any, low: float, high: float) -> bool:
        return isinstance(value, Real) and not isinstance(value, bool) and low <= float(value) <= high

    for size in sizes_kwh:
        if not within(size, 0, _MOST_KWH):
            yield f"--sizes {size}: a size is a number of kWh from 0 to {_MOST_KWH:,.0f}."
    if not within(cost_per_kwh, 0, 1e12):
        yield f"--cost-per-kwh {cost_per_kwh}: must be a price of 0 or more, such as 280."
    if not within(lifetime_years, 1 / 365, 1000):
        yield f"--lifetime-years {lifetime_years}: must be from a day to 1000 years, such as 20."
    if not within(share, 0, 1) or share == 0:
        yield f"--share {share}: must be above 0 and at most 1. For 95 % of days, write 0.95."


def _entries(study: Study, names: list[str], faults: list[str]) -> dict[int, BatteryEntry]:
    """The batteries to scale, by their place among the devices."""
    entries = {index: entry for index, entry in enumerate(study.devices) if isinstance(entry, BatteryEntry)}
    if not entries:
        faults.append(
            f"{place(study, 'devices')}: there is no battery to size. Add one, of any size, where it belongs."
        )
        return {}
    known = [entry.name for entry in entries.values()]
    faults += [
        f"--battery {name}: the study has no such battery. {suggestion(str(name), known)}"
        for name in names
        if name not in known
    ]
    chosen = {index: entry for index, entry in entries.items() if not names or entry.name in names}
    for rating in ("capacity_kwh", "max_power_kw"):
        if chosen and not any(getattr(entry, rating) for entry in chosen.values()):
            faults.append(f"{place(study, 'devices', min(chosen), rating)}: 0 cannot be scaled. Give it a rating.")
    return chosen


def _total(prepared: Prepared, entries: dict[int, BatteryEntry], rating: str) -> float:
    """Only the network tells how many members a population has."""
    listings = [listing for assembly in prepared.assemblies for listing in assembly.listings]
    return sum(
        getattr(entry, rating) * int((listing.order[:, 0] == index).sum())
        for index, entry in entries.items()
        for listing in listings
    )


def _periods(study: Study, asked: list[str], faults: list[str]) -> dict[str, ReplanOptions | None]:
    """Each has the study's other keys of `replan`. A default period that cannot hold so many steps is left out."""
    fixed = study.replan.model_dump(exclude={"every"}) if study.replan else {}
    own = [duration_text(study.replan.every)] if study.replan and study.replan.every else []
    periods: dict[str, ReplanOptions | None] = {}
    for period in asked or [*_DEFAULT_PERIODS, *own]:
        try:
            options = None if period == NEVER else {"every": period, **fixed}
            replan = Study.model_validate(dict(study) | {"replan": options}).replan
            periods[duration_text(replan.every) if replan and replan.every else NEVER] = replan
        except ValidationError as error:
            if asked:
                cause = error.errors()[0]["msg"].removeprefix("Value error, ")
                faults.append(f"--replan {period}: {cause} For example: --replan {NEVER},6h")
    return dict(sorted(periods.items(), key=lambda pair: getattr(pair[1], "every", timedelta.max), reverse=True))
