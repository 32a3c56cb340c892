import json

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lsim

import codispatch
from codispatch import InputError
from codispatch.cli.main import main
from codispatch.files.circuits import read_circuit

# Sossan et al. (2016), Table I: E, Rs, and the branches' R and C.
TABLE = {
    0.5: (652.9, 0.015, [0.090, 0.009, 2.4e-4], [13996, 2482, 2959.7]),
    0.9: (733.2, 0.013, [0.199, 0.010, 6.0e-4], [11234, 2505, 6177.3]),
}


def synthetic(middle=0.5, *, hours=2, amperes=300, start=None):
    """A sample every 2 s, with 0.5 V of noise, of a battery that is not at rest."""
    rest_v, series_ohm, ohm, farad = map(np.array, TABLE[middle])
    signal = codispatch.identify_signal(power_kw=amperes, hours=hours, tick="2s", seed=3).table
    system = np.diag([*(-1 / ohm / farad), 0]), np.c_[[*(1 / farad), 1 / 3600 / 810]], [[1, 1, 1, 150]], [[series_ohm]]
    _, rise_v, states = lsim(system, signal.power_kw, signal.time_s, [5, 1, 0, (start or middle) - middle], False)
    voltage_v = rest_v + rise_v + np.random.default_rng(0).normal(0, 0.5, len(signal))
    soc = (middle + states[:, 3]).round(2)
    return pd.DataFrame({"time_s": signal.time_s, "current_a": signal.power_kw, "voltage_v": voltage_v, "soc": soc})


@pytest.fixture
def saved(tmp_path):
    def save(log, name="log.csv"):
        log.to_csv(tmp_path / name, index=False)
        return str(tmp_path / name)

    return save


def assert_recovered(entry, middle):
    _, series_ohm, ohm, farad = TABLE[middle]
    assert entry["series_ohm"] == pytest.approx(series_ohm, rel=0.1)
    for index in range(2):
        assert entry["branches"][index]["ohm"] == pytest.approx(ohm[index], rel=0.1)
        assert entry["branches"][index]["time_constant_s"] == pytest.approx(ohm[index] * farad[index], rel=0.1)


def test_the_command_recovers_two_ranges_and_says_that_it_fills_the_others(saved, tmp_path, capsys):
    logs = [saved(synthetic(middle, hours=3), f"<{middle}>.csv") for middle in TABLE]
    assert main(["identify", "circuit", *logs, "--out", str(tmp_path / "out")]) == 0
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    assert [entry["fitted"] for entry in summary["ranges"]] == [False, False, True, False, True]
    for middle, entry in zip(TABLE, summary["ranges"][2::2], strict=True):
        assert_recovered(entry, middle)
        assert entry["white"]
    assert summary["capacity_ah"] == pytest.approx(810, rel=0.02)  # From steps of 1 % over a swing of 12 %.
    ranges = read_circuit(tmp_path / "out" / "circuit.yaml")
    assert [soc_range.voltage_v for soc_range in ranges] == pytest.approx([652.9, 652.9, 652.9, 693.05, 733.2], abs=0.3)
    assert ranges[0].branches == ranges[2].branches
    assert "There is no fit for 0-20 % (no data)" in capsys.readouterr().out
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert page.count("<figure") == 6
    assert "<0.5>" not in page


@pytest.mark.parametrize(
    ("change", "options"),
    [
        (lambda log: log.drop(index=range(1500, 1700)), {}),
        (lambda log: log.drop(index=range(1500, 1700), columns="soc"), {}),
        (lambda log: log.assign(soc=0.5), {}),
        (lambda log: log.assign(soc=log.soc.where(log.index % 30 == 0)), {}),
        (lambda log: log.assign(current_a=-log.current_a), {"positive": "discharge", "branches": 2}),
        (lambda log: log.assign(time_s=pd.to_datetime(log.time_s + 0.5, unit="s")), {}),
    ],
)
def test_gaps_and_other_forms_give_the_same_circuit(saved, change, options):
    summary = codispatch.identify_circuit(saved(change(synthetic())), **options).summary
    (entry,) = [entry for entry in summary["ranges"] if entry["fitted"]]
    assert_recovered(entry, 0.5)
    assert entry["white"]


def test_a_current_that_holds_up_to_its_stamp(saved):
    log = synthetic()
    before_a = log.current_a.shift(1)
    log = log.assign(current_a=before_a, voltage_v=log.voltage_v + 0.015 * (before_a - log.current_a))
    assert_recovered(codispatch.identify_circuit(saved(log), stamp="end").summary["ranges"][2], 0.5)


def test_a_log_that_crosses_a_range_is_split_there(saved):
    found = codispatch.identify_circuit(saved(synthetic(hours=4)), ranges=[0.5])
    assert found.table.groupby("up_to_soc").stretch.max().min() > 0
    for entry, middle in zip(found.summary["ranges"], (0.25, 0.75), strict=True):
        assert entry["branches"][-1]["ohm"] == pytest.approx(0.009, rel=0.1)
        assert entry["voltage_v"] == pytest.approx(652.9 + 150 * (middle - 0.5), abs=4 * entry["voltage_error_v"])


