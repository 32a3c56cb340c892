"""Build a study's forecaster, and check before the run that it can give what the methods need."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain

import numpy as np

from codispatch.agents.config import Feeder
from codispatch.coordinator.planning.registry import method_of
from codispatch.files.forecasts import read_forecast
from codispatch.files.series import read_weather
from codispatch.forecast.methods import make_forecaster
from codispatch.forecast.net_load import net_load_of
from codispatch.forecast.regression.forecaster import Regression
from codispatch.model.errors import InputError
from codispatch.model.forecast import Forecast, Forecaster, History
from codispatch.model.given_forecast import GivenForecast
from codispatch.model.rounds import Round
from codispatch.model.schema.base import suggestion
from codispatch.model.schema.forecasts import FileOptions, SimilarDaysOptions, WeatherOptions
from codispatch.model.timeline import Timeline, local_text
from codispatch.model.weather import IRRADIANCE, Weather
from codispatch.studies.build.diagnostics import Diagnostics
from codispatch.studies.build.network_profiles import OUTSIDE_THE_YEAR, SOURCE_PREFIX


def read_forecaster(diagnostics: Diagnostics, rounds: Sequence[Round]) -> Forecaster | None:
    """Return the study's forecaster, or None if its options or files have faults. Call it after reading the sources."""
    study = diagnostics.study
    faults = len(diagnostics.faults)
    weather = tuple(_read_weather(diagnostics))
    given = dict(_read_given_forecasts(diagnostics, rounds))
    with diagnostics.at("forecast", "holidays"):
        forecaster, assumed = make_forecaster(
            study.forecast,
            scenarios=study.plan.scenarios,
            zone=study.timezone,
            seed=study.seed,
            weather=weather,
            given=given,
        )
        diagnostics.assumptions += assumed
    return forecaster if len(diagnostics.faults) == faults else None


def new_forecasts_s(diagnostics: Diagnostics, forecaster: Forecaster | None, run: Timeline) -> list[int]:
    """Return the times at which the issue of a forecast starts a new plan."""
    if not forecaster or not diagnostics.study.replan or "forecast" not in diagnostics.study.replan.when:
        return []
    issued_s = sorted({time_s for given in getattr(forecaster, "given", {}).values() for time_s in given.issued_s})
    if not isinstance(diagnostics.study.forecast, FileOptions):
        cause = "only the forecast `file` has times of issue. The others are new at any time, so use replan.every."
        diagnostics.fault("replan", "when", cause=cause)
    elif not any(run.start_s < time_s < run.end_s for time_s in issued_s):
        diagnostics.warnings.append("No forecast is issued during the run, so none starts a new plan. See `issued`.")
    return issued_s


def _read_weather(diagnostics: Diagnostics) -> Iterator[Weather]:
    options = diagnostics.study.forecast
    for name, spec in options.weather.items() if isinstance(options, WeatherOptions) else ():
        if isinstance(options, SimilarDaysOptions) and name != IRRADIANCE:
            diagnostics.warnings.append(
                f"The weather {name!r} is not used: similar_days reads only the one named {IRRADIANCE!r}."
            )
            continue
        with diagnostics.at("forecast", "weather", name):
            yield Weather(name, diagnostics.read(read_weather, spec), int(spec.known_ahead.total_seconds()))


def _read_given_forecasts(diagnostics: Diagnostics, rounds: Sequence[Round]) -> Iterator[tuple[str, GivenForecast]]:
    """Yield the user's forecasts, each with the name that its source has in a history."""
    study, options = diagnostics.study, diagnostics.study.forecast
    if not isinstance(options, FileOptions):
        return
    keys = [entry.name for entry in study.devices if entry.kind in ("load", "pv")]
    keys += [profile_key(index) for index in range(len(study.profiles))]
    if others := [key for key in keys if key not in options.sources]:
        diagnostics.assumptions.append(f"forecast.sources has no file for {', '.join(others)}, so like days stand in.")
    read = []
    for key, spec in options.sources.items():
        if keys.count(key) != 1:
            cause = f"no load, PV or profile has this name. {suggestion(key, keys) if keys else 'Remove it.'}"
            diagnostics.fault(
                "forecast", "sources", key, cause="a profile has this name too." if key in keys else cause
            )
            continue
        if any(profile.columns and profile_key(index) == key for index, profile in enumerate(study.profiles)):
            cause = "this profile has a series for each row, and one forecast cannot stand for them all. Remove it."
            diagnostics.fault("forecast", "sources", key, cause=cause)
            continue
        with diagnostics.at("forecast", "sources", key):
            read.append(given := diagnostics.read(read_forecast, spec))
            _check_coverage(diagnostics, key, given, rounds)
            if key in diagnostics.sources:
                name, level_per_kw = diagnostics.sources[key]
                yield name, given.scaled(level_per_kw)
    _check_scenarios(diagnostics, options, read)


