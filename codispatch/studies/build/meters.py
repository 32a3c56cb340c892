"""Turn the profiles with `columns` into sources, and account for every column and every row."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from codispatch.agents.load import Load
from codispatch.agents.pv import PV
from codispatch.files.meters import WideTable, counted, summarised
from codispatch.grid.wiring import BusAllocation, Unsupplied
from codispatch.model.arrays import ComplexArray, IntArray
from codispatch.model.errors import InputError
from codispatch.model.ports import ALL_PHASES
from codispatch.model.schema.base import suggestion
from codispatch.model.schema.devices import LoadEntry
from codispatch.model.schema.inputs import PowerFile
from codispatch.model.schema.profiles import MetersFile, Profile
from codispatch.model.series import Series
from codispatch.model.timeline import Timeline
from codispatch.studies.build.assembly import Assembly
from codispatch.studies.build.buses import GIVEN_SCALING, Buses, StudyGrid
from codispatch.studies.build.diagnostics import Diagnostics
from codispatch.studies.build.metered_rows import MeteredRows, columns_of, match_meters
from codispatch.studies.build.network_profiles import profiled_rows
from codispatch.studies.build.network_rows import ASYMMETRIC, for_network, power_by_phase_kva, with_totals
from codispatch.studies.build.series import covering

Row = tuple[int, str, int]
"""The position of a network in the study, one of its tables, and an index in that."""
_LEAST_USUAL_POWER_FACTOR = 0.5


class MeterBuilder:
    """Adds a source for each meter of the study's wide files, and one for its reactive power if that is given."""

    def __init__(self, diagnostics: Diagnostics, grid: StudyGrid, assemblies: list[Assembly], run: Timeline) -> None:
        self._diagnostics = diagnostics
        self._grid = grid
        self._assemblies = assemblies
        self._run = run
        self._matches: dict[int, tuple[int, MeteredRows]] = {}  # by profile, with the position of its network
        self._profiles = list(diagnostics.study.profiles)  # Those with a match are as they apply to their network.
        self.unsupplied = Unsupplied()  # what the meters add to the network's own figure

    def build(self) -> set[Row]:
        """Add the sources, and return the rows that have a meter."""
        metered: set[Row] = set()
        for index, written in enumerate(self._diagnostics.study.profiles):
            if not written.columns:
                continue
            with self._diagnostics.at("profiles", index, "columns"):
                net = self._network_of(written)
                profile = self._profiles[index] = for_network(written, self._grid.net_at(net))
                assert profile.columns is not None
                match = match_meters(self._grid.net_at(net), profile)
                _require_a_match(profile, profile.columns, match)
                rows = {(net, profile.table, row) for row in match.row.values()}
                if twice := rows & metered:
                    raise InputError(
                        f"{profile.table} {min(twice)[2]} has a column in an earlier profile too. Give each profile "
                        "its own `elements`, or list files that follow each other in one `file`."
                    )
                metered |= rows
                self._matches[index] = net, match
                self._add_sources(profile, profile.columns, net, match)
        return metered

    def account_for_the_rest(self, driven: set[Row]) -> None:
        """Report the columns without a row, and the rows without a column. Any of the study's profiles has `driven`."""
        profiles = self._profiles
        if len(self._matches) < sum(bool(profile.columns) for profile in profiles):
            return  # The profile with the fault may have been meant to take them.
        for index, (net, match) in self._matches.items():
            spec = profiles[index].columns
            assert spec is not None
            for table in (match.active_table, match.reactive_table) if spec.reactive else (match.active_table,):
                with self._diagnostics.at("profiles", index, "columns"):
                    self._account_for_columns(profiles[index], spec, match, table)
            with self._diagnostics.at("profiles", index, "columns"):
                self._account_for_rows(profiles[index], spec, net, match, driven)
            self._warn_of_second_readers(index)

    def _network_of(self, profile: Profile) -> int:
        if not self._grid.nets:
            raise InputError(
                "these columns drive a network's own rows. Add `network`, or make them entries of devices."
            )
        if profile.network is None and len(self._grid.nets) > 1:
            first = next(iter(self._grid.nets))
            raise InputError(f"`columns` belong to one network. Add its name to the profile, as in `network: {first}`.")
        return 0 if profile.network is None else self._grid.position(profile.network)

    def _add_sources(self, profile: Profile, spec: MetersFile, net: int, match: MeteredRows) -> None:
        diagnostics, zone = self._diagnostics, self._diagnostics.study.timezone
        rows = self._rows_in_use(profile, net, match)
        is_generation = profile.is_generation
        active = {meter: match.active[meter] for meter in rows.index}
        power_kw, notes = match.active_table.read_meters(active, zone, solar=is_generation)
        reactive = {meter: match.reactive[meter] for meter in rows.index if meter in match.reactive}
        reactive_kvar, reactive_notes = match.reactive_table.read_meters(reactive, zone, reactive=True)
        diagnostics.note_on(spec.lookup or spec, *match.notes)
        diagnostics.note_on(spec, *notes)
        diagnostics.note_on(match.reactive_table.spec, *reactive_notes)
        if is_generation and (negative := [name for name, series in power_kw.items() if np.nansum(series.values) < 0]):
            raise InputError(
                f"an sgen's power is positive, but {spec.file.name} is mostly negative for {counted(negative)}. "
                "Add `scale: -1`, or correct those columns."
            )
        power_kw = self._covering(power_kw, spec)
        reactive_kvar = self._covering(reactive_kvar, spec.reactive_file())
        diagnostics.assumptions.append(
            f"{spec.file.name} gives the power of {len(set(rows.row)):,} rows of `{profile.table}`, in place of their "
            f"{'power' if profile.table in ASYMMETRIC.values() else 'p_mw'} and scaling."
        )
        kvar_per_kw = self._kvar_per_kw(rows.drop(index=list(reactive)), spec)
        sign, kind = (-1, PV) if is_generation else (1, Load)
        by_phase = self._shares_by_phase(rows, profile.table)
        for meter, bus, feeder in zip(rows.index, rows.bus, rows.feeder, strict=True):
            phase, share = by_phase.get(meter, (np.array([ALL_PHASES]), np.array([1 + 1j * kvar_per_kw.get(meter, 0)])))
            active_kva = share.real + 0j if meter in reactive_kvar else share
            sources = [(kind(f"{meter!r} ({spec.file.name})", power_kw[meter]), active_kva)]
            if meter in reactive_kvar:
                name = f"the reactive power of {meter!r} ({(spec.reactive or spec).file.name})"
                sources.append((Load(name, reactive_kvar[meter]), 1j * share.real))
            for source, per_level_kva in sources:
                allocation = BusAllocation(np.full(len(phase), bus), sign * per_level_kva, profile.table, phase=phase)
                self._assemblies[feeder].add_source(source, allocation)

    def _shares_by_phase(self, rows: pd.DataFrame, table: str) -> dict[str, tuple[IntArray, ComplexArray]]:
        """Return, for each meter of an asymmetric row in a three-phase network, its phases and their kVA per kW.

        A meter gives the total, which is shared as the row's own power is.
        """
        if table not in ASYMMETRIC.values():
            return {}
        rows = rows[np.array([self._grid.networks[feeder].phases == 3 for feeder in rows.feeder], dtype=bool)]
        power_kva = power_by_phase_kva(rows)
        is_unclear = (power_kva.real > 0).any(axis=1) == (power_kva.real < 0).any(axis=1)
        if is_unclear.any():
            raise InputError(
                f"the phases of {counted(rows.index[is_unclear].tolist())} are not known, since the {table} has no "
                "active power, or has it with both signs. Give p_a_mw, p_b_mw and p_c_mw in the proportions in which "
                "the phases share the metered power, such as 0.001, 0 and 0 for L1."
            )
        shares = power_kva / power_kva.real.sum(axis=1, keepdims=True)
        return {meter: (np.flatnonzero(kva), kva[kva != 0]) for meter, kva in zip(rows.index, shares, strict=True)}

    def _rows_in_use(self, profile: Profile, net: int, match: MeteredRows) -> pd.DataFrame:
        """Return each meter's row, with its `feeder`, if that is switched on and supplied. Warn of the others."""
        rows = with_totals(self._grid.net_at(net)[profile.table].loc[list(match.row.values())], profile.table)
        rows = rows.assign(row=rows.index, feeder=self._grid.feeder_of(Buses.of(rows.bus, net)))
        rows.index = pd.Index(list(match.row))
        unused = {
            "out of service": ~rows.in_service.astype(bool),
            "off, with a `scaling` of 0. Add `switch_on: true` to drive it": rows[GIVEN_SCALING] == 0,
            "supplied by no slack": rows.feeder < 0,
        }
        cut_off = rows[rows.in_service.astype(bool) & (rows[GIVEN_SCALING] != 0) & (rows.feeder < 0)]
        self._count_as_unsupplied(cut_off.index[cut_off.p_mw == 0], profile, match)
        for cause, is_unused in unused.items():
            if len(meters := rows.index[is_unused[rows.index]]):
                self._diagnostics.warnings.append(
                    f"{match.active_table.spec.file.name}: the power of {counted(meters.tolist())} is left out, since "
                    f"the {profile.table} is {cause}."
                )
                rows = rows.drop(index=meters)
        return rows

    def _count_as_unsupplied(self, meters: pd.Index, profile: Profile, match: MeteredRows) -> None:
        """Count unsupplied rows without a `p_mw` at their meters' peaks. Otherwise the grid would seem to have held."""
        for meter in meters:
            with suppress(InputError):  # The column of a customer who is cut off may well be empty.
                series, _ = match.active_table.read_meters(
                    {meter: match.active[meter]}, self._diagnostics.study.timezone
                )
                consumed_kw = np.nan_to_num(series[meter].values) * (-1 if profile.is_generation else 1)
                self.unsupplied += Unsupplied(float(consumed_kw.max(initial=0)), float(-consumed_kw.min(initial=0)))

    def _covering(self, by_meter: Mapping[str, Series], spec: PowerFile) -> dict[str, Series]:
        """Return the series as the run may use them. Raise `InputError` with all meters that do not cover it."""
        covered = {}
        faults: dict[str, Sequence[str]] = {}
        for meter, series in by_meter.items():
            try:
                covered[meter] = covering(self._diagnostics, series, spec, self._run)
            except InputError as error:
                faults[meter] = error.faults
        if faults:
            raise InputError(*summarised(faults, len(by_meter)))
        return covered

    def _kvar_per_kw(self, rows: pd.DataFrame, spec: MetersFile) -> dict[str, float]:
        """Return the ratio of reactive to active power in the network, for meters that measure only active power."""
        has_ratio = rows.p_mw != 0
        if len(unknown := rows.index[~has_ratio & (rows.q_mvar != 0)]):
            self._diagnostics.warnings.append(
                f"{spec.file.name}: {counted(unknown.tolist())} count without reactive power, since a row with a "
                "q_mvar and no p_mw has no power factor. Give it a p_mw, or a column in kvar."
            )
        ratio = (rows.q_mvar[has_ratio] / rows.p_mw[has_ratio]).astype(float)
        power_factor = (1 + ratio**2) ** -0.5
        if len(odd := power_factor.index[power_factor < _LEAST_USUAL_POWER_FACTOR]):
            self._diagnostics.warnings.append(
                f"{spec.file.name}: the reactive power of {counted(odd.tolist())} is up to {ratio.abs().max():,.1f} "
                "times the metered power, as the row's q_mvar is of its p_mw. If the p_mw is only a placeholder, "
                "correct it, or give a column in kvar."
            )
        if len(rows):
            self._diagnostics.assumptions.append(
                f"{spec.file.name}: no reactive power is given for {counted(rows.index.tolist(), 3)}, so each keeps "
                f"its row's power factor. The lowest is {power_factor.to_numpy().min(initial=1):.2f}."
            )
        return dict(zip(ratio.index, ratio, strict=True))

    def _account_for_columns(self, profile: Profile, spec: MetersFile, match: MeteredRows, table: WideTable) -> None:
        used = self._used_columns(table)
        unused = [column for column in table.value_columns() if column not in used]
        numbers = set(table.value_columns(numbers_only=True))
        lost = [column for column in unused if column in numbers and table.is_chosen(column)]
        file = table.spec.file.name
        if spec.other_columns == "stop" and lost:
            metered = set(match.row.values())
            free = [label for row, label in match.labels.items() if row not in metered]
            if spec.lookup:
                hint = f" No {profile.table} has the {spec.by} {counted(match.unknown)}." if match.unknown else ""
                cause = f"{spec.lookup.file.name} leads to no {profile.table} for {counted(lost)}.{hint} Correct it"
            else:
                hint = f" {suggestion(lost[0], free)}" if free else ""
                cause = f"no {profile.table} has the {spec.by} {counted(lost)}.{hint} Correct the header"
            raise InputError(f"{file}: {cause}, or set `other_columns: ignore` to leave such columns out.")
        if unused:
            self._diagnostics.assumptions.append(f"{file}: no row takes {counted(unused)}, which are left out.")

    def _used_columns(self, table: WideTable) -> set[str]:
        """Return the columns of a table that any profile or device reads. Those of another sheet do not count."""
        study = self._diagnostics.study
        used: set[str] = set()
        for _, match in self._matches.values():
            for other, meters in ((match.active_table, match.active), (match.reactive_table, match.reactive)):
                used |= columns_of(meters) if table.holds(other.spec) else set()
        return used.union(*(_series_columns(entry, table) for entry in (*study.profiles, *study.devices)))

    def _warn_of_second_readers(self, index: int) -> None:
        """Warn if a profile's column also drives a row of another table of its network, or a load of `devices`."""
        study, (net, match) = self._diagnostics.study, self._matches[index]
        table = match.active_table
        readers = {
            f"one of `{self._profiles[number].table}`": (
                columns_of(other.active),
                "give each profile its own `column`, as in load_*, or its own `elements`",
            )
            for number, (other_net, other) in self._matches.items()
            if number > index and other_net == net and table.holds(other.active_table.spec)
        }
        for entry in study.devices:
            if isinstance(entry, LoadEntry) and not entry.additional:
                cure = "remove the device. If it is, set its `additional: true`"
                readers[f"the load {entry.name!r}"] = _series_columns(entry, table), cure
        for reader, (columns, cure) in readers.items():
            if twice := sorted(columns & columns_of(match.active)):
                self._diagnostics.warnings.append(
                    f"{table.spec.file.name}: the power of {counted(twice)} counts twice, for a row of "
                    f"`{self._profiles[index].table}` and for {reader}. If that is not meant, {cure}."
                )

    def _account_for_rows(
        self, profile: Profile, spec: MetersFile, net: int, match: MeteredRows, driven: set[Row]
    ) -> None:
        table: Any = self._grid.net_at(net)[profile.table]
        is_on = table.in_service.astype(bool) & (table[GIVEN_SCALING] != 0)
        rows = table.index[is_on & table.index.isin(profile.elements or table.index)].difference(
            list(match.row.values())
        )
        has_profile = np.array([(net, profile.table, row) in driven for row in rows], dtype=bool)
        has_profile |= rows.isin(profiled_rows(table).index)

        def named(some: pd.Index) -> str:
            return f"{profile.table} {counted([match.labels.get(row, f'index {row}') for row in some])}"

        if spec.lookup and match.without_column:
            self._diagnostics.warnings.append(
                f"{spec.lookup.file.name} lists {counted(match.without_column)}, "
                f"for which {spec.file.name} has no column."
            )
        lacks = f"{spec.file.name} has no column for"
        if has_profile.any():
            self._diagnostics.assumptions.append(f"{lacks} {named(rows[has_profile])}, which other profiles drive.")
        if not has_profile.all() and spec.other_rows == "stop":
            raise InputError(
                f"{lacks} {named(rows[~has_profile])}. Add those columns, add a profile with a `series` for the rest, "
                "or set `other_rows: constant` to keep the network's own power there."
            )
        if not has_profile.all():
            self._diagnostics.assumptions.append(f"{lacks} {named(rows[~has_profile])}, which stay constant.")


