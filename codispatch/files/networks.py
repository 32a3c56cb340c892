"""Let nothing but data through from a pandapower file.

pandapower imports whichever module a file names for an object, and follows a table's path to another file. So each
object is checked against a short list first, down through the JSON that is packed in strings, and written out anew.
"""

import json
import re
from pathlib import Path
from typing import Any

from codispatch.files import container
from codispatch.model.errors import InputError

_DATA = {
    r"pandapower\.auxiliary": "pandapowerNet",
    r"pandas|pandas\.core\.(?:frame|series)": "DataFrame|Series",
    r"pandas|pandas\.core\.indexes\.(?:base|range|numeric|datetimes)": "(?:Range|Int64|Float64|Datetime)?Index",
    r"geopandas\.geodataframe": "GeoDataFrame",
    "shapely": "Point|LineString|Polygon",
    "numpy": r"array|bool_?|u?int(?:8|16|32|64|c)|float(?:16|32|64)|complex(?:64|128)",
    "builtins": "complex|tuple|set|frozenset",
    r"pandapower\.control\.util\.characteristic": "(?:(?:Log)?Spline)?Characteristic",
}
_PACKED = re.compile(r"pandapowerNet|\w*DataFrame|Series|\w*Characteristic")
_OPTIONS = {
    *("_module", "_class", "_object", "dtype", "orient", "typ", "crs", "columns"),
    *("is_multiindex", "is_multicolumn", "index_name", "index_names", "column_name", "column_names"),
}
_IDLE = {"_module": "pandapower.control.basic_controller", "_class": "Controller", "_object": '{"initial_run": false}'}


def network_json(path: Path) -> str:
    """Controllers, which are never run here, become idle ones. Any other object that is not plain data is refused."""
    data = container.unpack(path.name, container.read_bytes(path), container.Allowance())
    text, _ = container.decode(path.name, data)
    try:
        checked = _dump(_checked(json.loads(text), path.name, controls=False))
        checked.encode()  # Parsers differ on half a character.
    except (ValueError, RecursionError):
        raise InputError(
            f"{path} cannot be read as a pandapower network: it is not valid JSON throughout. "
            "Save the network with pandapower.to_json."
        ) from None
    return checked


def _dump(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False)


def _checked(value: Any, name: str, *, controls: bool) -> Any:
    if isinstance(value, list):
        return [_checked(item, name, controls=controls) if isinstance(item, list | dict) else item for item in value]
    if not isinstance(value, dict):
        return value
    if "_module" in value or "_class" in value:
        module, kind = str(value.get("_module")), str(value.get("_class"))
        if not any(re.fullmatch(place, module) and re.fullmatch(kinds, kind) for place, kinds in _DATA.items()):
            if controls:
                return _IDLE
            raise InputError(
                f"{name}: holds a {f'{module}.{kind}'[:100]!r}, which is not plain data, and could run code. "
                "Delete it from the network, and save that again with pandapower.to_json."
            )
        if unknown := sorted(value.keys() - _OPTIONS):
            raise InputError(f"{name}: a {kind} has the unknown option {unknown[0][:60]!r}. Save the network again.")
        if _PACKED.fullmatch(kind) and isinstance(packed := value.get("_object"), str):
            inner = _dump(_checked(json.loads(packed), name, controls=controls))
            return {key: _checked(own, name, controls=False) for key, own in value.items()} | {"_object": inner}
    return {key: _checked(own, name, controls=controls or key == "controller") for key, own in value.items()}
