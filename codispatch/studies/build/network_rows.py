"""Read the power and the phases of a network's own rows, whether their table is balanced or has a power for each."""

from typing import Any

import numpy as np
import pandas as pd

from codispatch.model.arrays import ComplexArray, IntArray
from codispatch.model.ports import ALL_PHASES
from codispatch.model.schema.profiles import Profile

ASYMMETRIC = {"load": "asymmetric_load", "sgen": "asymmetric_sgen"}
"""The table with a power for each phase, by its balanced counterpart."""
LOAD_TABLES = ("load", "asymmetric_load")


def for_network(profile: Profile, net: Any) -> Profile:
    """Return a profile as it applies to a network: where `load` or `sgen` is empty, it drives the asymmetric rows."""
    table = ASYMMETRIC.get(profile.table)
    if table is None or len(net[profile.table]) or net[table].empty:
        return profile
    columns = profile.columns
    if columns and columns.lookup:  # Its column of rows is named after the table as the study writes it.
        lookup = columns.lookup.model_copy(update={"element": columns.lookup.element or profile.table})
        columns = columns.model_copy(update={"lookup": lookup})
    return profile.model_copy(update={"table": table, "columns": columns})


def power_by_phase_kva(rows: pd.DataFrame) -> ComplexArray:
    """Return the power of some asymmetric rows before `scaling`, with their table's sign. Shape (N, 3)."""
    columns = rows.reindex(columns=["p_a_mw", "p_b_mw", "p_c_mw", "q_a_mvar", "q_b_mvar", "q_c_mvar"])
    values = columns.apply(pd.to_numeric, errors="coerce").to_numpy(float)  # Rows out of service are not checked.
    return np.asarray(1000 * (values[:, :3] + 1j * values[:, 3:]))


def with_totals(rows: pd.DataFrame, table: str) -> pd.DataFrame:
    """Return some rows of a table with `p_mw` and `q_mvar`, which for asymmetric rows are sums over the phases."""
    if table not in ASYMMETRIC.values():
        return rows
    total_mva = power_by_phase_kva(rows).sum(axis=1) / 1000
    return rows.assign(p_mw=total_mva.real, q_mvar=total_mva.imag)


def phase_entries(rows: pd.DataFrame, table: str) -> tuple[IntArray, IntArray, ComplexArray]:
    """Return the position in `rows`, the phase and the power in kVA before `scaling` of each entry of an allocation.

    A balanced row is one entry on all phases. An asymmetric row has one for each phase on which it has any power.
    """
    if table not in ASYMMETRIC.values():
        power_kva = 1000 * (rows.p_mw.to_numpy(float) + 1j * rows.q_mvar.to_numpy(float))
        return np.arange(len(rows)), np.full(len(rows), ALL_PHASES), power_kva
    power_kva = power_by_phase_kva(rows)
    position, phase = np.nonzero(power_kva)
    return position, phase, power_kva[position, phase]


def load_buses(net: Any) -> list[int]:
    """Return the buses at which a network has a load in service, balanced or not, in rising order."""
    return sorted({bus for table in LOAD_TABLES for bus in net[table].bus[net[table].in_service.eq(True)].tolist()})


def one_phase_load_phases(net: Any) -> dict[int, int]:
    """Return the phase of the one-phase loads in service at each bus, if there are any and all are on the same."""
    rows = net.asymmetric_load[net.asymmetric_load.in_service.eq(True)]
    draws = power_by_phase_kva(rows) != 0
    is_one_phase = draws.sum(axis=1) == 1
    phases = pd.Series(draws.argmax(axis=1)[is_one_phase]).groupby(rows.bus.to_numpy(int)[is_one_phase])
    only_phase = phases.first()[phases.nunique() == 1]
    return dict(zip(only_phase.index.tolist(), only_phase.tolist(), strict=True))
