"""The second pass over a study: read its data and its network, and build its feeders. No agent runs yet."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import timedelta
from itertools import chain, groupby
from math import inf
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from codispatch.agents.config import Feeder, RunConfig
from codispatch.agents.runtime.placement import MOST_ACTORS, actor_count, default_placement
from codispatch.coordinator.planning.registry import method_of
from codispatch.grid.wiring import Trunk, Unsupplied, Wiring
from codispatch.model.drivers import Hedging
from codispatch.model.errors import InputError
from codispatch.model.nesting import Nesting
from codispatch.model.rounds import Replanning, Round, daily_rounds
from codispatch.model.schema.extensions import built_in_key
from codispatch.model.schema.forecasts import PerfectOptions
from codispatch.model.schema.inputs import TableFile
from codispatch.model.schema.study import Study, place
from codispatch.model.series import Series
from codispatch.model.timeline import Timeline, midnight_s
from codispatch.studies.build.assembly import Assembly
from codispatch.studies.build.buses import StudyGrid, open_grid
from codispatch.studies.build.compatibility import check_fit
from codispatch.studies.build.devices import Builder
from codispatch.studies.build.diagnostics import Diagnostics
from codispatch.studies.build.forecasting import new_forecasts_s, read_forecaster, try_forecasts
from codispatch.studies.build.groups import nest_groups, ports_of
from codispatch.studies.build.present import Present
from codispatch.studies.build.profiles import add_profiles
from codispatch.studies.build.series import power_series
from codispatch.studies.build.sharding import deal_devices
from codispatch.studies.build.shared_limits import across_islands, check_sharing, limits_of
from codispatch.studies.build.tariffs import read_tariff

if TYPE_CHECKING:
    from codispatch.agents.runtime.coupled_islands import CoupledIslands
    from codispatch.studies.build.splitting import Split

Answer = TypeVar("Answer")

_PROBABLY = 0.5  # Without a demand charge, this chance only orders the cars under a limit.


@dataclass(frozen=True, eq=False)
class Prepared:
    study: Study
    control: RunConfig
    rounds: list[Round]
    placement: str
    feeders: list[Feeder]
    assemblies: list[Assembly]
    group_names: list[str]
    warnings: list[str]
    assumptions: list[str]
    islands: list[list[int]]  # the numbers of the feeders that are simulated together
    unsupplied: Unsupplied

    @property
    def feeders_by_island(self) -> list[list[Feeder]]:
        return [[self.feeders[number] for number in island] for island in self.islands]

    @property
    def together(self) -> "CoupledIslands | None":
        """None if the islands share nothing with one another."""
        if not across_islands(self.study, self.feeders_by_island):
            return None
        from codispatch.agents.runtime.coupled_islands import CoupledIslands

        return CoupledIslands(self.feeders_by_island, self.study.city)

    def by_feeder(self, answers: Mapping[int, Sequence[Answer]]) -> dict[int, Answer]:
        """From some islands' answers, which have an item for each of their feeders."""
        pairs = (zip(self.islands[island], own, strict=True) for island, own in answers.items())
        return dict(sorted(chain.from_iterable(pairs), key=lambda pair: pair[0]))


def prepare(study: Study, present: Present | None = None, given: Mapping[TableFile, object] | None = None) -> Prepared:
    """Raises `InputError` with every fault in the data and the network.

    With `present`, its round is the only one, and no measurement after its gate is needed or kept. `given` holds
    data in place of some files.
    """
    diagnostics = Diagnostics(study, present, _files=dict(given or {}))
    if present:
        rounds, run = [present.round], present.round.horizon.window(0, present.round.committed_steps.stop)
    else:
        run = run_timeline(study)
        rounds = daily_rounds_of(study, run)
    site = open_grid(diagnostics)
    split = _split(diagnostics, site)
    site = split.site if split else site
    nesting, first_gate_s = nest_groups(diagnostics), rounds[0].issued_s
    foresight = isinstance(study.forecast, PerfectOptions)
    assemblies = Builder(diagnostics, site, run, nesting, first_gate_s=first_gate_s, foresight=foresight).build()
    add_profiles(diagnostics, site, assemblies, run)
    trunks: list[Trunk | None] = [None] * len(assemblies)
    if split:
        site, assemblies, trunks = split.in_use(assemblies)
    forecaster = read_forecaster(diagnostics, rounds)
    replanning = replanning_of(study, rounds)
    if study.replan:
        every_s = study.replan.every and _seconds(study.replan.every)
        rounds = replanning.rounds(every_s=every_s or None, forecasts_s=new_forecasts_s(diagnostics, forecaster, run))
    tariff = read_tariff(diagnostics, run)
    feeders = _feeders(diagnostics, site, assemblies, trunks, nesting) if site else []
    check_sharing(diagnostics, feeders)
    target = _target(diagnostics, run, len(feeders))
    if forecaster:
        for feeder in feeders:
            try_forecasts(diagnostics, forecaster, feeder, rounds)
    placement = study.placement or ("packed" if study.workers else default_placement(feeders))
    if placement == "actors" and (count := actor_count(feeders)) > MOST_ACTORS:
        diagnostics.fault("placement", cause=f"{count} actors would not fit in memory. Use packed above {MOST_ACTORS}.")
    check_fit(diagnostics, feeders, run)
    diagnostics.raise_faults()
    assert forecaster is not None
    assert site is not None
    tick_s = _seconds(study.tick or study.step)
    control = RunConfig(
        run,
        tick_s,
        tariff,
        forecaster,
        study.plan,
        study.track,
        study.disperse.method,
        Hedging(study.drivers.fairness, study.drivers.peak_risk if study.tariff.demand_per_kw else _PROBABLY),
        target,
        study.seed,
        study.tolerance_kw or 0,
        replanning,
        study.city,
    )
    warnings, assumptions = (list(dict.fromkeys(notes)) for notes in (diagnostics.warnings, diagnostics.assumptions))
    islands = [[*own] for _, own in groupby(range(len(feeders)), key=lambda own: feeders[own].trunk or own)]
    return Prepared(
        study,
        control,
        rounds,
        placement,
        feeders,
        assemblies,
        nesting.names,
        warnings,
        assumptions,
        islands,
        site.unsupplied,
    )


