"""The most that a study and its files may hold. Each limit is far above real use; docs/data-files.md lists them."""

from collections.abc import Iterator
from datetime import timedelta
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from codispatch.model.schema.study import Key, Study

MAX_BYTES = 500 * 2**20  # of the files of one series, log or network, packed or unpacked
MAX_CELLS = 64_000_000
MAX_COLUMNS = 20_000
MAX_PARTS = 5_000  # files, sheets or members of an archive that make up one table

MAX_YAML_BYTES = 5 * 2**20
MAX_YAML_DEPTH = 30
MAX_YAML_VALUES = 1_000_000  # with every alias written out

MAX_STEPS = 1_100_000  # ten years at 5 minutes
MAX_TICKS = 32_000_000  # a year at 1 second
MAX_DEVICES = 10_000_000


def oversize(study: "Study") -> Iterator[tuple["Key", str]]:
    """The faults of a study that asks for too much in all, although each of its keys is within bounds."""
    span = timedelta(days=study.days)
    if (steps := span // study.step) > MAX_STEPS:
        yield ("days",), f"makes {steps:,} steps, and the limit is {MAX_STEPS:,}. Lower days, or lengthen step."
    if study.tick and (ticks := span // study.tick) > MAX_TICKS:
        yield ("tick",), f"makes {ticks:,} ticks, and the limit is {MAX_TICKS:,}. Lower days, or lengthen tick."
    if (devices := sum(getattr(entry, "count", None) or 1 for entry in study.devices)) > MAX_DEVICES:
        yield ("devices",), f"has {devices:,} devices, and the limit is {MAX_DEVICES:,}. Lower count."
