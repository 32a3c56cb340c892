"""The `codispatch` command. Its exit status is 0 on success, 2 for bad input, and 1 for any other failure."""

import argparse
import io
import signal
import sys
from collections.abc import Sequence
from contextlib import suppress
from datetime import date
from importlib.metadata import version
from pathlib import Path

from codispatch.cli import commands, compare, identify, init, inspect, scale, serve
from codispatch.model.errors import CodispatchError, InputError


def command_parser() -> argparse.ArgumentParser:
    """Build the parser of all commands. Each sets `handler` to the function that takes its options."""
    parser = argparse.ArgumentParser(
        prog="codispatch", description="Plan a feeder's power ahead of time, then follow the plan."
    )
    parser.add_argument("--version", action="version", version=f"codispatch {version('codispatch')}")
    subparsers = parser.add_subparsers(required=True, metavar="COMMAND")
    demo = subparsers.add_parser("demo", help="run the built-in study", allow_abbrev=False)
    demo.add_argument(
        "--out",
        type=Path,
        default=Path("codispatch-demo"),
        metavar="DIR",
        help="the folder for the results, the report and the study; default: %(default)s",
    )
    run = subparsers.add_parser("run", help="plan and operate the days of a study", allow_abbrev=False)
    plan = subparsers.add_parser("plan", help="plan one day from history and the present state", allow_abbrev=False)
    comparison = subparsers.add_parser("compare", help="run a study with some keys varied", allow_abbrev=False)
    size = subparsers.add_parser("size", help="find how large a battery keeps the plan", allow_abbrev=False)
    identify.add_options(subparsers.add_parser("identify", help="find a battery's parameters from tests"))
    for command in (run, plan, comparison, size):
        command.add_argument("study_file", type=Path, metavar="STUDY", help="the study file")
        command.add_argument(
            "--out", type=Path, required=True, metavar="DIR", help="the folder for the results and the report"
        )
    run.add_argument(
        "--resume",
        action="store_true",
        help="stop if the checkpoint in DIR is not of this study; an unchanged study goes on from it in any case",
    )
    _add_plan_options(plan)
    compare.add_options(comparison)
    _add_sizing_options(size)
    for command in (demo, run, plan, comparison, size):
        command.add_argument(
            "--set",
            dest="settings",
            action="append",
            default=[],
            metavar="KEY=VALUE",
            help="override a key of the study, such as plan.method=codistflow; may be repeated",
        )
        command.add_argument(
            "--address", metavar="HOST:PORT", help="join this Ray cluster instead of starting Ray here"
        )
    for command, handler in ((demo, commands.demo), (run, commands.run), (plan, commands.plan), (size, commands.size)):
        command.set_defaults(handler=handler)
    for module in (init, inspect, scale, serve):
        module.add_commands(subparsers)
    return parser


def _add_plan_options(plan: argparse.ArgumentParser) -> None:
    add = plan.add_argument_group("the present").add_argument
    add("--day", type=_day, metavar="YYYY-MM-DD", help="the local day to plan; default: the study's start")
    add(
        "--soc",
        type=_named_share,
        action="append",
        default=[],
        metavar="NAME=SHARE",
        help="a battery entry's state of charge at the gate, from 0 to 1; may be repeated; default: its initial_soc",
    )
    add("--in-force", type=Path, metavar="FILE", help="the schedule.csv of the day before, which holds until midnight")


def _day(text: str) -> date:
    try:
        return date.fromisoformat(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"write a date such as 2019-06-03, not {text!r}") from None


def _named_share(text: str) -> tuple[str, float]:
    name, _, share = text.rpartition("=")
    with suppress(ValueError):
        if name:
            return name, float(share)
    raise argparse.ArgumentTypeError(f"write a battery's name and a share, such as b1=0.45, not {text!r}")


def _add_sizing_options(size: argparse.ArgumentParser) -> None:
    """Add the options of `size`. Each is an argument of `codispatch.size`, which holds its default."""
    add = size.add_argument_group("sizing", argument_default=argparse.SUPPRESS).add_argument
    add(
        "--sizes",
        dest="sizes_kwh",
        type=_numbers,
        metavar="KWH,...",
        help="capacities to try, of all scaled batteries together; default: 0, 0.25, 0.5, 1, 2 and 4 times the study's",
    )
    add(
        "--replan",
        type=lambda periods: [period.strip() for period in periods.split(",")],
        metavar="PERIOD,...",
        help="periods of re-dispatch to try; default: never,6h,2h and the study's own",
    )
    add(
        "--battery",
        dest="batteries",
        action="append",
        metavar="NAME",
        help="scale only this entry of devices; may be repeated; default: all batteries",
    )
    add("--keep-power", action="store_true", help="scale the capacity alone; by default the power grows with it")
    add("--cost-per-kwh", type=float, metavar="PRICE", help="the price of battery capacity; default: 280")
    add("--lifetime-years", type=float, metavar="YEARS", help="the years over which that price is spread; default: 20")
    add("--share", type=float, help="the share of days on which the plan must be kept; default: 0.95")


def _numbers(listed: str) -> list[float]:
    try:
        return [float(number) for number in listed.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"write numbers without a unit, such as 50,100,200, not {listed!r}") from None


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command line, and return its exit status. SIGTERM interrupts a command as Ctrl-C does."""
    options = vars(command_parser().parse_args(arguments))
    if isinstance(sys.stdout, io.TextIOWrapper):  # Users' names must not end a finished run on an ASCII terminal.
        sys.stdout.reconfigure(errors="backslashreplace")
    previous_handler = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        options.pop("handler")(**options)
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
        signal.signal(signal.SIGTERM, previous_handler)
    return 0
