"""Read and write the file that holds a battery's equivalent circuit."""

from collections.abc import Sequence
from pathlib import Path

from pydantic import ValidationError
from ruamel.yaml import YAML

from codispatch.files.study import parse_file
from codispatch.files.study_faults import describe_faults
from codispatch.model.errors import InputError
from codispatch.model.schema.circuits import CIRCUIT_FORMAT, CircuitFile, CircuitRange
from codispatch.model.schema.study import Origin


def read_circuit(path: Path) -> tuple[CircuitRange, ...]:
    """Raises `InputError` with every fault of the file."""
    data, lines = parse_file(
        path, "circuit", "format and ranges. Give the circuit.yaml of `codispatch identify circuit`"
    )
    origin = Origin(str(path), lines, ())
    if isinstance(data.get("format"), int) and data["format"] > CIRCUIT_FORMAT:
        raise InputError(f"{origin.place(('format',))}: format {data['format']} needs a newer codispatch. Upgrade it.")
    if data.get("format") == str(CIRCUIT_FORMAT):  # Like any other number, it may be in quotes.
        data["format"] = CIRCUIT_FORMAT
    try:
        return CircuitFile.model_validate(data).ranges
    except ValidationError as error:
        raise InputError(*describe_faults(error, origin, CircuitFile)) from None


def write_circuit(ranges: Sequence[CircuitRange], path: Path) -> None:
    yaml = YAML(typ="safe", pure=True)
    yaml.representer.sort_base_mapping_type_on_output = False
    yaml.indent(sequence=4, offset=2)
    yaml.dump(CircuitFile(format=1, ranges=tuple(ranges)).model_dump(mode="json"), path)
