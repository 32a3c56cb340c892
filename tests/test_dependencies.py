"""pyproject.toml declares all that is imported, and nothing else."""

import ast
import re
import sys
import tomllib
from importlib.metadata import packages_distributions
from pathlib import Path

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
EXTRAS = PROJECT["optional-dependencies"]
FOR_USERS = ("cgmes", "matpower", "opendss", "simbench")
NEVER_IMPORTED = {"highspy", "scs", "tzdata", "pytest-xdist"}  # Solvers that are called by name, data, and a plugin.


def names(requirements):
    return {re.sub(r"[_.]", "-", re.match(r"[\w.-]+", own)[0]).lower() for own in requirements}


def imported(*folders):
    """By the name of their distributions."""
    modules = set()
    for path in (path for folder in folders for path in (ROOT / folder).rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                found = [node.module] if isinstance(node, ast.ImportFrom) else [own.name for own in node.names]
                modules |= {own.partition(".")[0] for own in found}
    ours = {"codispatch", "tests", "docs", "benchmarks", *(path.stem for path in (ROOT / "benchmarks").iterdir())}
    installed = packages_distributions()
    return names(installed.get(module, [module])[0] for module in modules - ours - sys.stdlib_module_names)


def test_the_dependencies_are_those_that_are_imported():
    product = names([*PROJECT["dependencies"], *(own for extra in FOR_USERS for own in EXTRAS[extra])])
    assert imported("codispatch", "agents", "coordinator", "grid") - NEVER_IMPORTED == product - NEVER_IMPORTED
    for folder, extra in (("tests", "test"), ("benchmarks", "benchmarks")):
        assert imported(folder) - product == names(EXTRAS[extra]) - product - NEVER_IMPORTED


def test_pytest_passes_over_no_folder_of_tests(pytestconfig):
    folders = {folder for path in Path(__file__).parent.rglob("test_*.py") for folder in path.parents}
    skipped = pytestconfig.getini("norecursedirs")
    inside = [folder for folder in folders if folder.is_relative_to(Path(__file__).parent)]
    assert not [folder for folder in inside if any(map(folder.match, skipped))]
