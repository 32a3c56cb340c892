"""The Jinja templates that all reports share."""

from datetime import date, timedelta
from functools import cache
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from codispatch.report import text
from codispatch.report.plots.time_series import HEIGHT, WIDTH
from codispatch.report.run import verdicts


@cache
def environment() -> Environment:
    """Return the templates in data/, which escape every value."""
    templates = Environment(
        loader=PackageLoader("codispatch.report", "data"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    templates.globals.update(text=text, verdicts=verdicts, dates=_dates, box=f"0 0 {WIDTH} {HEIGHT}")
    return templates


def _dates(study: dict[str, Any]) -> str:
    first = date.fromisoformat(study["start"])
    last = first + timedelta(days=study["days"] - 1)
    return text.day(first) if first == last else f"{text.day(first, year=first.year != last.year)} – {text.day(last)}"