@pytest.mark.parametrize(
    ("log", "options", "says"),
    [
        ({}, {"branches": 1}, "not white"),
        ({"hours": 0.3}, {}, "Test for longer"),
        ({"amperes": 10}, {}, "not well identified"),
        ({"start": 0.7}, {"ranges": [1]}, "extrapolated"),
    ],
)
def test_a_weak_fit_is_warned_of(saved, log, options, says):
    assert says in " ".join(codispatch.identify_circuit(saved(synthetic(**log)), **options).summary["warnings"])


@pytest.mark.parametrize(
    ("change", "options", "says"),
    [
        (lambda log: log.assign(current_a=-log.current_a), [], "sign looks reversed"),
        (lambda log: log.assign(soc=1 - log.soc), [], "state of charge falls"),
        (lambda log: log.assign(current_a=5), [], "current never changes"),
        (lambda log: log.assign(voltage_v=np.random.default_rng(0).normal(600, 1, len(log))), [], "no circuit fits"),
        (lambda log: log.iloc[::100], [], "50 samples"),
        (lambda log: log, ["--branches", "3"], "fewer --branches"),
        (lambda log: log, ["--branches", "4"], "--branches: must be at most 3"),
        (lambda log: log, ["--ranges", "0.6,0.4"], "must rise"),
        (lambda log: log, ["--ranges", "20,40"], "--ranges: must be at most 1"),
        (lambda log: log, ["--column", "amps=x"], "Choose from time, current"),
        (lambda log: log.drop(columns="soc"), ["--ranges", "0.5"], "no state of charge"),
    ],
)
def test_a_failure_writes_nothing(saved, tmp_path, capsys, change, options, says):
    log = saved(change(synthetic(hours=1)))
    assert main(["identify", "circuit", log, "--out", str(tmp_path / "out"), *options]) == 2
    assert says in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_the_signal_is_seeded_states_its_swing_and_spares_other_files(tmp_path, capsys):
    command = ["identify", "signal", "--power-kw", "60", "--out", str(out := tmp_path / "signal.csv")]
    assert main(command) == main(command) == 0
    assert "from 10 kWh below its start to 10 kWh above" in capsys.readouterr().out
    assert (pd.read_csv(out) == codispatch.identify_signal(power_kw=60).table).all(axis=None)
    for bad in (["--tick", "0s"], ["--tick", "5"], ["--hours", "nan"], ["--seed", "-1"], ["--power-kw", "0"]):
        assert main([*command, *bad]) == 2
    for mine in ("mine", "time_s,power_kw\n0,1.3\n1,-2.7\n"):
        out.write_text(mine)
        assert main(command) == 2
        assert out.read_text() == mine


def cycles(stored_kw, *, end_soc=0.5):
    """Of 500 kWh from half full down to 40 % and back, with rests, after a first move from 60 %."""
    soc, rows = 0.6, []
    trips = [leg for power_kw in (100, 200, 400) for leg in ((-power_kw, 0.4), (power_kw, end_soc))]
    for power_kw, target in [(-100, 0.5), *trips]:
        while (target - soc) * power_kw > 0:
            rows.append((power_kw, soc))
            soc += stored_kw(power_kw) * 5 / 3600 / 500
        rows += [(0, soc)] * 20
    log = pd.DataFrame(rows, columns=["power_kw", "soc"])
    return log.assign(time_s=5 * log.index)


def resistive(power_kw):
    return power_kw - 0.06 * power_kw**2 / 400


@pytest.mark.parametrize("end_soc", [0.5, 0.505])
def test_round_trips_give_the_resistance_even_if_not_quite_round(saved, end_soc):
    found = codispatch.identify_resistance(saved(cycles(resistive, end_soc=end_soc)), max_power_kw=400)
    assert list(found.table.resistance_pu) == pytest.approx([0.06] * 3, rel=1e-6)
    assert found.summary["warnings"] == []


def test_round_trips_give_the_efficiency_and_say_that_no_resistance_fits(saved, capsys):
    log = saved(cycles(lambda power_kw: power_kw * 0.95 if power_kw > 0 else power_kw / 0.95))
    assert main(["identify", "resistance", log, "--max-power-kw", "400"]) == 0
    printed = capsys.readouterr().out
    assert "efficiency: 0.9500" in printed
    assert "describes them poorly" in printed


def test_trips_without_a_state_of_charge_or_with_a_gap_are_warned_of(saved):
    log = cycles(resistive).drop(columns="soc")
    summary = codispatch.identify_resistance(saved(log.drop(index=range(500, 600))), max_power_kw=400).summary
    assert summary["trips"] == 2
    assert summary["resistance_pu"] == pytest.approx(0.06, abs=0.006)  # Each leg overshoots by up to a sample.
    assert len(summary["warnings"]) == 2


@pytest.mark.parametrize(
    ("change", "says"),
    [
        (lambda log: log.assign(power_kw=-log.power_kw), "--positive"),
        (lambda log: log[:700], "no round trip"),
        (lambda log: log.assign(power_kw=0), "no round trip"),
        (lambda log: log.rename(columns={"power_kw": "power_kwh"}), "not in W, kW or MW"),
    ],
)
def test_a_log_without_round_trips_is_refused(saved, change, says):
    with pytest.raises(InputError, match=says):
        codispatch.identify_resistance(saved(change(cycles(resistive))), max_power_kw=400)
