import pandas as pd
import pytest

from codispatch.model.solver_report import Fallback
from codispatch.studies.results.warnings import plan_warnings


def warnings(**columns):
    usual = {"kind": ["day", "day"], "converged": True} | {fallback.column: False for fallback in Fallback}
    zeros = ["gap_kw", "optimality_gap", "undeliverable_kwh", "unmet_kwh", "over_limit_steps", "diverged_steps"]
    return list(plan_warnings(pd.DataFrame(usual | dict.fromkeys(zeros, 0) | columns)))


@pytest.mark.parametrize(
    ("second", "expected"), [("day", "at 9 steps in all"), ("replan", "up to 5 steps in one plan")]
)
def test_a_step_that_is_planned_again_counts_once(second, expected):
    assert expected in warnings(kind=["day", second], over_limit_steps=[5, 4])[0]


def test_a_plan_can_be_both_inaccurate_and_softened():
    assert len(warnings(inaccurate=[False, True], softened=[False, True])) == 2


def test_only_a_takeover_after_a_failure_is_a_warning():
    found = warnings(structured_slower=[True, False], structured_failed=[False, True])
    assert found == ["In 1 of 2 plans, the structured solver failed, and Clarabel took over."]
