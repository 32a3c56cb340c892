"""The options of a sizing: their checks, and the variants of the study that they lead to."""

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
SIGNIFICANCE = 0.05
"""The chance, at most, with which a battery that is too small may keep the plan on every day of a run."""


@dataclass(frozen=True, eq=False)
class SizingOptions:
    """The checked options of a sizing.

    A size is the capacity of all the `batteries` together. In the study, they have `study_kwh` and `study_kw`.
    """

    study: Study
    sizes_kwh: list[float]
    periods: dict[str, ReplanOptions | None]  # by name, the longest first
    batteries: list[str]
    study_kwh: float
    study_kw: float
    keep_power: bool
    cost_per_kwh: float
    lifetime_years: float
    share: float

    @property
    def days_needed(self) -> int:
        """The number of days on which the plan must be kept."""
        return math.ceil(self.share * self.study.days * (1 - 1e-12))  # 0.55 * 100 is a little above 55.

    @property
    def days_to_support(self) -> int | None:
        """The shortest run whose days, if all are kept, show the share at `SIGNIFICANCE`. None for a share of 1."""
        return None if self.share == 1 else math.ceil(math.log(SIGNIFICANCE) / math.log(self.share))

    def power_kw(self, size_kwh: float) -> float:
        """Return the power of the scaled batteries together at a size."""
        return self.study_kw if self.keep_power else self.study_kw * (size_kwh / self.study_kwh)

    def daily_battery_cost(self, size_kwh: float) -> float:
        """Return the price spread evenly over the lifetime, without interest: Stai et al. (2020), section 6.4."""
        return size_kwh * self.cost_per_kwh / (365 * self.lifetime_years)

    def variant(self, period: str, size_kwh: float) -> Study:
        """Return the study at one size and one re-dispatch period."""
        factor = size_kwh / self.study_kwh
        scaled = ["capacity_kwh", *([] if self.keep_power else ["max_power_kw", "max_apparent_kva", "dead_band_kw"])]
        devices = list(self.study.devices)
        for index, entry in enumerate(devices):
            if isinstance(entry, BatteryEntry) and entry.name in self.batteries:
                update = {key: rating * factor for key in scaled if (rating := getattr(entry, key))}
                if entry.circuit:
                    update["circuit"] = _in_parallel(entry.circuit, factor) if size_kwh else None
                devices[index] = entry.model_copy(update=update)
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


def checked_options(
    study: Study,
    *,
    sizes_kwh: Sequence[float] | None,
    replan: Sequence[str] | None,
    batteries: Sequence[str] | None,
    keep_power: bool,
    cost_per_kwh: float,
    lifetime_years: float,
    share: float,
) -> SizingOptions:
    """Return the options with their defaults. Raise `InputError` with every fault in them, the data and the network."""
    faults = list(_number_faults(_as_list(sizes_kwh), cost_per_kwh, lifetime_years, share))
    entries = _battery_entries(study, _as_list(batteries), faults)
    periods = _replan_periods(study, _as_list(replan), faults)
    for options in periods.values() or [None]:  # No fault depends on the size.
        try:
            prepared = prepare_variant(study.model_copy(update={"replan": options}))
        except InputError as error:
            faults += error.faults
    if faults:
        raise InputError(*dict.fromkeys(faults))
    study_kwh = _total_rating(prepared, entries, "capacity_kwh")
    sizes = _as_list(sizes_kwh) or [study_kwh * factor for factor in _DEFAULT_FACTORS]
    return SizingOptions(
        study=study,
        sizes_kwh=sorted({abs(float(size)) for size in sizes}),
        periods=periods,
        batteries=[entry.name for entry in entries.values()],
        study_kwh=study_kwh,
        study_kw=_total_rating(prepared, entries, "max_power_kw"),
        keep_power=bool(keep_power),
        cost_per_kwh=float(cost_per_kwh),
        lifetime_years=float(lifetime_years),
        share=float(share),
    )


def _as_list(values: Any) -> list[Any]:
    """Return the values as a list. A single value stands for a list of one."""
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


def _battery_entries(study: Study, names: list[str], faults: list[str]) -> dict[int, BatteryEntry]:
    """Return the battery entries to scale, by their position in `devices`, and add to `faults`."""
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


def _total_rating(prepared: Prepared, entries: dict[int, BatteryEntry], rating: str) -> float:
    """Return a rating summed over the entries' batteries. Only the network tells how many an entry has."""
    listings = [listing for assembly in prepared.assemblies for listing in assembly.listings]
    return sum(
        getattr(entry, rating) * int((listing.order[:, 0] == index).sum())
        for index, entry in entries.items()
        for listing in listings
    )


def _replan_periods(study: Study, asked: list[str], faults: list[str]) -> dict[str, ReplanOptions | None]:
    """Return the `replan` section for each period, the longest first, and add to `faults`.

    Each has the study's other keys of `replan`. A default period that is too short for `fixed` is left out.
    """
    other_keys = study.replan.model_dump(exclude={"every"}) if study.replan else {}
    in_study = [duration_text(study.replan.every)] if study.replan and study.replan.every else []
    periods: dict[str, ReplanOptions | None] = {}
    for period in asked or [*_DEFAULT_PERIODS, *in_study]:
        try:
            options = None if period == NEVER else {"every": period, **other_keys}
            replan = Study.model_validate(dict(study) | {"replan": options}).replan
            periods[duration_text(replan.every) if replan and replan.every else NEVER] = replan
        except ValidationError as error:
            if asked:
                cause = error.errors()[0]["msg"].removeprefix("Value error, ")
                faults.append(f"--replan {period}: {cause} For example: --replan {NEVER},6h")
    return dict(sorted(periods.items(), key=lambda pair: getattr(pair[1], "every", timedelta.max), reverse=True))
