import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from benchmarks import all as runner

ROOT = Path(__file__).parents[1]
FOLDER = ROOT / "benchmarks"
SCRIPT = '"""{about}\n\nUsage."""\nif __name__ == "__main__":\n    {body}\n'


@pytest.fixture
def scripts(tmp_path):
    (tmp_path / "broken.py").write_text("def (")
    (tmp_path / "fails.py").write_text(SCRIPT.format(about="Fails.", body="raise SystemExit(3)"))
    (tmp_path / "helper.py").write_text('"""It only mentions if __name__ == "__main__":"""\nWORD = "measured"\n')
    (tmp_path / "works.py").write_text(SCRIPT.format(about="Works.", body="import helper; print(helper.WORD)"))
    return tmp_path


def test_the_list_has_scripts_and_no_helpers(scripts, capfd):
    assert runner.main(["--list"], scripts) == 0
    lines = capfd.readouterr().out.splitlines()
    assert [line.split()[0] for line in lines] == ["broken", "fails", "works"]
    assert lines[-1].endswith("Works.")


def test_a_failure_stops_no_other_benchmark_and_sets_the_status(scripts, capfd):
    assert runner.main([], scripts) == 1
    assert re.search(r"measured.*1 of 3 passed.*FAILED with status 3", capfd.readouterr().out, re.DOTALL)


def test_benchmarks_are_chosen_by_name(scripts, capfd):
    assert runner.main(["works", "benchmarks/works.py"], scripts) == 0
    assert "1 of 1 passed" in capfd.readouterr().out
    with pytest.raises(SystemExit, match="2"):
        runner.main(["works", "helper"], scripts)
    said = capfd.readouterr()
    assert "no benchmark helper" in said.err
    assert not said.out


def test_every_module_is_a_benchmark_or_is_imported_by_another():
    sources = {path.stem: path.read_text() for path in FOLDER.glob("*.py")}
    for name in sources.keys() - runner.discover(FOLDER).keys() - {"all"}:
        assert any(re.search(rf"^(from|import) {name}\b", text, re.MULTILINE) for text in sources.values()), name


def papers(*arguments, root=ROOT):
    command = [sys.executable, root / "benchmarks" / "papers.py", *arguments]
    done = subprocess.run(command, capture_output=True, encoding="utf-8", env=os.environ | {"PYTHONUTF8": "1"})
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_without_the_measured_data_cases_are_skipped_and_the_page_stays(tmp_path):
    root = tmp_path / "checkout"
    for path in (*FOLDER.rglob("*.py"), ROOT / "docs" / "papers.md"):
        copy = root / path.relative_to(ROOT)
        copy.parent.mkdir(parents=True, exist_ok=True)
        copy.write_bytes(path.read_bytes())
    printed = papers("--write", "sossan", "stai", "appino", root=root)
    assert printed.count("\n### ") == printed.count("Skipped: it needs the measured") == 8
    assert (root / "docs" / "papers.md").read_bytes() == (ROOT / "docs" / "papers.md").read_bytes()


@pytest.mark.slow
def test_the_papers_run_and_their_page_has_the_same_text():
    printed, page = papers("--quick"), (ROOT / "docs" / "papers.md").read_text("utf-8")
    assert re.search(r"\| stochastic MPC \| \d+ \(4\) \| [\d.]+ \(1\.83\) ", printed)
    assert not re.search(r"\bnan\b", printed)
    for block in printed.split("\n\n"):
        if block.startswith(("#", "Ours", "**Differences")):
            assert block in page, "Renew the page with `python benchmarks/papers.py --write`."
