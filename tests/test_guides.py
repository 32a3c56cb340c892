"""Follow each guide from top to bottom, with fewer days, steps, scenarios and sizes than it asks for."""

import shlex
import shutil
import subprocess
import sys
from functools import partial
from pathlib import Path

import pytest

import codispatch
from codispatch.cli.main import main
from tests.manual import DOCS, blocks, install_extension

pytestmark = pytest.mark.slow

SHORT = {"days": 1, "step": "1h", "plan.scenarios": 2, "placement": "inline"}
SETTINGS = [word for key, value in SHORT.items() for word in ("--set", f"{key}={value}")]
SMALLER = {  # Of a flag that is given twice, the last counts.
    **dict.fromkeys(("demo", "run", "plan", "compare"), SETTINGS),
    "size": [*SETTINGS, "--sizes", "1200"],
    "scale": ["--feeders", "2", "--devices", "8", "--workers", "1,1000"],
}


@pytest.fixture(scope="module", autouse=True)
def _few_checks():
    """pandapower would take longer than the runs: check only each island's extreme steps."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("codispatch.grid.validation._ALL_UP_TO", 0)
        patch.setattr("codispatch.grid.validation._SAMPLE", 0)
        yield


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    """What `codispatch demo` leaves. Every guide asks for it, and it runs once."""
    folder = tmp_path_factory.mktemp("demo") / "codispatch-demo"
    assert main(["demo", "--out", str(folder), *SMALLER["demo"]]) == 0
    return folder


def _serve(arguments):
    """Until it has said where its dashboard is."""
    command = [sys.executable, "-m", "codispatch", *arguments, "--port", "0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            assert any(line.startswith("Dashboard: http://127.0.0.1:") for line in server.stdout)
        finally:
            server.terminate()
            server.communicate()
    assert server.returncode == 0


def _type(line, demo, monkeypatch):
    match shlex.split(line, comments=True):
        case ["export", _]:
            pass
        case ["codispatch", *arguments] if "--address" in arguments:
            pass  # tests/agents/runtime/test_three_nodes.py has a cluster.
        case ["cd", folder]:
            monkeypatch.chdir(folder)
        case ["pip", "install", "./examples/extension"]:
            install_extension(Path.cwd(), monkeypatch)
        case ["codispatch", "demo"]:
            shutil.copytree(demo, demo.name)
        case ["codispatch", "serve", *arguments]:
            _serve(["serve", *arguments])
        case ["codispatch", command, *arguments]:
            assert main([command, *arguments, *SMALLER.get(command, ())]) == 0, line
            if command in SMALLER:
                assert Path(arguments[arguments.index("--out") + 1], "report.html").is_file()
        case _:
            pytest.fail(f"This test cannot type {line!r}.")


def _load_short(load_study, path, overrides):
    return load_study(path, overrides | SHORT)


@pytest.mark.parametrize("user", ["planner", "operator", "cluster"])
def test_a_guide_can_be_followed(user, demo, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(vars(codispatch), "load_study", partial(_load_short, codispatch.load_study))
    for language, text in blocks(DOCS / f"guide-{user}.md"):
        if language == "python":
            exec(text, {})
        elif language == "yaml":  # Its first line names its file.
            Path(text.splitlines()[0].removeprefix("# ")).write_text(text)
        else:
            for line in text.splitlines():
                _type(line, demo, monkeypatch)
