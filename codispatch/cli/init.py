"""`codispatch init`: write a first study around a user's files."""

import os
import shlex
from pathlib import Path
from typing import Any

from codispatch.cli.inspect import zone_name
from codispatch.model.errors import InputError


def add_commands(commands: Any) -> None:
    """Add `init` to the parser's commands."""
    parser = commands.add_parser("init", help="write a commented study around your files", allow_abbrev=False)
    add = parser.add_argument
    add("files", nargs="*", type=Path, metavar="FILE", help="meter exports, charging logs, prices or a network")
    add("--timezone", type=zone_name, metavar="ZONE", help="the site's time zone, such as Europe/Berlin")
    add("--out", type=Path, default=Path("study.yaml"), metavar="STUDY", help="the file to write; default: %(default)s")
    add("--schema", action="store_true", help="only print the JSON Schema of study files")
    parser.set_defaults(handler=init)


def init(files: list[Path], timezone: str | None, out: Path, schema: bool) -> None:
    """Write a commented study and its JSON Schema, and print what was found and what is left to decide."""
    from codispatch.model.schema.json_schema import SCHEMA_FILE, study_schema

    if schema:
        print(study_schema(), end="")
        return
    if not files or not timezone:
        raise InputError("name your files and the site's time zone: codispatch init meter.csv --timezone Europe/Berlin")
    from codispatch.studies.init.template import first_study

    try:
        out = out / "study.yaml" if out.is_dir() or not out.suffix else out
        if os.path.lexists(out):
            raise InputError(f"{out} exists already. Delete it, or name another file with --out.")
        text, notes, undecided = first_study(files, timezone, out.parent)
        out.parent.mkdir(parents=True, exist_ok=True)
        with out.open("x", encoding="utf-8") as file:
            file.write(text)
        notes = [*notes, *_write_schema(out.with_name(SCHEMA_FILE), study_schema())]
    except OSError as error:
        raise InputError(f"{out}: cannot be written ({error.strerror}). Name another place with --out.") from None
    print(*notes, *(f"To decide: {question}" for question in undecided), sep="\n")
    next_step = "Settle the lines marked TO DECIDE" if undecided else "Check its comments"
    print(f"Wrote {out}. {next_step}, then run: codispatch run {shlex.quote(str(out))} --out results")


def _write_schema(path: Path, schema: str) -> list[str]:
    """Write the schema unless a file of its name is there. Return a line for the user if that file differs."""
    try:
        with path.open("x", encoding="utf-8") as file:
            file.write(schema)
    except FileExistsError:
        if not path.is_file() or path.read_text(encoding="utf-8", errors="replace") != schema:
            return [f"{path} is left as it is. It differs from the schema that `codispatch init --schema` prints."]
    return []
