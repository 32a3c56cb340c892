import json
import re
from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from codispatch.report import text
from codispatch.report.plots.axes import TimeAxis, ValueAxis
from codispatch.report.plots.time_series import Chart, FilledBand, LimitLine, Line, Shade, draw

YEAR = 365 * 96


def quarter_hours(steps, first="2025-06-03", zone="Europe/Berlin"):
    return TimeAxis(datetime.fromisoformat(first).replace(tzinfo=ZoneInfo(zone)).timestamp(), 900, steps, zone)


def drawn(*layers, steps=4, **options):
    return draw(Chart("Title", "kW", quarter_hours(steps), layers, **options))


def line(*values):
    return Line("Line", np.array(values, dtype=float))


def labels(ticks):
    return [tick.label for tick in ticks]


# On an axis from 0 to 10, four steps are 2500 wide each, and a value v stands at y = 1000 − 100 v.
@pytest.mark.parametrize(
    ("layer", "path"),
    [
        (line(0, 10, 10, 4), "M0 1000H2500V0H7500V600H10000"),
        (line(0, np.nan, 10, 4), "M0 1000H2500M5000 0H7500V600H10000"),
        (FilledBand("Band", np.array([0.0, 0, 2, 2]), np.full(4, 10.0)), "M0 0H10000V800H5000V1000H0Z"),
    ],
)
def test_values_hold_for_their_step(layer, path):
    assert drawn(layer).shapes[0].path == path


def test_energies_stand_at_the_ends_of_their_steps():
    assert drawn(line(0, 10, np.nan, 4), at_end=True).shapes[0].path == "M2500 1000L5000 0M10000 600h0"


def test_the_axis_reaches_a_limit_and_shading_covers_its_steps():
    shade = Shade("Broken", np.array([False, True, True, False]))
    shading, limit, _ = drawn(shade, LimitLine("Limit", 10), line(0, 1, 2, 3)).shapes
    assert shading.path == "M2500 0H7500V1000H2500Z"
    assert (limit.label, limit.path) == ("Limit 10 kW", "M0 0H10000")


def test_the_legend_omits_what_is_not_drawn():
    drawing = drawn(Shade("Broken", np.zeros(4, dtype=bool)), Line("Empty", np.full(4, np.nan)), line(1, 2, 3, 4))
    assert labels(drawing.legend) == ["Line"]


def test_one_unit_serves_ticks_limits_and_readout():
    drawing = drawn(LimitLine("Limit", 3000), line(0, 500, np.nan, 2500))
    assert drawing.unit == "MW"
    assert labels(drawing.value_ticks) == ["0.0", "0.5", "1.0", "1.5", "2.0", "2.5", "3.0"]
    assert drawing.shapes[0].label == "Limit 3 MW"
    assert json.loads(drawing.readout)["lines"] == [["Line", [0, 0.5, None, 2.5]]]


@pytest.mark.parametrize(
    ("low", "high", "expected"),
    [
        (0, 100, "0 20 40 60 80 100"),
        (-3, 14, "−5 0 5 10 15"),
        (0.9, 1.1, "0.90 0.95 1.00 1.05 1.10"),
        (0, 0, "−1.0 −0.5 0.0 0.5 1.0"),
        (-1e-9, 1e-9, "−1.0 −0.5 0.0 0.5 1.0"),
        (50, 50, "44 46 48 50 52 54 56"),
    ],
)
def test_value_ticks_are_round(low, high, expected):
    assert labels(ValueAxis.covering(low, high).ticks()) == expected.split()


@pytest.mark.parametrize(
    ("first", "steps", "three_o_clock"), [("2025-06-03", 96, 12), ("2025-03-30", 92, 8), ("2025-10-26", 100, 16)]
)
def test_time_ticks_follow_the_local_clock(first, steps, three_o_clock):
    ticks = quarter_hours(steps, first).ticks()
    assert labels(ticks[1:-1]) == ["03:00", "06:00", "09:00", "12:00", "15:00", "18:00", "21:00"]
    assert [tick.share * steps for tick in ticks] == pytest.approx([0, *range(three_o_clock, steps + 1, 12)])


def test_a_skipped_hour_is_not_named():
    assert labels(quarter_hours(92, "2025-03-30", "Europe/Helsinki").ticks())[:3] == ["30 Mar", "04:00", "06:00"]


def test_a_year_has_months():
    ticks = quarter_hours(YEAR, "2025-01-01").ticks()
    assert labels(ticks) == ["2025", "Mar", "May", "Jul", "Sep", "Nov", "2026"]
    assert ticks[1].share == pytest.approx(59 / 365)


@pytest.mark.parametrize("days", [1, 2, 3, 5, 9, 17, 57, 113, 250, 800, 3660])
def test_any_span_has_few_enough_ticks_for_a_phone(days):
    ticks = quarter_hours(96 * days).ticks()
    assert 3 <= len(ticks) <= 9
    assert sum(not tick.minor for tick in ticks) <= 5


def test_thinning_keeps_single_peaks_and_faults():
    values, broken = np.full(YEAR, 4.0), np.zeros(YEAR, dtype=bool)
    values[73 * 96 + 5], values[73 * 96 + 6], values[146 * 96 + 50], broken[73 * 96 + 5] = 10, np.nan, 0, True
    drawing = drawn(Shade("Broken", broken), Line("Line", values), steps=YEAR)
    # Days 73 and 146 start at one and two fifths of the year, and a day is 27 wide.
    assert drawing.shapes[0].path == "M2000 0H2027V1000H2000Z"
    assert drawing.shapes[1].path == "M0 600H2000V0H2027V600H10000H4027V1000H4000V600H0Z"
    assert "1 day" in drawing.note


def test_thinning_keeps_a_long_gap():
    values = np.arange(YEAR, dtype=float)
    values[960:1920] = np.nan
    assert len(re.findall("M", drawn(Line("Line", values), steps=YEAR).shapes[0].path)) == 2


@pytest.mark.parametrize(
    ("written", "expected"),
    [
        (text.share(0.99999), "99.9 %"),
        (text.share(1.0), "100 %"),
        (text.share(1e-5), "<0.1 %"),
        (text.number(-1e-9), "0"),
        (text.number(-12345.6), "−12,346"),
        (text.amount(None, "kW"), "–"),
        (text.amount(18625, "kWh"), "18.6 MWh"),
        (text.gap(6.58e-6, "kW"), "6.6 × 10⁻⁶ kW"),
        (text.duration(90), "90 s"),
    ],
)
def test_numbers_read_well(written, expected):
    assert written.split() == expected.split()
