"""What the papers' cases share: running an example, and setting its figures beside the published ones."""

import runpy
import shutil
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

import codispatch

ROOT = Path(__file__).resolve().parents[2]
EXAMPLES = ROOT / "examples"
DATA = ROOT.parent / "shared" / "data"

T = TypeVar("T")


class MissingData(Exception):
    """A case needs measured data that is not there."""


@dataclass
class Bench:
    """A scratch folder for one paper's cases, and the size at which they run."""

    folder: Path
    quick: bool = False
    skipped: list[str] = field(default_factory=list)

    def sized(self, usual: T, *, quick: T) -> T:
        return quick if self.quick else usual

    def generated(self, example: str) -> Path:
        """A copy of an example's study file, beside the data that its `make_data.py` writes."""
        folder = self.folder / example
        if not folder.exists():
            folder.mkdir()
            runpy.run_path(str(EXAMPLES / example / "make_data.py"))["write"](folder)
            shutil.copy(EXAMPLES / example / "study.yaml", folder)
        return folder / "study.yaml"


@dataclass(frozen=True)
class Table:
    """The outcome of one case."""

    source: str  # where in the paper the published figures stand
    data: str
    headings: Sequence[str]
    rows: Sequence[Sequence[object]]
    difference: str

    def markdown(self) -> str:
        lines = [self.headings, ["---"] * len(self.headings), *self.rows]
        table = "\n".join(f"| {' | '.join(map(str, cells))} |" for cells in lines)
        above = _paragraph(f"Ours, and in brackets the figures of {self.source}. **Data:** {self.data}")
        return "\n\n".join([above, table, _paragraph(f"**Differences:** {self.difference}")])


@dataclass(frozen=True)
class Paper:
    title: str
    cases: dict[str, Callable[[Bench], Table]]  # by heading


def require(*files: str) -> None:
    if missing := [file for file in files if not (DATA / file).is_file()]:
        raise MissingData(f"it needs the measured {' and '.join(missing)} in ../shared/data.")


def run(study: Path, keys: dict[str, Any]) -> codispatch.Results:
    """In this process, so that its CPU time counts."""
    return codispatch.run(codispatch.load_study(study, {"placement": "inline"} | keys))


def beside(ours: float, published: float | str | None, digits: int = 2) -> str:
    return f"{ours:z,.{digits}f}" + ("" if published is None else f" ({published})")


def _paragraph(text: str) -> str:
    return textwrap.fill(" ".join(text.split()), 120, break_on_hyphens=False)
