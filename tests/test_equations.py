"""docs/equations.md names only code and tests that exist. The sources are parsed, as importing them all is slow."""

import ast
import re
from functools import cache
from pathlib import Path

ROOT = Path(__file__).parents[1]
PAGE = (ROOT / "docs" / "equations.md").read_text("utf-8")
ROWS = [line.split(" | ") for line in PAGE.splitlines() if re.match(r"\| (?!Equations )", line)]


@cache
def parsed(path):
    return ast.parse(path.read_bytes())


def defines(path, names):
    node = parsed(path) if path.is_file() else None
    for name in names:
        children = getattr(node, "body", [])
        node = next((own for own in children if getattr(own, "name", None) == name), None)
    return node is not None


def is_code(dotted):
    parts = dotted.split(".")
    return any(
        defines(ROOT.joinpath("codispatch", *parts[:depth]).with_suffix(".py"), parts[depth:])
        for depth in range(1, len(parts))
    )


def is_test(entry):
    file, _, name = entry.partition("::")
    return name.startswith("test_") and defines(ROOT / "tests" / file, [name])


def named(column):
    by_row = [re.findall(r"`([^`]+)`", row[column]) for row in ROWS]
    assert by_row
    assert all(by_row)
    return [name for names in by_row for name in names]


def test_every_function_that_is_named_exists():
    assert [name for name in named(2) if not is_code(name)] == []
    assert not is_code("model.circuit.EquivalentCircuit.no_such_method")


def test_every_test_that_is_named_exists():
    assert [name for name in named(3) if not is_test(name)] == []
    assert not is_test("test_equations.py::test_that_is_not_there")
