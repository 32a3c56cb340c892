"""Run each paper's example, and print the published figures beside ours, as Markdown.

python benchmarks/papers.py [--quick | --write] [sossan stai appino cominesi]
"""

import argparse
import re
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from reproductions import appino, cominesi, sossan, stai
from reproductions.bench import ROOT, Bench, MissingData, Paper

PAPERS = {"sossan": sossan.PAPER, "stai": stai.PAPER, "appino": appino.PAPER, "cominesi": cominesi.PAPER}
PAGE = ROOT / "docs" / "papers.md"


def blocks(paper: Paper, bench: Bench) -> Iterator[str]:
    started = time.process_time()
    yield f"## {paper.title}"
    for heading, case in paper.cases.items():
        yield f"### {heading}"
        try:
            yield case(bench).markdown()
        except MissingData as missing:
            bench.skipped.append(heading)
            yield f"Skipped: {missing}"
    yield f"This paper took {time.process_time() - started:.0f} s of CPU."


def rewritten(page: str, name: str, text: str) -> str:
    """The page with `text` between that paper's two marks."""
    return re.sub(rf"(?<=<!-- {name} -->\n).*(?=<!-- /{name} -->)", lambda _: f"\n{text}\n\n", page, flags=re.DOTALL)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("papers", nargs="*", metavar="PAPER", help=f"any of {', '.join(PAPERS)}; all by default")
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--quick", action="store_true", help="the smallest runs, which only show that the cases work")
    mode.add_argument("--write", action="store_true", help="also put the output into docs/papers.md")
    options = parser.parse_args()
    if unknown := [name for name in options.papers if name not in PAPERS]:
        parser.error(f"there is no paper {', '.join(unknown)}. Choose from {', '.join(PAPERS)}.")
    if options.quick:
        print("With --quick the runs are shorter and coarser than the text says. Do not compare their figures.\n")
    for name in options.papers or PAPERS:
        with tempfile.TemporaryDirectory() as folder:
            bench, printed = Bench(Path(folder), quick=options.quick), []
            for block in blocks(PAPERS[name], bench):
                print(block, end="\n\n", flush=True)
                printed.append(block)
        if options.write and bench.skipped:
            print(f"{PAGE.name} keeps its figures for {name}, since cases were skipped.\n")
        elif options.write:
            PAGE.write_text(rewritten(PAGE.read_text("utf-8"), name, "\n\n".join(printed)), "utf-8")


if __name__ == "__main__":
    main()
