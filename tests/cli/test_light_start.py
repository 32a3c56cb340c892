"""Help, and the faults of a file's keys, come before any library that is slow to load."""

import json
import subprocess
import sys

HEAVY = ["ray", "pandapower", "cvxpy", "pyomo", "clarabel", "scs", "highspy", "daqp", "numba", "scipy", "pandas"]
PROGRAM = """
import contextlib, io, json, re, sys
from codispatch.cli.main import main

def call(*arguments):
    with contextlib.redirect_stdout(io.StringIO()) as out, contextlib.redirect_stderr(out):
        try:
            status = main(arguments)
        except SystemExit as end:
            status = end.code
    print(json.dumps([" ".join(arguments), status, out.getvalue(), sorted(sys.modules)]))
    return out.getvalue()

def helps(*command):
    listed = re.search(r"^  (COMMAND|SUBJECT)\\n((    .*\\n)+)", call(*command, "--help"), re.MULTILINE)
    for name in re.findall(r"^    (\\w+)", listed[2], re.MULTILINE) if listed else []:
        helps(*command, name)
"""


def calls(statements, folder):
    """By command line: its status and what it printed. None may have loaded a heavy library."""
    ran = subprocess.run([sys.executable, "-c", PROGRAM + statements], cwd=folder, capture_output=True, text=True)
    assert ran.returncode == 0, ran.stderr
    found = {}
    for line, status, printed, modules in map(json.loads, ran.stdout.splitlines()):
        assert not set(HEAVY) & set(modules), line
        found[line] = status, printed
    return found


def test_every_commands_help(tmp_path):
    found = calls("helps()", tmp_path)
    assert {"--help", "run --help", "serve --help", "identify circuit --help"} < found.keys()
    assert all(status == 0 and printed.startswith("usage: codispatch") for status, printed in found.values())


def test_a_studys_and_a_sites_faults(tmp_path):
    study = "timezone: UTC\nstart: 2025-06-03\ndays: 1\ndevices: [{kind: battery, name: b, capacity_kwh: -1}]"
    (tmp_path / "study.yaml").write_text(study)
    lines = [f"{verb} study.yaml --out out" for verb in ("run", "plan", "size", "export", "compare --vary seed=1,2")]
    lines.append("serve study.yaml")
    found = calls(f"for line in {lines}: call(*line.split())", tmp_path)
    assert [status for status, _ in found.values()] == [2] * len(lines)
    assert all("study.yaml:4: devices[0].capacity_kwh" in printed for _, printed in found.values())
