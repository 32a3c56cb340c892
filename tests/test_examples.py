from pathlib import Path

import pandapower as pp
import pandas as pd
import pytest

import codispatch
from benchmarks.stai_feeder import stai_feeder
from tests.scenes import assert_invariants

pytestmark = pytest.mark.usefixtures("check_only_extremes")

FOLDER = Path(__file__).parents[1] / "examples"
EXAMPLES = sorted(FOLDER.glob("*.yaml"))
QUICKER = {
    "city": {"step": "1h", "plan": {"lookahead": 0, "scenarios": 3}, "replan": None},
    "garage": {"step": "30min"},
    "stai": {"plan.scenarios": 5, "replan.every": "6h"},
    "swedish": {"step": "1h", "plan": {"lookahead": 0}},
}


@pytest.mark.parametrize(
    "path", [pytest.param(path, id=path.stem, marks=[pytest.mark.slow] * (path.stem == "city")) for path in EXAMPLES]
)
def test_an_example_runs_and_control_helps(shared_data, path):
    study = codispatch.load_study(path, {"days": 1, "placement": "inline"} | QUICKER.get(path.stem, {}))
    results = codispatch.run(study)
    assert_invariants(study, results)
    assert results.plans.converged.all()
    if study.tariff.demand_per_kw:  # Such a site is after a lower bill, and pays nothing for leaving its plan.
        ways = results.summary["baselines"]
        assert ways["coordinated"]["cost"] < ways["uncontrolled"]["cost"]
    else:
        assert results.summary["mismatch_kwh"] < results.summary["uncontrolled"]["mismatch_kwh"]


def test_the_stored_feeder_is_that_of_the_benchmarks():
    stored, built = pp.from_json(str(FOLDER / "stai_feeder.json")), stai_feeder()
    for table in ("bus", "line", "load", "sgen", "ext_grid"):
        pd.testing.assert_frame_equal(stored[table].select_dtypes("number"), built[table].select_dtypes("number"))
