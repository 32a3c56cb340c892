"""Read and write the file that holds a battery's equivalent circuit."""

from collections.abc import Sequence
from pathlib import Path

from pydantic import BaseModel, ValidationError
from ruamel.yaml import YAML

from codispatch.files.study import parse_file
from codispatch.files.study_faults import _sentence
from codispatch.model.errors import InputError
from codispatch.model.schema.circuits import CIRCUIT_FORMAT, Branch, CircuitFile, CircuitRange
from codispatch.model.schema.study import Origin

_SECTIONS: tuple[type[BaseModel], ...] = (CircuitFile, CircuitRange, Branch)  # by the number of lists entered
_NOT_A_STUDY = {
    "study file": "circuit file",
    "a study is a mapping with at least timezone, start, days and devices": (
        "a circuit file is a mapping with format and ranges. Give the circuit.yaml of `codispatch identify circuit`"
    ),
}


def read_circuit(path: Path) -> tuple[CircuitRange, ...]:
    """Raises `InputError` with every fault of the file."""
    try:
        data, lines = parse_file(path)
    except InputError as error:
        fault = str(error)
        for of_study, of_circuit in _NOT_A_STUDY.items():
            fault = fault.replace(of_study, of_circuit)
        raise InputError(fault) from None
    origin = Origin(str(path), lines, ())
    if isinstance(data.get("format"), int) and data["format"] > CIRCUIT_FORMAT:
        raise InputError(f"{origin.place(('format',))}: format {data['format']} needs a newer codispatch. Upgrade it.")
    if data.get("format") == str(CIRCUIT_FORMAT):  # Like any other number, it may be in quotes.
        data["format"] = CIRCUIT_FORMAT
    try:
        return CircuitFile.model_validate(data).ranges
    except ValidationError as error:
        faults = []
        for finding in error.errors():
            key = finding["loc"]
            section = _SECTIONS[sum(isinstance(part, int) for part in key[:-1])]
            faults.append(f"{origin.place(key)}: {_sentence(finding, key, section)}")
        raise InputError(*faults) from None


def write_circuit(ranges: Sequence[CircuitRange], path: Path) -> None:
    yaml = YAML(typ="safe", pure=True)
    yaml.representer.sort_base_mapping_type_on_output = False
    yaml.indent(sequence=4, offset=2)
    yaml.dump(CircuitFile(format=1, ranges=tuple(ranges)).model_dump(mode="json"), path)