def profile_key(index: int) -> str:
    """Return the key of a profile in `forecast.sources`."""
    return f"profile_{index}"


def _check_coverage(diagnostics: Diagnostics, key: str, given: GivenForecast, rounds: Sequence[Round]) -> None:
    """Check that each day's plan has a forecast of every step up to the day's end. Its replans then have one too."""
    uncovered = []
    for round_ in rounds:
        steps = replace(round_.horizon, steps=round_.committed_steps.stop)
        if round_.kind == "day" and (gaps := np.isnan(given.known_at(round_.issued_s, steps, slice(1))[0])).any():
            uncovered.append((round_.issued_s, int(steps.starts_s[gaps][0])))
    if uncovered:
        gate, step = (local_text(time_s, diagnostics.study.timezone) for time_s in uncovered[0])
        more = f", and {len(uncovered) - 1} later plans lack steps too" * (len(uncovered) > 1)
        cause = f"{given.file} has no forecast for {step} that is known at the gate, {gate}{more}."
        cure = "Complete the file, check its `issued`, or change the days or plan.gate."
        diagnostics.fault("forecast", "sources", key, cause=f"{cause} {cure}")


def _check_scenarios(diagnostics: Diagnostics, options: FileOptions, read: list[GivenForecast]) -> None:
    """Check that all files, and the weights, have the same number of scenarios."""
    counts = {given.columns: given.file for given in read if given.kind == "scenarios"}
    if len(counts) > 1:
        sizes = " and ".join(f"{file} has {count}" for count, file in counts.items())
        cause = f"scenarios go together by number, but {sizes}. Make them as many."
        diagnostics.fault("forecast", "sources", cause=cause)
    elif options.weights and len(read) == len(options.sources) and len(options.weights) not in counts:
        cause = f"there are {len(options.weights)} for {max(counts, default='no')} scenarios. Give one for each."
        diagnostics.fault("forecast", "weights", cause=cause)
    points = [given.file for given in read if given.kind == "point"]
    if 0 < len(points) < len(read):
        diagnostics.assumptions.append(f"The single forecast in {', '.join(points)} adds nothing to the spread.")


def try_forecasts(diagnostics: Diagnostics, forecaster: Forecaster, feeder: Feeder, rounds: Sequence[Round]) -> None:
    """Make the first week's forecasts, to find faults before the run.

    A week has every kind of day, and later forecasts have more history still.
    """
    daily = [round_ for round_ in rounds if round_.kind == "day"][:7]
    # A replan also looks into the day after. The week's last one reaches furthest.
    replans = [round_ for round_ in rounds if round_.kind != "day" and round_.issued_s < daily[-1].committed.end_s]

    # The regression can fail only where its like days do.
    tried = forecaster.like_days if isinstance(forecaster, Regression) else forecaster
    with diagnostics.at("start"):
        for round_ in chain(daily, replans[-1:]):
            known_s = round_.known_until_s(foresight=forecaster.sees_future)
            history = History.join([devices.history(known_s) for devices in feeder.devices])
            try:
                forecast = tried.forecast(history, round_.horizon, round_.issued_s)
            except InputError as error:
                cure = f" Or set {OUTSIDE_THE_YEAR}."
                raise InputError(*(fault + cure * (SOURCE_PREFIX in fault) for fault in error.faults)) from None
            _check_spread(diagnostics, forecast, history, certain=forecaster.sees_future)
            if isinstance(forecaster, Regression) and history.sources and round_ is daily[0]:
                diagnostics.assumptions.append(forecaster.assumption(history, round_.horizon, round_.issued_s))


def _check_spread(diagnostics: Diagnostics, forecast: Forecast, history: History, *, certain: bool) -> None:
    """Record a fault if the planner needs scenarios or a spread, and the forecast has a single value a step."""
    study, method = diagnostics.study, diagnostics.study.plan.method
    if certain or len(forecast.weights) > 1:
        return
    cure = "Set plan.scenarios to 2 or more"
    if study.plan.scenarios > 1 and isinstance(study.forecast, FileOptions):
        cure = "Give quantiles or scenarios in forecast.sources"
    if (needs := method_of(study.plan).needs) == "scenarios":
        diagnostics.fault(
            "plan", "method", cause=f"{method} needs at least two scenarios. {cure}, or use deterministic."
        )
    elif needs == "spread" and net_load_of(forecast, history.sources, 1, certain=False) is None:
        cause = f"{method} needs a forecast with a spread, and this one has a single value for each step."
        diagnostics.fault("plan", "method", cause=f"{cause} {cure}, or use deterministic.")