def _series_columns(entry: Any, table: WideTable) -> set[str]:
    """Return the columns of a table that the `series` of a profile or a device names."""
    spec = getattr(entry, "series", None)
    if not isinstance(spec, PowerFile) or not table.holds(spec):
        return set()
    names = (*(spec.column or ()), *(spec.export_column or ()))
    return {column.name for name in names for column in table.table.named(name)}


def _require_a_match(profile: Profile, spec: MetersFile, match: MeteredRows) -> None:
    """Stop if no column at all has a row, which means that the two are named in different ways."""
    if spec.reactive and match.active and not match.reactive:
        raise InputError(
            f"no column of {spec.reactive.file.name} belongs to a meter such as {next(iter(match.active))!r}. "
            "Check `reactive.file` and `reactive.column`."
        )
    if match.active:
        return
    columns = counted(match.active_table.value_columns(), 3) or "missing"
    rows = f"the {spec.by} {counted(list(match.labels.values()), 3)}" if match.labels else f"no {spec.by}"
    through = f" through {spec.lookup.file.name}" if spec.lookup else ""
    through += f", which names {counted(match.unknown, 3)}" if match.unknown else ""
    raise InputError(
        f"no column of {spec.file.name} leads to a {profile.table}{through}. The columns are {columns}, and the rows "
        f"have {rows}. Check `by`, `column` and `lookup`. The file needs a column for each meter."
    )
