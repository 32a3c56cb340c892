"""The manual's pages, and the examples in them."""

import re
import shlex
import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.glob("*.md"))]
EXTENSION = ROOT / "examples" / "extension"

_BLOCK = re.compile(r"^```(\w*)\n(.*?)^```$", re.DOTALL | re.MULTILINE)
_COMMAND = re.compile(r"(?:^|bin/|&& |-- |=\w+ )codispatch ([a-z-].*)")


def blocks(page):
    """The language and the text of each, in order."""
    return _BLOCK.findall(page.read_text())


def examples(page, language):
    return [text for own, text in blocks(page) if own == language]


def prose(page):
    return _BLOCK.sub("", page.read_text())


def command_lines(page):
    """The arguments of each `codispatch` in a block, also of one that another command runs."""
    for line in "".join(examples(page, "")).splitlines():
        if found := _COMMAND.search(line):
            in_quotes = line[: found.start()].count("'") % 2
            yield shlex.split(found[1].removesuffix("'" * in_quotes), comments=True)


def install_extension(folder, monkeypatch):
    """Leave the example's entry points as pip would, in a folder of the test's."""
    points = tomllib.loads((EXTENSION / "pyproject.toml").read_text())["project"]["entry-points"]
    info = folder / "installed" / "example-1.0.dist-info"
    info.mkdir(parents=True)
    (info / "METADATA").write_text("Name: example\nVersion: 1.0\n")
    lines = [f"[{group}]\n" + "".join(f"{k} = {v}\n" for k, v in own.items()) for group, own in points.items()]
    (info / "entry_points.txt").write_text("".join(lines))
    monkeypatch.syspath_prepend(info.parent)
    monkeypatch.syspath_prepend(EXTENSION)
