from pathlib import Path

import pytest

import codispatch
from tests.scenes import assert_invariants

EXAMPLES = sorted((Path(__file__).parents[1] / "examples").glob("*.yaml"))


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)
def test_an_example_runs_and_control_helps(shared_data, path):
    study = codispatch.load_study(path, {"days": 1, "placement": "inline"})
    results = codispatch.run(study)
    assert_invariants(study, results)
    assert results.plans.converged.all()
    assert results.summary["mismatch_kwh"] < results.summary["uncontrolled"]["mismatch_kwh"]
