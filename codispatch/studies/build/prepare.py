"""Read a study's data and its network, check them, and build its feeders. No agent runs yet."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import timedelta
from itertools import groupby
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
from codispatch.model.schema.inputs import TableFile
from codispatch.model.schema.study import Study, place
from codispatch.model.series import Series
from codispatch.model.tariff import Publication
from codispatch.model.timeline import Timeline, midnight_s
from codispatch.studies.build.assembly import Assembly
from codispatch.studies.build.buses import StudyGrid, open_grid
from codispatch.studies.build.compatibility import check_compatibility
from codispatch.studies.build.devices import DeviceBuilder
from codispatch.studies.build.diagnostics import Diagnostics
from codispatch.studies.build.forecasting import new_forecasts_s, read_forecaster, try_forecasts
from codispatch.studies.build.limits import check_coupling, couples_islands, feeder_limits, nest_groups, ports_of
from codispatch.studies.build.present import Present
from codispatch.studies.build.profiles import add_profiles
from codispatch.studies.build.series import power_series
from codispatch.studies.build.sharding import shard_devices
from codispatch.studies.build.tariffs import read_tariff

if TYPE_CHECKING:
    from codispatch.agents.runtime.coupled_islands import CoupledIslands
    from codispatch.studies.build.networks import Split

Item = TypeVar("Item")

_PEAK_RISK_WITHOUT_CHARGE = 0.5  # Without a demand charge, this chance only orders the cars under a limit.


@dataclass(frozen=True, eq=False)
class Prepared:
    """A study that is ready to run. `feeders` and `assemblies` have an item for each feeder."""

    study: Study
    config: RunConfig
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
        """The feeders of each island."""
        return [[self.feeders[number] for number in island] for island in self.islands]

    @property
    def is_three_phase(self) -> bool:
        """Whether the load flow of any feeder has three phases."""
        return any(feeder.wiring.network.phases == 3 for feeder in self.feeders)

    @property
    def coupled_islands(self) -> "CoupledIslands | None":
        """The coordinator of islands that share a limit or a plan, or None if they share nothing."""
        if not couples_islands(self.study, self.feeders_by_island):
            return None
        from codispatch.agents.runtime.coupled_islands import CoupledIslands

        return CoupledIslands(self.feeders_by_island, self.study.city)

    def by_feeder(self, by_island: Mapping[int, Sequence[Item]]) -> dict[int, Item]:
        """Regroup some islands' lists, which have an item for each of their feeders, by the feeder's number."""
        return {
            feeder: item
            for island in sorted(by_island)
            for feeder, item in zip(self.islands[island], by_island[island], strict=True)
        }


def prepare(study: Study, present: Present | None = None, given: Mapping[TableFile, object] | None = None) -> Prepared:
    """Build a study's feeders and planning rounds. Raise `InputError` with every fault in the data and the network.

    With `present`, its round is the only one, and no measurement after its gate is needed or kept. `given` holds
    data in place of some files.
    """
    diagnostics = Diagnostics(study, present, files=dict(given or {}))
    run = present.round.horizon.window(0, present.round.committed_steps.stop) if present else run_timeline(study)
    rounds = [present.round] if present else daily_rounds_of(study, run)

    # The network, and the devices on each of its feeders.
    grid = open_grid(diagnostics)
    split = _split(diagnostics, grid)
    grid = split.grid if split else grid
    nesting = nest_groups(diagnostics)
    assemblies = DeviceBuilder(diagnostics, grid, run, nesting, first_gate_s=rounds[0].issued_s).build()
    unsupplied_meters = add_profiles(diagnostics, grid, assemblies, run)
    trunks: list[Trunk | None] = [None] * len(assemblies)
    if split:
        grid, assemblies, trunks = split.in_use(assemblies)

    # What plans are made from, and when.
    forecaster = read_forecaster(diagnostics, rounds)
    tariff = read_tariff(diagnostics, run, rounds[0])
    replanning = replanning_of(study, rounds, tariff.publications(run) if updates_on_prices(study) else ())
    if not present:
        every_s = _seconds(study.replan.every) if study.replan and study.replan.every else None
        rounds = replanning.rounds(every_s=every_s, forecasts_s=new_forecasts_s(diagnostics, forecaster, run))

    # The feeders, and the checks that need them.
    feeders = _build_feeders(diagnostics, grid, assemblies, trunks, nesting) if grid else []
    check_coupling(diagnostics, feeders)
    target = _read_target(diagnostics, run, len(feeders))
    if forecaster:
        for feeder in feeders:
            try_forecasts(diagnostics, forecaster, feeder, rounds)
    placement = _choose_placement(diagnostics, feeders)
    check_compatibility(diagnostics, feeders, run)
    diagnostics.raise_faults()
    assert forecaster is not None
    assert grid is not None

    peak_risk = study.drivers.peak_risk if study.tariff.demand_per_kw else _PEAK_RISK_WITHOUT_CHARGE
    config = RunConfig(
        timeline=run,
        tick_s=_seconds(study.tick or study.step),
        tariff=tariff,
        forecaster=forecaster,
        plan=study.plan,
        track=study.track,
        disperse=study.disperse.method,
        hedging=Hedging(study.drivers.fairness, peak_risk, study.tariff.undelivered_per_kwh or 0.0),
        target=target,
        holds_final_soc=states_final_soc(study),
        seed=study.seed,
        tolerance_kw=study.tolerance_kw or 0,
        replanning=replanning,
        city=study.city,
    )
    return Prepared(
        study=study,
        config=config,
        rounds=rounds,
        placement=placement,
        feeders=feeders,
        assemblies=assemblies,
        group_names=nesting.names,
        warnings=list(dict.fromkeys(diagnostics.warnings)),
        assumptions=list(dict.fromkeys(diagnostics.assumptions)),
        islands=[list(numbers) for _, numbers in groupby(range(len(feeders)), key=lambda n: feeders[n].trunk or n)],
        unsupplied=grid.unsupplied + unsupplied_meters,
    )


def _choose_placement(diagnostics: Diagnostics, feeders: list[Feeder]) -> str:
    study = diagnostics.study
    placement = study.placement or ("packed" if study.workers else default_placement(feeders))
    if placement == "actors" and (count := actor_count(feeders)) > MOST_ACTORS:
        diagnostics.fault("placement", cause=f"{count} actors would not fit in memory. Use packed above {MOST_ACTORS}.")
    return placement


def _seconds(duration: timedelta) -> int:
    return int(duration.total_seconds())


def run_timeline(study: Study) -> Timeline:
    """Return the steps from local midnight of the study's first day to the end of its last."""
    step_s = _seconds(study.step)
    midnights_s = np.array([midnight_s(study.start + timedelta(days=n), study.timezone) for n in range(study.days + 1)])
    if (np.diff(midnights_s) % step_s).any():
        cause = f"a clock change in {study.timezone} is no whole number of steps. Use a shorter step."
        raise InputError(f"{place(study, 'step')}: {cause}")
    return Timeline(int(midnights_s[0]), step_s, int(midnights_s[-1] - midnights_s[0]) // step_s, study.timezone)


def daily_rounds_of(study: Study, run: Timeline) -> list[Round]:
    """Return the day-ahead planning round of each day."""
    return daily_rounds(run, gate_s=_seconds(study.plan.gate), lookahead_s=_seconds(study.plan.lookahead))


def states_final_soc(study: Study) -> bool:
    """Return whether the study gives a battery's `final_soc`, for which tracking then keeps a reserve too."""
    return any(built_in_key(entry, "final_soc") for entry in study.devices)


def updates_on_prices(study: Study) -> bool:
    """Return whether the devices are scheduled anew when prices are published. They are if they may leave the plan."""
    return not (plan_before_money(study) or method_of(study.plan).plans_updates or study.forecast.method == "perfect")


def plan_before_money(study: Study) -> bool:
    """Return whether the study's storage follows the plan whatever that costs."""
    plan_binds = method_of(study.plan).aims_at_reliability or built_in_key(study.plan, "target")
    return bool(plan_binds) or study.track.method != "economic"


def replanning_of(study: Study, daily: list[Round], publications: Sequence[Publication] = ()) -> Replanning:
    """Return the study's rules for planning again during a day."""
    if (options := study.replan) is None:
        return Replanning(daily, publications=publications)
    keeps = options.commitment == "keep" if options.commitment else method_of(study.plan).plans_updates
    return Replanning(daily, options.fixed, keeps, options.drift if "alert" in options.when else None, publications)


def _split(diagnostics: Diagnostics, grid: StudyGrid | None) -> "Split | None":
    study = diagnostics.study
    if grid is None or study.split == "slack":
        return None
    if study.network is None:
        diagnostics.fault("split", cause="there is no network to split. Add `network`, or remove this key.")
        return None
    from codispatch.studies.build.networks import Split

    split = Split.of(grid, study.split)
    diagnostics.warnings += split.warnings
    return split


def _build_feeders(
    diagnostics: Diagnostics,
    grid: StudyGrid,
    assemblies: list[Assembly],
    trunks: list[Trunk | None],
    nesting: Nesting[str],
) -> list[Feeder]:
    limits = diagnostics.study.limits
    connections = feeder_limits(diagnostics, grid.names, trunks)
    if (limits.min_voltage_pu or 0) >= (limits.max_voltage_pu or inf):
        diagnostics.fault("limits", "min_voltage_pu", cause="must be below max_voltage_pu.")
    feeders = []
    for index, (assembly, ports) in enumerate(zip(assemblies, ports_of(diagnostics, nesting, assemblies), strict=True)):
        connection, shared = connections[index]
        feeder = Feeder(
            name=grid.names[index],
            wiring=Wiring(grid.networks[index], tuple(assembly.allocations), ports),
            reference=grid.references[index],
            connection=connection,
            sources=tuple(assembly.sources),
            shards=shard_devices(assembly.controlled, ports, diagnostics.study.shards),
            meter=np.concatenate([np.zeros(0, dtype=np.int64), *assembly.unit_meters]),
            generators=tuple(assembly.generators),
            trunk=trunks[index],
            shared=shared,
        )
        feeders.append(feeder)
    return feeders


def _read_target(diagnostics: Diagnostics, run: Timeline, feeders: int) -> Series | None:
    """Return the import that plans aim for, if the study gives one."""
    if spec := built_in_key(diagnostics.study.plan, "target"):
        with diagnostics.at("plan", "target"):
            if feeders > 1:
                raise InputError(f"a target is for one feeder, and the network has {feeders}. Remove it.")
            return power_series(diagnostics, spec, run)
    return None
