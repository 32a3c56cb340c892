"""Compiled code is kept wherever the user can write. `.ci/try-install` tries a whole read-only install, on Ray."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

import codispatch

KERNELS = """
import numba
from codispatch.model.compilation import compiled
from inner import OFFSET, scaled

@compiled()
def doubled(x):
    return scaled(x) + OFFSET

print(doubled(21), len(doubled.stats.cache_misses), repr(numba.config.CACHE_LOCATOR_CLASSES))
"""
INNER = """
from codispatch.model.compilation import compiled
from numbers_ import FACTOR, OFFSET

@compiled()
def scaled(x):
    return FACTOR * x
"""
pytestmark = pytest.mark.skipif(not hasattr(os, "getuid"), reason="needs the users of Unix")


@pytest.fixture
def compiles(tmp_path):
    """Whether a new process has to. Files in the place of the folders stop root from writing too."""
    (tmp_path / "kernels.py").write_text(KERNELS)
    (tmp_path / "inner.py").write_text(INNER)
    (tmp_path / "numbers_.py").write_text("FACTOR, OFFSET = 2, 0")
    (tmp_path / "__pycache__").touch()
    (tmp_path / "home").touch()
    (tmp_path / "tmp").mkdir()
    env = {name: value for name, value in os.environ.items() if not name.startswith(("NUMBA_", "XDG_"))}
    env |= {"HOME": str(tmp_path / "home"), "TMPDIR": str(tmp_path / "tmp")}
    env |= {"PYTHONPATH": str(Path(codispatch.__file__).parents[1])}

    def run(expected="42"):
        command = [sys.executable, "-W", "error", "-c", "import kernels"]
        answer, misses, setting = subprocess.check_output(command, cwd=tmp_path, env=env, text=True).split()
        assert (answer, setting) == (expected, "''")  # The caller's own use of numba is left as it was.
        return misses != "0"

    return run


def test_without_a_writable_install_or_home_only_the_first_run_compiles(compiles):
    assert [compiles(), compiles()] == [True, False]


def test_a_folder_that_others_can_write_to_is_not_used(compiles, tmp_path):
    (folder := tmp_path / "tmp" / f"codispatch-{os.getuid()}").mkdir()
    folder.chmod(0o777)
    assert compiles()
    assert list(folder.iterdir()) == []


@pytest.mark.slow
def test_an_upgrade_that_changes_only_an_imported_kernel_or_number_compiles_anew(compiles, tmp_path):
    assert compiles()
    (tmp_path / "inner.py").write_text(INNER.replace("FACTOR * x", "FACTOR + x"))
    assert compiles("23")
    (tmp_path / "numbers_.py").write_text("FACTOR, OFFSET = 3, 0")
    assert compiles("24")
    (tmp_path / "numbers_.py").write_text("FACTOR, OFFSET = 3, 1")
    assert compiles("25")


def test_a_cache_that_names_a_class_which_an_upgrade_has_renamed_is_not_opened(compiles, tmp_path):
    for name in ("Old", "New"):
        (tmp_path / "kernels.py").write_text(
            KERNELS.replace(
                "import numba", f"import numba, collections; {name} = collections.namedtuple('{name}', 'x')"
            )
            .replace("scaled(x)", "scaled(x.x)")
            .replace("doubled(21)", f"doubled({name}(21))")
        )
        assert compiles()
