import pytest

from codispatch import InputError
from codispatch.files.circuits import read_circuit, write_circuit
from codispatch.model.schema.circuits import Branch, CircuitRange

RANGE = "{voltage_v: 600, series_ohm: 0.02"


def test_a_circuit_comes_back_as_it_was_written(tmp_path):
    ranges = (
        CircuitRange(up_to_soc=0.5, voltage_v=600, series_ohm=1e-5, branches=(Branch(ohm=0.1, farad=1e4),)),
        CircuitRange(voltage_v=700, series_ohm=0.02),
    )
    write_circuit(ranges, tmp_path / "c.yaml")
    assert read_circuit(tmp_path / "c.yaml") == ranges


@pytest.mark.parametrize(
    ("text", "says"),
    [
        (None, "cannot read the circuit file"),
        ("time,current", "a circuit is a mapping"),
        ("format: [", "not valid YAML"),
        ("format: 2\nother: 1", "c.yaml:1: format: format 2 needs a newer codispatch"),
        (f"format: 1\nranges: [{RANGE}, up_to_soc: 0.5}}]", "c.yaml:2: ranges: up_to_soc must rise"),
        (f"format: 1\nranges: [{RANGE}, branches: [{{ohm: 1, farrad: 1}}]}}]", "Did you mean 'farad'"),
    ],
)
def test_a_fault_names_its_place_and_cause(tmp_path, text, says):
    if text:
        (tmp_path / "c.yaml").write_text(text)
    with pytest.raises(InputError, match=says):
        read_circuit(tmp_path / "c.yaml")
