import pickle
import shutil

import numpy as np
import pandas as pd
import pytest

import codispatch
from codispatch import InputError
from codispatch.studies.build import memory
from codispatch.studies.storage import parts
from codispatch.studies.storage.parts import StoredTable
from tests.scenes import GARAGE, LOAD, assert_same_results, battery


@pytest.fixture
def small_parts(monkeypatch):
    monkeypatch.setattr(parts, "MOST_WAITING_B", 8000)
    monkeypatch.setattr(parts, "BATCH_ROWS", 60)


def test_batches_are_short_and_in_order_of_key_and_then_of_arrival(tmp_path, small_parts):
    rng, table = np.random.default_rng(0), parts.Parts(lambda: tmp_path)
    keys = np.where(rng.random(3000) < 0.2, 17, rng.integers(0, 200, 3000))  # One key is longer than any batch.
    for rows in np.split(np.arange(3000), 30):
        table.add("rows", 100, keys[rows], {"number": rows})
    batches = list(table.batches("rows"))
    assert len(table.written["rows"]) > 3
    assert max(map(len, batches)) <= 120
    assert pd.concat(batches).number.tolist() == sorted(range(3000), key=keys.__getitem__)


def test_streamed_results_are_the_same_and_outlast_their_folder(scene, tmp_path, request, monkeypatch):
    study = codispatch.load_study(scene.write(LOAD, GARAGE, battery(count=3), days=2, step="1h", tick="30min"))
    in_memory = codispatch.run(study)
    request.getfixturevalue("small_parts")
    with monkeypatch.context() as patch:
        patch.setattr(StoredTable, "frame", lambda table: pytest.fail("a long table was read whole"))
        without, within = codispatch.run(study), codispatch.run(study, out=tmp_path / "out")
    assert all(isinstance(vars(run)[table], StoredTable) for run in (without, within) for table in ("devices", "ticks"))
    assert_same_results(in_memory, codispatch.load_results(tmp_path / "out"))
    shutil.rmtree(tmp_path / "out")
    assert_same_results(in_memory, within)
    assert_same_results(in_memory, pickle.loads(pickle.dumps(without)))


@pytest.mark.parametrize(
    ("count", "keys", "words"),
    [
        (9_000_000, {}, r"devices: .* is for the devices\. Lengthen `step`"),
        (100, {"placement": "actors"}, r"placement: .* an actor for each device\. Set it to packed"),
    ],
)
def test_a_study_too_large_for_the_memory_is_refused_with_the_setting(scene, monkeypatch, count, keys, words):
    monkeypatch.setattr(memory, "machine_memory_b", lambda: 2 * 2**30)
    monkeypatch.setattr("codispatch.studies.run.place_islands", lambda *_: pytest.fail("the agents were started"))
    with pytest.raises(InputError, match=words) as refusal:
        scene.run(LOAD, battery(count=count), **keys)
    assert "GiB of memory, and this machine has 2.0." in str(refusal.value)
