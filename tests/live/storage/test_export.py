from contextlib import closing

import pandas as pd
import pytest

import codispatch
from codispatch.cli.main import main
from codispatch.live.storage import sessions
from codispatch.live.storage.database import connect
from codispatch.live.storage.records import put_measurements
from codispatch.studies.storage.lock import locked
from tests.live.rig import MONDAY_S, site_file


@pytest.mark.parametrize(("days", "method", "backtested"), [(1, "perfect", 1), (8, "regression", 1)])
def test_the_export_runs_as_it_is(tmp_path, capsys, days, method, backtested):
    garage = {"kind": "chargers", "name": "garage", "wiring": {"=1+1": "L2", "unused": "L3"}}
    path = site_file(
        tmp_path,
        chargers=[{"id": "=1+1", "connectors": 2}, {"id": "unused"}, {"id": "new", "entry": "yard"}],
        devices=[garage, {"kind": "chargers", "name": "yard"}],
        limits={
            "groups": {
                "a": {"devices": ["garage/=1+1"], "current_a": 16},
                "b": {"devices": ["garage/unused"], "current_a": 9},
            }
        },
        tick="5min",
        start="2026-05-20",
        tariff={"peak_so_far_kw": 40},
    )
    path.write_text(path.read_text().replace('"max_a": 32', '"max_a": 32, "entry": "garage"', 2))
    with closing(connect(tmp_path / "site.db", writable=True)) as db, db:
        db.execute("BEGIN")
        minutes_s = [
            time_s for time_s in range(MONDAY_S - 600, MONDAY_S + days * 86400 + 600, 60) if time_s % 86400 >= 1800
        ]
        put_measurements(db, [(name, "power_kw", time_s, 3) for time_s in minutes_s for name in ("", "building")])
        for day in range(days):
            arrival_s = MONDAY_S + day * 86400 + 8 * 3600
            sessions.start(
                db, "=1+1", str(day), sessions.SessionUpdate(arrival_s, 22, (0,), connector=2, authorised=True)
            )
            sessions.update(db, "=1+1", str(day), sessions.SessionUpdate(arrival_s + 7200, 22, (15_000,), stops=True))
    with locked(tmp_path / "out"):
        assert main(["export", str(path), "--out", str(tmp_path / "out")]) == 2
    assert "another run is writing there" in capsys.readouterr().err
    assert main(["export", str(path), "--out", str(tmp_path / "out")]) == 0
    assert set(pd.read_csv(tmp_path / "out" / "2-garage.csv").charger) == {"'=1+1:2"}
    assert "password" not in (tmp_path / "out" / "study.yaml").read_text()
    study = codispatch.load_study(tmp_path / "out" / "study.yaml", {"placement": "inline"})
    results = codispatch.run(study)
    assert (study.forecast.method, study.days, study.tariff.peak_so_far_kw) == (method, backtested, 0)
    assert results.feeders.actual_kw.sum() / 4 == pytest.approx(3 * 24 + 15)
    assert results.feeders.actual_kw.max() <= 3 + 16 * 0.69 + 1e-6
    assert main(["export", str(path), "--out", str(tmp_path / "out")]) == 2
    assert "not empty" in capsys.readouterr().err
