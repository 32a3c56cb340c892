"""Import a MATPOWER case that holds only data."""

import io
import re
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from pandapower.converter.pypower import from_ppc
from pandapower.pypower.idx_brch import BR_STATUS, F_BUS, RATE_A, SHIFT, T_BUS, TAP
from pandapower.pypower.idx_bus import BASE_KV, BUS_I
from scipy.io import loadmat

from codispatch.files.table import container
from codispatch.grid.importers.notes import WARNINGS, needing_extra
from codispatch.model.errors import InputError

_COMMENT = re.compile(r"(?m)^[ \t]*%\{[ \t]*$(?s:.*?)(?:^[ \t]*%\}[ \t]*$|\Z)|('[^'\n]*')|%.*")
_NUMBER = r"[-+]?(?:(?:\d++\.?\d*+|\.\d++)(?:[eE][-+]?\d++)?|[Ii]nf)"
_NUMBERS = rf"\[(?:[\s,;]|\.\.\.|{_NUMBER}(?=[\s,;\]]))*+\]"
_STATEMENT = re.compile(
    rf"(?:function[ \t]+mpc[ \t]*=[ \t]*\w+(?:\(\))?|end|return|mpc\.(?P<field>[\w.]+)\s*=\s*"
    rf"(?P<value>{_NUMBERS}|{_NUMBER}|'[^'\n]*'|\{{(?:[\s,;]|'[^'\n]*')*+\}}))[ \t]*(?:;|\n|\Z)"
)
_SPACE = re.compile(r"[\s;]*")
_TABLES = ("bus", "gen", "branch")


def import_network(path: Path) -> Any:
    """Return the pandapower network of a `.m` or `.mat` file. Raise `InputError` if it would not be the same case."""
    reader = import_module("pandapower.converter.matpower.from_mpc")  # Its package has a function of the same name.
    data = container.read_bytes(path)
    if path.suffix.lower() == ".mat":
        case = loadmat(io.BytesIO(data), simplify_cells=True).get("mpc")
        if not isinstance(case, dict) or not case.keys() >= {"baseMVA", *_TABLES}:
            raise InputError(f"{path.name}: holds no case called mpc. Save it with MATPOWER's savecase.")
        case |= {table: np.array(case[table], dtype=float, ndmin=2) for table in _TABLES}
        reader._adjust_ppc_indices(case)
        reader._change_ppc_TAP_value(case)
    else:
        with needing_extra("matpower", "matpowercaseframes"):
            import matpowercaseframes  # noqa: F401
        with TemporaryDirectory() as folder:
            checked = Path(folder, "case.m")
            checked.write_text(_plain_case(container.decode(path.name, data)[0], path.name), encoding="utf-8")
            case = reader._m2ppc(str(checked))
    if faults := list(_faults(case)):
        raise InputError(*(f"{path.name}: {fault}" for fault in faults))
    net = from_ppc({"baseMVA": float(case["baseMVA"]), **{table: case[table].astype(float) for table in _TABLES}})
    net.bus["name"] = [f"Bus {index + 1}" for index in net.bus.index]
    # The importer gives an `impedance` neither its status nor a limit.
    is_impedance = (net._from_ppc_lookups["branch"].element_type == "impedance").to_numpy()
    net.impedance["in_service"] = case["branch"][is_impedance, BR_STATUS] > 0
    net[WARNINGS] = list(_warnings(case["branch"], is_impedance))
    return net


def _plain_case(text: str, name: str) -> str:
    """Write a case anew, with one row on each line. The importer would pass over code, and read comments as data."""
    text = _COMMENT.sub(lambda match: match[1] or "\n" * match[0].count("\n"), re.sub(r"\r\n?", "\n", text))
    fields = {}
    position = 0
    while (position := _SPACE.match(text, position).end()) < len(text):  # type: ignore[union-attr]
        statement = _STATEMENT.match(text, position)
        if not statement:
            line = text.count("\n", 0, position) + 1
            raise InputError(
                f"{name}, line {line}: this statement is code or holds a formula, which is not run. It may convert "
                "units, so that the tables alone would be wrong. In MATPOWER, write the finished case with "
                "savecase('plain.m', loadcase('FILE')), and name that."
            )
        if statement[0].startswith(("return", "end")):
            break
        fields[statement["field"]] = statement["value"]
        position = statement.end()
    if missing := [field for field in ("baseMVA", *_TABLES) if not fields.get(field, "").strip("[] \t\n")]:
        raise InputError(f"{name}: has no mpc.{missing[0]}. Give a MATPOWER case of version 2.")
    lines = ["function mpc = plain", f"mpc.baseMVA = {fields['baseMVA'].strip('[]')};"]
    for table in (*_TABLES, "dcline"):
        body = re.sub(r"\.\.\.[ \t]*\n", " ", fields.get(table, "").strip("[]")).replace(",", " ")
        rows = [row.split() for row in re.split(r"[;\n]", body) if row.strip()]
        if len({len(row) for row in rows}) > 1:
            raise InputError(f"{name}: the rows of mpc.{table} differ in length. Complete them.")
        lines += [f"mpc.{table} = [", *(f"{' '.join(row)};" for row in rows), "];"] if rows else []
    return "\n".join(lines) + "\n"


def _rows(mask: Any) -> str:
    numbers = (np.flatnonzero(mask) + 1).tolist()
    return f"row{'s' * (len(numbers) > 1)} {', '.join(map(str, numbers[:8]))}{', ...' * (len(numbers) > 8)}"


def _faults(case: dict[str, Any]) -> Iterator[str]:
    bus, branch = case["bus"], case["branch"]
    if np.size(case.get("dcline", ())):
        yield "the import would lose mpc.dcline. Replace each DC line with a load at either end."
    if (unknown := ~(bus[:, BASE_KV] > 0)).any():
        yield f"mpc.bus has no baseKV in {_rows(unknown)}. Give each bus its nominal voltage."
    base_kv = dict(zip(bus[:, BUS_I], bus[:, BASE_KV], strict=True))
    from_kv, to_kv = (np.array([base_kv.get(number, np.nan) for number in branch[:, end]]) for end in (F_BUS, T_BUS))
    if (unknown := np.isnan(from_kv + to_kv)).any():
        yield f"mpc.branch names a bus that is not in mpc.bus, in {_rows(unknown)}. Correct the numbers."
    is_transformer = (branch[:, TAP] != 1) | (branch[:, SHIFT] != 0)
    if (reversed_tap := is_transformer & (from_kv < to_kv)).any():
        yield (
            f"mpc.branch has a tap on the low-voltage side in {_rows(reversed_tap)}, which the import would move to "
            "the other side. Write each such branch from its high-voltage bus, with its ratio and impedance converted."
        )
    if (unrated := is_transformer & (branch[:, RATE_A] == 0)).any():
        yield f"mpc.branch has a transformer without a rating in {_rows(unrated)}. Set its rateA."


def _warnings(branch: Any, is_impedance: Any) -> Iterator[str]:
    yield (
        "pandapower counts buses from 0, so MATPOWER's bus 7 has the index 6 in the study and its results. "
        "A study may also name it `Bus 7`."
    )
    if (unrated := branch[:, RATE_A] == 0).any():
        yield f"mpc.branch has no rateA in {_rows(unrated)}, so no overload is found there."
    if (lost := is_impedance & ~unrated).any():
        yield (
            f"mpc.branch joins two voltage levels without a tap in {_rows(lost)}. pandapower imports that as an "
            "impedance without a rating, so no overload is found there."
        )
