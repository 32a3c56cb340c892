"""Read a pandapower file so that nothing but data gets through.

pandapower imports whichever module a file names for an object, and follows a table's path to another file. So each
object is checked against a short list first, down through the JSON that is packed in strings, and written out anew.
No object that is not on the list reaches pandapower.
"""

import json
import re
from pathlib import Path
from typing import Any

from codispatch.files.table import container
from codispatch.model.errors import InputError

_DATA_CLASSES = {
    r"pandapower\.auxiliary": "pandapowerNet",
    r"pandas|pandas\.core\.(?:frame|series)": "DataFrame|Series",
    r"pandas|pandas\.core\.indexes\.(?:base|range|numeric|datetimes)": "(?:Range|Int64|Float64|Datetime)?Index",
    r"geopandas\.geodataframe": "GeoDataFrame",
    "shapely": "Point|LineString|Polygon",
    "numpy": r"array|bool_?|u?int(?:8|16|32|64|c)|float(?:16|32|64)|complex(?:64|128)",
    "builtins": "complex|tuple|set|frozenset",
    r"pandapower\.control\.util\.characteristic": "(?:(?:Log)?Spline)?Characteristic",
}
_PACKED_CLASSES = re.compile(r"pandapowerNet|\w*DataFrame|Series|\w*Characteristic")
_KNOWN_OPTIONS = {
    *("_module", "_class", "_object", "dtype", "orient", "typ", "crs", "columns"),
    *("is_multiindex", "is_multicolumn", "index_name", "index_names", "column_name", "column_names"),
}
_UNUSED_ENTRIES = ("output_writer", "protection")
_UNUSED_OBJECTS = re.compile(r"(?:pandapower|networkx)(?:\..*)?")


def network_json(path: Path) -> str:
    """Read a network file as JSON that holds only data.

    Controllers become idle ones. Output writers, protection devices, graphs and pandapower's other objects play no
    part in a load flow, and are left out. An object of anyone else's is refused.
    """
    data = container.unpack(path.name, container.read_bytes(path), container.ByteBudget())
    return checked_json(container.decode(path.name, data)[0], path)


def checked_json(text: str, source: Path | str) -> str:
    """Check a network's JSON as `network_json` does. `source` is its file, or the name of an object."""
    try:
        name = source.name if isinstance(source, Path) else source
        checked = _dump(_checked_copy(json.loads(text), name, entry=""))
        checked.encode()  # Parsers differ on half a character.
    except (ValueError, RecursionError):
        raise InputError(
            f"{source} cannot be read as a pandapower network: it is not valid JSON throughout. "
            "Save the network with pandapower.to_json."
        ) from None
    return checked


def _dump(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False)


def _checked_copy(value: Any, name: str, entry: str) -> Any:
    """Copy a JSON value of the file `name`. `entry` is the key of the network under which it lies, such as "bus"."""
    if isinstance(value, list):
        return [_checked_copy(item, name, entry) if isinstance(item, list | dict) else item for item in value]
    if not isinstance(value, dict):
        return value
    if "_module" not in value and "_class" not in value:
        kept = {key: item for key, item in value.items() if entry or key not in _UNUSED_ENTRIES}
        return {key: _checked_copy(item, name, entry or key) for key, item in kept.items()}
    module = str(value.get("_module"))
    kind = str(value.get("_class"))
    if not any(re.fullmatch(place, module) and re.fullmatch(kinds, kind) for place, kinds in _DATA_CLASSES.items()):
        if entry == "controller":
            return _idle_controller(f"{module}.{kind}", value.get("_object"), name)
        if _UNUSED_OBJECTS.fullmatch(module):
            return None
        raise InputError(
            f"{name}: holds a {f'{module}.{kind}'[:100]!r}, which is not plain data, and could run code. "
            "Delete it from the network, and save any file of it again with pandapower.to_json."
        )
    if unknown := sorted(value.keys() - _KNOWN_OPTIONS):
        raise InputError(f"{name}: a {kind} has the unknown option {unknown[0][:60]!r}. Save the network again.")
    checked = {key: _checked_copy(item, name, entry) for key, item in value.items()}
    if _PACKED_CLASSES.fullmatch(kind) and isinstance(packed := value.get("_object"), str):
        content = _checked_copy(json.loads(packed), name, entry)
        if kind == "DataFrame" and (faults := _coerced_cells(content, value.get("dtype"))):
            raise InputError(*(f"{name}: {entry} {fault}" for fault in faults))
        checked["_object"] = _dump(content)
    return checked


def _idle_controller(saved_as: str, state: Any, name: str) -> dict[str, str]:
    """Make a controller that does nothing, and only records which kind was saved, its rows and its voltage band."""
    state = json.loads(state) if isinstance(state, str) else state
    state = state if isinstance(state, dict) else {}
    attributes = {
        "initial_run": False,
        "saved_as": saved_as,
        "has_data": state.get("data_source") is not None,
        "element": str(state.get("element")),
        "element_index": _checked_copy(state.get("element_index"), name, "element_index"),
        "side": str(state.get("side")),
        **{key: _checked_copy(state.get(key), name, key) for key in ("vm_lower_pu", "vm_upper_pu", "vm_set_pu")},
    }
    return {"_module": "pandapower.control.basic_controller", "_class": "Controller", "_object": _dump(attributes)}


def _coerced_cells(table: Any, dtypes: Any) -> list[str]:
    """Find the cells that pandas would change to fit their column's type: "false" to True, say, or 1.5 to 1."""
    if not (isinstance(table, dict) and isinstance(dtypes, dict)):
        return []
    columns, index, rows = (table.get(key) for key in ("columns", "index", "data"))
    if not (isinstance(columns, list) and isinstance(index, list) and isinstance(rows, list)):
        return []
    if not all(isinstance(row, list) and len(row) == len(columns) for row in rows) or len(rows) != len(index):
        return ["has rows or cells missing or to spare. Save the network again with pandapower.to_json."]
    faults = []
    for position, column in enumerate(columns):
        cells = [row[position] for row in rows]
        if dtypes.get(str(column)) == "bool":
            wanted = "true or false"
            misfits = [row for row, cell in enumerate(cells) if cell not in (True, False)]
        elif re.fullmatch(r"u?int\d+", str(dtypes.get(str(column)))):
            wanted = "a whole number"
            misfits = [row for row, cell in enumerate(cells) if isinstance(cell, float) and not cell.is_integer()]
        else:
            continue
        if misfits:
            faults.append(f"{index[misfits[0]]}: {column} is {_dump(cells[misfits[0]]):.40}. Make it {wanted}.")
    return faults
