"""`codispatch identify`. Each option is an argument of a function in `codispatch`, which holds its default."""

import argparse
from pathlib import Path
from typing import Any

import codispatch
from codispatch.cli.terminal import PLAIN, notes, padded


def add_options(parser: argparse.ArgumentParser) -> None:
    """Add the three subjects of `identify`, with their options and the handler."""
    parser.set_defaults(handler=identify)
    subjects = parser.add_subparsers(dest="subject", required=True, metavar="SUBJECT")
    signal, circuit, resistance = (
        subjects.add_parser(name, help=text, description=text, allow_abbrev=False, argument_default=argparse.SUPPRESS)
        for name, text in (
            ("signal", "write a pseudo-random test signal for a battery to follow"),
            ("circuit", "fit the equivalent circuit to logs of current and voltage"),
            ("resistance", "find the loss resistance from a log of round trips"),
        )
    )
    add = signal.add_argument
    add("--power-kw", type=float, required=True, metavar="KW", help="the power of charging and of discharging")
    add("--hours", type=float, help="the signal's length; default: 3")
    add("--tick", metavar="DURATION", help="the time between set-points, in whole seconds; default: 1s")
    add("--seed", type=int, metavar="N", help="the seed of the random durations; default: 0")
    add("--out", type=Path, required=True, metavar="FILE", help="the CSV file to write")

    add = circuit.add_argument
    add("logs", type=Path, nargs="+", metavar="LOG", help="time, DC current, DC voltage and, if known, soc")
    add("--out", type=Path, required=True, metavar="DIR", help="the folder for circuit.yaml and the report")
    add("--branches", type=int, metavar="N", help="1 to 3; default: chosen by the residual test and the BIC")
    add(
        "--ranges",
        type=lambda listed: listed.split(","),
        metavar="SOC,...",
        help="where ranges of the state of charge end; default: 0.2,0.4,0.6,0.8, or 1 without a state of charge",
    )

    add = resistance.add_argument
    add("log", type=Path, metavar="LOG", help="time, AC power and, if known, soc")
    add("--max-power-kw", type=float, required=True, metavar="KW", help="the battery's rating in the study")
    add("--unit", choices=("W", "kW", "MW"), help="the power's unit, if the log states none")

    for command, example in ((circuit, "current=I_dc"), (resistance, "power=P_ac")):
        add = command.add_argument_group("reading the log").add_argument
        text = f"a column whose name does not show what it is, such as {example}; may be repeated"
        add("--column", dest="columns", type=_column_option, action="append", metavar="QUANTITY=NAME", help=text)
        add("--positive", choices=("charge", "discharge"), help="what a positive value does; default: charge")
        add("--stamp", choices=("start", "end"), help="which end of its interval a row's time marks; default: start")
        add("--time-format", metavar="CODES", help="strptime codes of stamps, or the unit of elapsed time: s, min, ...")
        add("--decimal", choices=(".", ","), metavar="MARK", help="'.' or ','; default: what the numbers show")


def _column_option(text: str) -> tuple[str, str]:
    quantity, _, name = text.partition("=")
    if not name:
        raise argparse.ArgumentTypeError(f"write a quantity and a column's name, such as time=Clock, not {text!r}")
    return quantity.strip(), name


def identify(subject: str, **options: Any) -> None:
    """Write a test signal or identify a battery's parameters, and print the result."""
    if "columns" in options:
        options["columns"] = dict(options["columns"])
    lines = {"signal": _signal_lines, "circuit": _circuit_lines, "resistance": _resistance_lines}[subject](options)
    print("\n".join(lines).translate(PLAIN))


def _signal_lines(options: dict[str, Any]) -> list[str]:
    summary = codispatch.identify_signal(**options).summary
    return [
        f"{summary['hours']:.4g} h in ticks of {summary['tick_s']} s, with {summary['switches']:,} switches. "
        "Positive power charges.",
        f"The energy swings from {summary['below_start_kwh']:,.4g} kWh below its start to "
        f"{summary['above_start_kwh']:,.4g} kWh above, and ends where it began.",
        "The battery's own losses come on top, so leave a larger margin below.",
        f"Signal: {options['out']}",
    ]


def _circuit_lines(options: dict[str, Any]) -> list[str]:
    from codispatch.report.identification import parameter_table

    summary = codispatch.identify_circuit(**options).summary
    table = parameter_table(summary)
    cells = [[f"{cell.value} {cell.aside}".strip() for cell in row] for row in table.rows]
    rows = [[cell.replace("± ", "+-").replace("Ω", "ohm") for cell in row] for row in (table.head, *cells)]
    lines = [line.rstrip() for line in padded(rows, left_aligned=len(table.head))]
    if summary["capacity_ah"]:
        lines.append(f"Capacity by the logged state of charge: {summary['capacity_ah']:,.4g} Ah")
    files = f"Circuit: {options['out'] / 'circuit.yaml'}", f"Report:  {options['out'] / 'report.html'}"
    return [*lines, *notes(summary["assumptions"], summary["warnings"]), *files]


def _resistance_lines(options: dict[str, Any]) -> list[str]:

    result = codispatch.identify_resistance(**options)
    summary = result.summary
    trips = result.table.drop(columns=["end_s", "stored_kwh"])
    return [
        trips.to_string(index=False, float_format="{:.4g}".format, formatters={"start_s": "{:.0f}".format}),
        f"The medians. Give a battery with max_power_kw: {summary['max_power_kw']:g} one of these:",
        f"  resistance_pu: {summary['resistance_pu']:.4g}",
        f"  efficiency: {summary['efficiency']:.4f}",
        *notes(summary["assumptions"], summary["warnings"]),
    ]
