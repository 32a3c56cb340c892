"""The short summary that a notebook or a console shows for the results of a run."""

from collections.abc import Mapping, Sequence
from html import escape
from typing import Any

_MOST_WARNINGS = 5
_FIGURES = (
    ("Steps over a limit", "over_limit_steps", ","),
    ("Steps that diverged", "diverged_steps", ","),
    ("Peak import, kW", "peak_import_kw", "z,.1f"),
    ("Total cost", "total_cost", "z,.2f"),
    ("Comparable cost", "comparable_cost", "z,.2f"),
)


def _counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def headline(summary: Mapping[str, Any]) -> str:
    """Say in one line what was run, and whether there is anything to look into."""
    study = summary["study"]
    parts = [
        f"{_counted(study['days'], 'day')} from {study['start']}",
        _counted(len(summary["feeders"]), "feeder"),
        *(["three-phase"] if study.get("phases") == 3 else []),
        *([f"{len(summary['failed']):,} failed"] if summary["failed"] else []),
        _counted(len(summary["warnings"]), "warning"),
    ]
    return f"Results{f' of {name!r}' if (name := study['name']) else ''}: {', '.join(parts)}"


def summary_html(summary: Mapping[str, Any], tables: Sequence[str]) -> str:
    """Return the main figures with and without control, the first warnings, and the names of the tables."""
    sides = summary, summary["uncontrolled"]
    currency = summary["study"]["currency"]
    rows = []
    for label, key, spec in _FIGURES:
        if key == "diverged_steps" and not any(side.get(key) for side in sides):
            continue
        unit = f", {currency}" if currency and key.endswith("cost") else ""
        cells = "".join(f"<td>{'–' if side.get(key) is None else format(side[key], spec)}</td>" for side in sides)
        rows.append(f"<tr><th>{escape(label + unit)}</th>{cells}</tr>")
    warnings = summary["warnings"][:_MOST_WARNINGS]
    if more := len(summary["warnings"]) - len(warnings):
        warnings = [*warnings, f"{more:,} more are in summary['warnings']."]
    return (
        # The classes keep a notebook from reading the text between two dollar signs as a formula.
        f'<div class="tex2jax_ignore mathjax_ignore"><p><strong>{escape(headline(summary))}</strong></p>'
        f"<table><tr><th></th><th>controlled</th><th>uncontrolled</th></tr>{''.join(rows)}</table>"
        f"<ul>{''.join(f'<li>{escape(warning)}</li>' for warning in warnings)}</ul>"
        f"<p>Tables: {', '.join(f'<code>{escape(table)}</code>' for table in tables)}</p></div>"
    )
