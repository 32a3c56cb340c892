"""The `codispatch` command. Exit status: 0 done, 2 bad input, 1 anything else."""

import argparse
import io
import signal
import sys
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path
from types import FrameType

from codispatch.model.errors import CodispatchError, InputError


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="codispatch", description="Plan a feeder's power ahead of time, then follow the plan."
    )
    parser.add_argument("--version", action="version", version=f"codispatch {version('codispatch')}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    demo = commands.add_parser("demo", help="run the built-in study", allow_abbrev=False)
    demo.add_argument("--out", type=Path, default=Path("codispatch-demo"), metavar="DIR", help="default: %(default)s")
    run = commands.add_parser("run", help="plan and operate the days of a study", allow_abbrev=False)
    run.add_argument("study", type=Path, metavar="STUDY", help="the study file")
    run.add_argument("--out", type=Path, required=True, metavar="DIR", help="the folder for the results and the report")
    for command in (demo, run):
        command.add_argument(
            "--set",
            action="append",
            default=[],
            metavar="KEY=VALUE",
            help="override a key of the study, such as plan.method=codistflow; may be repeated",
        )
        command.add_argument(
            "--address", metavar="HOST:PORT", help="join this Ray cluster instead of starting Ray here"
        )
    return parser


def _interrupt(number: int, frame: FrameType | None) -> None:
    raise KeyboardInterrupt


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):  # Users' names must not end a finished run on an ASCII terminal.
        sys.stdout.reconfigure(errors="backslashreplace")
    before = signal.signal(signal.SIGTERM, _interrupt)
    try:
        from codispatch.cli import commands

        if options.command == "demo":
            commands.demo(options.out, options.set, options.address)
        else:
            commands.run(options.study, options.out, options.set, options.address)
    except InputError as error:
        count = len(error.faults)
        print(f"{count} faults:" if count > 1 else "Error:", *error.faults, sep="\n  ", file=sys.stderr)
        return 2
    except CodispatchError as error:
        print(f"Error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        return 1
    finally:
        signal.signal(signal.SIGTERM, before)
    return 0
