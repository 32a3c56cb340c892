"""Read and write the file that holds a battery's equivalent-circuit model."""

from collections.abc import Sequence
from pathlib import Path

from pydantic import ValidationError

from codispatch.files.study import parse_file, require_known_format, yaml_writer
from codispatch.model.errors import InputError
from codispatch.model.schema.circuits import CIRCUIT_FORMAT, CircuitFile, CircuitRange
from codispatch.model.schema.faults import describe_faults
from codispatch.model.schema.study import Origin


def read_circuit(path: Path) -> tuple[CircuitRange, ...]:
    """Return the model's parameters for each range of the state of charge, or raise every fault of the file."""
    needs = "format and ranges. Give the circuit.yaml of `codispatch identify circuit`"
    data, lines = parse_file(path, "circuit", needs)
    origin = Origin(str(path), lines, ())
    require_known_format(data, origin, CIRCUIT_FORMAT)
    if data.get("format") == str(CIRCUIT_FORMAT):  # Like any other number, it may be in quotes.
        data["format"] = CIRCUIT_FORMAT
    try:
        return CircuitFile.model_validate(data).ranges
    except ValidationError as error:
        raise InputError(*describe_faults(error, origin, CircuitFile)) from None


def write_circuit(ranges: Sequence[CircuitRange], path: Path) -> None:
    """Write the model's parameters as the YAML file that `read_circuit` reads."""
    yaml = yaml_writer()
    yaml.indent(sequence=4, offset=2)
    yaml.dump(CircuitFile(format=1, ranges=tuple(ranges)).model_dump(mode="json"), path)
