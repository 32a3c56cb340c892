from datetime import timedelta
from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import codispatch
from codispatch.report.variant_names import group_name, variant_name
from codispatch.studies.comparison.variants import RawStudy, parse_vary, vary_study
from tests.scenes import GARAGE, LOAD, PRICES, Scene, battery


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    scene, plan = Scene.make(tmp_path_factory.mktemp("variants")), {"method": "probabilistic", "gate": "12h"}
    return scene.write(LOAD, GARAGE, battery(), plan=plan, tariff={"import_per_kwh": PRICES})


def variation(path, *texts, **overrides):
    return vary_study(RawStudy.of_file(path, overrides), parse_vary(list(texts)))


def test_values_are_yaml():
    texts = ["replan=null,{every: 6h, fixed: 2}", "bus=[3, 5],[7]", 'name="a, b",x=y', "start = 2025-06-03"]
    expected = [None, {"every": "6h", "fixed": 2}], [[3, 5], [7]], ["a, b", "x=y"], ["2025-06-03"]
    assert tuple(parse_vary(texts).values()) == expected


@pytest.mark.parametrize(
    ("texts", "expected"),
    [
        (["days"], "write KEY=A,B"),
        (["days=1,{"], "not valid YAML"),
        (["days=1]: [2"], "not valid YAML"),
        (["days="], "one or more values"),
        (["days=1", "days=2"], "varied twice"),
        (["placement=inline,packed"], "changes no result"),
        ([f"{key}=1,2,3,4,5,6" for key in "abcd"], "1,296 combinations"),
    ],
)
def test_a_list_that_cannot_be_varied_is_refused(path, texts, expected):
    with pytest.raises(codispatch.InputError, match=expected):
        variation(path, *texts)


def subsets(*values):
    return st.lists(st.sampled_from(values), min_size=1, max_size=3)


@settings(max_examples=12)
@given(subsets("deterministic", "scenario"), subsets(0.6, 0.8, None), subsets(50, 200.0, 200), st.booleans())
def test_the_variants_are_the_distinct_studies_that_set_would_give(path, methods, levels, sizes, loaded):
    vary = {"plan.security": levels, "plan.method": [*methods, "probabilistic"], "devices.b1.capacity_kwh": sizes}
    draft = RawStudy.of_study(codispatch.load_study(path)) if loaded else RawStudy.of_file(path, {})
    variants, expected = vary_study(draft, vary).variants, []
    for level, method, size in dict.fromkeys(product(*vary.values())):
        overrides = dict(zip(vary, [level if method == "probabilistic" else None, method, size], strict=True))
        if (study := codispatch.load_study(path, overrides).model_dump()) not in expected:
            expected.append(study)
    assert [variant.study.model_dump() for variant in variants] == expected
    assert len({variant.name for variant in variants}) == len(variants)
    assert all(("plan.security" in one.choices) == (one.study.plan.method == "probabilistic") for one in variants)


def test_what_is_left_out_and_merged_is_said(path):
    found = variation(path, "plan.method=offset,probabilistic", "plan.security=null,0.8", **{"plan.max_import_kw": 70})
    offset, probabilistic = found.variants
    assert (offset.name, offset.study.plan.max_import_kw) == ("offset", 70)
    assert set(found.notes) == {
        "plan.security does not apply to offset.",
        "plan.max_import_kw does not apply to probabilistic.",
        "Equal variants are merged, which leaves 2 of 4 combinations.",
        f"The same study as {probabilistic.name}: probabilistic, security 0.8.",
    }


def test_a_section_does_not_undo_its_varied_keys(path):
    (variant,) = variation(path, "replan.fixed=2", "replan={every: 6h}").variants
    assert variant.study.replan.fixed == 2


@pytest.mark.parametrize(
    ("texts", "expected"),
    [
        (["plan.method=offset,scenario", "plan.security=0.6"], "--vary plan.security: no variant takes this key"),
        (["plan.securty=0.6"], "--vary plan.securty: unknown key. Did you mean 'security'?"),
        (
            ["plan={method: offset, security: 0.6},probabilistic"],
            "--vary plan.security: this key is for the method probabilistic",
        ),
        (["plan.method=ofset,{a: b}"], "Did you mean 'offset'?"),
        (["devices.b2.capacity_kwh=1"], "--vary devices.b2.capacity_kwh: there is no entry 'b2'"),
        (["devices.b1.name=garage"], "is called 'garage' too"),
        (["devices.b1.min_soc=0.1", "devices[2].min_soc=0.2"], "the same key as"),
        (["step=7min"], "--vary step: must divide the hour"),
    ],
)
def test_a_faulty_variant_has_no_study(path, texts, expected):
    variant = variation(path, *texts).variants[0]
    assert variant.study is None
    assert expected in " ".join(variant.faults)


def test_python_values_and_paths_beside_the_study(path):
    vary = {
        "plan.security": np.array([0.5]),
        "plan.gate": (timedelta(hours=6),),
        "devices.homes.series.file": ["meters.csv"],
    }
    found = vary_study(RawStudy.of_study(codispatch.load_study(path)), vary)
    assert found.variants[0].name == "security 0.5, gate 6h, file meters.csv"
    assert found.variants[0].study.devices[0].series.file == path.parent / "meters.csv"


def test_names_say_no_more_than_tells_variants_apart():
    keys = ["plan.method", "devices.b1.count", "devices.b2.count"]
    everyone = [dict(zip(keys, values, strict=True)) for values in product("abc", [1.0, 2], [3])]
    assert variant_name(everyone[0], keys) == "a, b1.count 1, b2.count 3"
    assert group_name(everyone[:4], everyone, keys) == "a or b"
    assert group_name(everyone[1::2], everyone, keys) == "b1.count 2"