def _seconds(duration: timedelta) -> int:
    return int(duration.total_seconds())


def run_timeline(study: Study) -> Timeline:
    step_s = _seconds(study.step)
    midnights_s = np.array([midnight_s(study.start + timedelta(days=n), study.timezone) for n in range(study.days + 1)])
    if (np.diff(midnights_s) % step_s).any():
        cause = f"a clock change in {study.timezone} is no whole number of steps. Use a shorter step."
        raise InputError(f"{place(study, 'step')}: {cause}")
    return Timeline(int(midnights_s[0]), step_s, int(midnights_s[-1] - midnights_s[0]) // step_s, study.timezone)


def daily_rounds_of(study: Study, run: Timeline) -> list[Round]:
    return daily_rounds(run, gate_s=_seconds(study.plan.gate), lookahead_s=_seconds(study.plan.lookahead))


def replanning_of(study: Study, daily: list[Round]) -> Replanning:
    if (options := study.replan) is None:
        return Replanning(daily)
    keeps = options.commitment == "keep" if options.commitment else method_of(study.plan).plans_updates
    return Replanning(daily, options.fixed, keeps, options.drift if "alert" in options.when else None)


def _split(diagnostics: Diagnostics, site: StudyGrid | None) -> "Split | None":
    study = diagnostics.study
    if site is None or study.split == "slack":
        return None
    if study.network is None:
        diagnostics.fault("split", cause="there is no network to split. Add `network`, or remove this key.")
        return None
    from codispatch.studies.build.splitting import Split

    return Split.of(site, study.split)


def _feeders(
    diagnostics: Diagnostics,
    site: StudyGrid,
    assemblies: list[Assembly],
    trunks: list[Trunk | None],
    nesting: Nesting[str],
) -> list[Feeder]:
    limits, own_and_shared = diagnostics.study.limits, limits_of(diagnostics, site.names, trunks)
    if (limits.min_voltage_pu or 0) >= (limits.max_voltage_pu or inf):
        diagnostics.fault("limits", "min_voltage_pu", cause="must be below max_voltage_pu.")
    feeders = []
    for index, (assembly, ports) in enumerate(zip(assemblies, ports_of(diagnostics, nesting, assemblies), strict=True)):
        connection, shared = own_and_shared[index]
        feeder = Feeder(
            name=site.names[index],
            wiring=Wiring(site.networks[index], tuple(assembly.allocations), ports),
            reference=site.references[index],
            connection=connection,
            sources=tuple(assembly.sources),
            shards=deal_devices(assembly.controlled, ports, diagnostics.study.shards),
            meter=np.concatenate([np.zeros(0, dtype=np.int64), *assembly.unit_meters]),
            generators=tuple(assembly.generators),
            trunk=trunks[index],
            shared=shared,
        )
        feeders.append(feeder)
    return feeders


def _target(diagnostics: Diagnostics, run: Timeline, feeders: int) -> Series | None:
    if spec := built_in_key(diagnostics.study.plan, "target"):
        with diagnostics.at("plan", "target"):
            if feeders > 1:
                raise InputError(f"a target is for one feeder, and the network has {feeders}. Remove it.")
            return power_series(diagnostics, spec, run)
    return None
