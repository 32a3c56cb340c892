import numpy as np
import pandas as pd
import pytest

from codispatch.report.comparison.answers import answers
from codispatch.report.comparison.runs import judged, winners
from codispatch.report.plots.xy import Curve, Plot, sketch


def answered(**columns):
    """Of the variants a, b and c. No control costs 20, and perfect foresight 5."""
    usual = {
        "run": list("abc"),
        "kind": "variant",
        "comparable_cost": [10.0, 11, 12],
        "tracking_ratio": [0.7, 0.8, 0.9],
    }
    usual |= dict.fromkeys(["over_limit_steps", "over_limit_ticks", "cars_short", "revised_kwh", "mismatch_kwh"], 0)
    usual |= {"undelivered_kwh": 0.0, "unsupplied_kw": 0.0}
    usual |= {"promised_tracking_ratio": np.nan, "security": np.nan, "simulated_days": 30}
    usual |= {"uncontrolled_run": "idle", "perfect_foresight_run": "best"}
    references = {"run": ["idle", "best"], "kind": ["uncontrolled", "perfect_foresight"], "comparable_cost": [20, 5]}
    runs = pd.concat([pd.DataFrame(usual | columns), pd.DataFrame(references)])
    return answers(judged(runs), winners(runs) | {"study": {"currency": ""}})


def test_the_winners_stand_beside_their_references():
    cheapest, reliable, promises = answered()
    assert cheapest.verdict == "Variant 1: a. Next is variant 2, at 1.00 more."
    assert cheapest.details[:2] == [("Saved on no control", "10.00"), ("Above perfect foresight", "5.00")]
    assert (reliable.verdict, reliable.details[-1]) == ("Variant 3: c.", ("Above the cheapest", "2.00"))
    assert promises.grade == "neutral"


def test_a_flawed_variant_wins_only_if_all_are():
    cheapest, reliable, _ = answered(over_limit_steps=[3, 0, 0], cars_short=[0, 0, 1], undelivered_kwh=[0, 0, 2])
    assert cheapest.verdict.startswith("Variant 2: b. Passed over: variant 1, cheaper but with limits broken.")
    assert reliable.verdict == "Variant 2: b. Passed over: variant 3, more reliable but with cars left short."
    cheapest = answered(cars_short=2)[0]
    assert cheapest.grade == "mixed"
    assert cheapest.verdict.startswith("Variant 1: a. It left 2 cars short.")


def test_where_all_leave_cars_short_the_one_that_starves_them_does_not_win():
    cheapest = answered(cars_short=[40, 4, 4], undelivered_kwh=[500, 20.1, 20])[0]
    assert cheapest.verdict.startswith("Variant 2: b. It left 4 cars short. Passed over: variant 1, cheaper but with")


def test_where_all_break_a_limit_the_one_that_breaks_it_most_does_not_win():
    assert answered(over_limit_steps=[10, 2, 2])[0].verdict.startswith("Variant 2: b.")


def test_a_variant_that_was_passed_over_ties_with_no_winner():
    reliable = answered(cars_short=[2, 0, 0], undelivered_kwh=[140, 0, 0], tracking_ratio=[1, 0.5, 1])[1]
    assert reliable.verdict == "Variant 3: c."


def test_load_without_supply_is_no_saving():
    cheapest = answered(unsupplied_kw=[300, 0, 0], over_limit_steps=[0, 1, 1])[0]
    assert cheapest.verdict.startswith("Variant 2: b.")
    assert "variant 1, cheaper but with load without supply" in cheapest.verdict


def test_a_broken_limit_of_a_circuit_is_a_flaw():
    assert answered(over_limit_ticks=[1, 0, 0])[0].verdict.startswith("Variant 2: b. Passed over: variant 1, cheaper")
    assert "It broke a battery's limit in 4 ticks." in answered(over_limit_ticks=4)[0].verdict


def test_cost_breaks_a_tie_and_a_loss_is_not_green():
    cheapest, reliable, _ = answered(comparable_cost=[23.0, 22, 21], tracking_ratio=[0.9, 0.9, 0.5])
    assert (cheapest.grade, reliable.verdict) == ("mixed", "Variant 2: b. It ties with variant 1.")


@pytest.mark.parametrize(
    ("promised", "security", "grade", "words"),
    [
        ([0.7, 0.7, 0.7], np.nan, "good", "at least as often"),
        ([0.73, 0.8, np.nan], np.nan, "good", "to within 3 points"),
        ([0.74, 0.8, 0.9], np.nan, "mixed", "Over 3 points short: variant 1."),
        ([0.74, 0.8, 0.99], np.nan, "bad", "Not all. Over 3 points short: variants 1, 3."),
        ([1, 1, 1], np.nan, "bad", "No."),
        ([0.7, 0.8, 0.8], 0.8, "mixed", "Variant 1 did not reach the security"),
    ],
)
def test_promises_are_judged(promised, security, grade, words):
    answer = answered(promised_tracking_ratio=promised, security=security)[2]
    assert answer.grade == grade
    assert words in answer.verdict


def test_in_a_crowd_the_answer_keeps_its_mark():
    at = np.array([1.0, 1, 1, 1, 9])
    curve = Curve("", at, at, "", names=list("abcde"), marks=list("12345"), chosen=["d"])
    dots = sketch(Plot("", "", "", "", [curve])).traces[0].dots
    assert [(dot.mark, dot.below) for dot in dots if dot.mark] == [("1", True), ("4", False), ("5", False)]
