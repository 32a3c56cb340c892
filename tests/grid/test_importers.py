"""Other tools' network files: what arrives is the same network, and what would be lost is refused."""

import re
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandapower as pp
import pytest
import scipy.io

import codispatch
from codispatch import InputError, Study
from codispatch.files.opendss import read_script
from codispatch.grid.importers.notes import import_warnings
from codispatch.grid.library import open_network, quiet_pandapower
from codispatch.studies.build.prepare import prepare
from codispatch.studies.storage.fingerprint import fingerprint

CIRCUIT = """Clear
Set DefaultBaseFreq=60
New object=Circuit.small basekv=10 pu=1.0 MVAsc3=1e6 MVAsc1=1e6  ! a stiff source
/* New Generator.old bus1=end
*/
Redirect parts\\lines.dss
New Loadshape.day npts=2 mult=(file=day.csv)
New Load.shop bus1=end kv=10 kw=(500 2 *) kvar=0 daily=day
New Monitor.m Line.main
Set VoltageBases=[10]
calcv
Solve mode=daily
"""
LINES = """New Line.main bus1=sourcebus bus2=end length=2 units=km  // 2 ohm in all
~ r1=1 x1=0 r0=1 x0=0 c1=0 c0=0
Line.main.normamps=200
"""
CASE = """function mpc = small
% mpc.baseMVA = 100;
mpc.version = '2';
mpc.baseMVA = 10;
mpc.bus = [ % 50 % of it
  1 3 0 0 0 0 1 1 0 10 1 1.1 0.9; 2, 1, 1, 0, 0, 0, 1, 1, 0, 10, 1, 1.1, 0.9
];
mpc.gen = [1 0 0 Inf -Inf 1 10 1 9999 -9999];
mpc.branch = [
  1 2 0.2 1e-9 0 5 0 0 ...
  0 0 1 -360 360;
];
mpc.bus_name = {'a % b'; 'c'};
"""
ONE_PHASE = '<cim:Terminal.phases rdf:resource="#PhaseCode.AN"/>'
# 1 MW behind 2 ohm at 10 kV: v (1 - v) = 0.02.
END_PU = (1 + np.sqrt(1 - 4 * 0.02)) / 2


def study(path):
    keys = {"timezone": "UTC", "start": "2025-06-02", "days": 1, "step": "1h", "placement": "inline"}
    return Study(**keys, network=str(path), devices=[], forecast="perfect")


def lowest_pu(path):
    net = open_network(str(path))
    with quiet_pandapower():
        pp.runpp(net, init="flat")
    return net.res_bus.vm_pu.min()


@pytest.fixture
def circuit(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def write(more=""):
        (tmp_path / "parts").mkdir(exist_ok=True)
        (tmp_path / "parts" / "lines.dss").write_text(LINES)
        (path := tmp_path / "master.dss").write_text(CIRCUIT.replace("Set Volt", f"{more}\nSet Volt"))
        return path

    return write


@pytest.fixture
def case(tmp_path):
    def write(text=CASE):
        (path := tmp_path / "small.m").write_text(text)
        return path

    return write


def test_a_circuit_runs_with_the_voltage_of_a_hand_calculation(circuit, tmp_path):
    path = circuit("New Line.tie bus1=sourcebus bus2=end length=1 units=km\nOpen Line.tie 2")
    results = codispatch.run(study(path))
    assert results.feeders.min_voltage_pu.min() == pytest.approx(END_PU, abs=1e-6)
    assert re.search("leaves out each loadshape.*'tie' are rated 400 A", " ".join(results.summary["warnings"]))
    assert open_network(str(path)).f_hz == 60
    assert Path.cwd() == tmp_path


def test_an_included_file_counts_in_the_fingerprint(circuit, tmp_path):
    before = fingerprint(of_circuit := study(circuit()))
    (tmp_path / "parts" / "lines.dss").write_text(LINES.replace("length=2", "length=3"))
    assert [key for key, digest in fingerprint(of_circuit).items() if digest != before[key]] == ["the file lines.dss"]


def test_a_script_writes_no_file(circuit, tmp_path):
    path = circuit(
        "New Transformer.t buses=[end far] kvs=[10 10] kvas=[500 500]\n"
        "New RegControl.r transformer=t winding=2 vreg=120 ptratio=48\n~ debugt=yes\n"
        "New Loadshape.s npts=1 mult=[1] action=dblsave\nNew EnergyMeter.e Line.main action=save\n"
        "New CapControl.c usermodel=missing.so\n"
        f"Set datapath={tmp_path} recorder=yes tracecontrol=yes log=yes\n"
        "Solve demandinterval=yes\nExport voltages written.csv\nsa circuit\nShow voltages\nDump"
    )
    assert not re.search(
        "(?i)debugt|action|usermodel|datapath|recorder|trace|log|demand|export|save|show|dump",
        " ".join(command for _, command in read_script(path).commands),
    )
    before = set(tmp_path.rglob("*"))
    assert any("solved tap" in warning for warning in import_warnings(open_network(str(path))))
    assert set(tmp_path.rglob("*")) == before


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("DOScmd echo", "master.dss, line 10: the command 'DOScmd' is not run"),
        ("var @x=1", "the command 'var' is not run"),
        ("cd parts", "the command 'cd' is not run"),
        ("New RegControl.r t 2", "has no name"),
        ("Edit Line.main rmatrix=(file=r.csv)", "taken from a file"),
        ("Redirect master.dss", "includes itself"),
        ("Redirect none.dss", "no file 'none.dss'"),
        ("Redirect C:\\lines.dss", "full path"),
        ("New Line.x bus1=[end", "Check its brackets"),
        ("New Line.x colour=red", "line 10: OpenDSS says"),
        ("New PVSystem.roof bus1=end", "would lose each 'pvsystem'"),
        ("New Load.home bus1=end.1 phases=1 kv=5.77 kw=1", "lose the phases of 1 elements"),
        ("Open Line.main 1 2", "lose the phases"),
        ("Open Load.shop 1", "would close 'Load.shop'"),
        ("New Fuse.f Line.main action=open", "an open fuse"),
        ("Edit Loadshape.day useactual=yes", "holds its loads' power"),
        ("New Vsource.second bus1=end basekv=10", "only the first of the 2 sources"),
        ("New Reactor.coil bus1=end kvar=100 kv=10", "no model of 'Reactor.coil'"),
        ("Set loadmult=0.5", "LoadMult"),
        ("Edit Vsource.source r1=2 x1=2", "differs from OpenDSS's by 0.02"),
    ],
)
def test_a_circuit_is_refused(circuit, line, message):
    with pytest.raises(InputError, match=message):
        open_network(str(circuit(line)))


@pytest.mark.parametrize("file", ["ieee13/IEEE13Nodeckt.dss", "ieee_european_lv.dss"])
def test_unbalanced_test_feeders_are_refused(shared_data, file):
    with pytest.raises(InputError, match="would lose the phases of"):
        open_network(str(shared_data / "networks" / file))


def test_the_warnings_of_a_users_own_import_are_passed_on(circuit):
    net = open_network(str(circuit()))
    net.opendss_import.update(single_phase_lines=2, warnings=["reactor 'r' is skipped"])
    warnings = " ".join(prepare(Study(**dict(study(circuit())) | {"network": net})).warnings)
    assert re.search("reactor 'r' is skipped.*one or two phases", warnings)


def test_a_case_has_the_voltage_of_a_hand_calculation(case, tmp_path):
    assert lowest_pu(case()) == pytest.approx(END_PU, abs=1e-7)
    assert any("bus 7 has the index 6" in warning for warning in prepare(study(case())).warnings)
    bus = [[number, kind, p_mw, 0, 0, 0, 1, 1, 0, 10, 1, 1.1, 0.9] for number, kind, p_mw in ((1, 3, 0), (2, 1, 1))]
    tables = {"bus": bus, "gen": [[1, 0, 0, 9, -9, 1, 10, 1, 9, 0]], "branch": [[1, 2, 0.2, 1e-9, 0, 5, 0, 0, 0, 0, 1]]}
    scipy.io.savemat(tmp_path / "small.mat", {"mpc": {"version": "2", "baseMVA": 10, **tables}})
    assert lowest_pu(tmp_path / "small.mat") == pytest.approx(END_PU, abs=1e-7)


@pytest.mark.parametrize("ratio", [0, 0.95])
def test_a_cases_transformer_follows_matpowers_branch_model(case, ratio):
    path = case(CASE.replace("0, 10, 1, 1.1", "0, 0.4, 1, 1.1").replace("  0 0 1 -360", f"  {ratio} 0 1 -360"))
    behind_tap_pu = 1 / (ratio or 1)
    net = open_network(str(path))
    with quiet_pandapower():
        pp.runpp(net, init="flat")
    assert net.res_bus.vm_pu[1] == pytest.approx((behind_tap_pu + np.sqrt(behind_tap_pu**2 - 0.08)) / 2, abs=1e-7)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CASE + "mpc.bus(:, [PD, QD]) = mpc.bus(:, [PD, QD]) / 1e3;\n", "small.m, line 14: .* convert units"),
        (CASE.replace("0.9\n];", "0.9\n] / 1e3;"), "line 5: .* convert units"),
        (CASE.replace("0.2 1e-9", "0.4/2 1e-9"), "line 9: .* formula"),
        (CASE.replace("0.2 1e-9", "0.4 - 0.2 1e-9"), "line 9: .* formula"),
        (CASE + "mpc.dcline = [1 2 1 1 1 0 0 1 1 0 1 0 0 0 0 0 0];", "would lose mpc.dcline"),
        (CASE.replace("0, 10, 1, 1.1", "0, 0, 1, 1.1"), "no baseKV in row 2"),
        (CASE.replace("0, 10, 1, 1.1", "0, 20, 1, 1.1").replace("  0 0 1 -", "  0.9 0 1 -"), "low-voltage side"),
        (CASE.replace("  1 2 0.2", "  1 7 0.2"), "not in mpc.bus"),
        (CASE.replace(", 1.1, 0.9", ""), "differ in length"),
        ("", "has no mpc.baseMVA"),
    ],
)
def test_a_case_is_refused(case, text, message):
    with pytest.raises(InputError, match=message):
        open_network(str(case(text)))


@pytest.fixture
def archive(shared_data, tmp_path):
    def write(change=lambda name, text: text):
        path = tmp_path / "grid.zip"
        with zipfile.ZipFile(shared_data / "networks" / "cgmes_example_multivoltage.zip") as source:
            texts = {name: change(name, source.read(name).decode()) for name in source.namelist()}
        with zipfile.ZipFile(path, "w") as target:
            for name in filter(texts.get, texts):
                target.writestr(f"export/{name}", texts[name])
        return path

    return write


def test_cgmes_gives_the_loads_of_the_network_that_it_was_exported_from(archive):
    import pandapower.networks

    with quiet_pandapower():
        original = pandapower.networks.example_multivoltage()
    net = open_network(str(archive()))
    assert sorted(net.load.p_mw) == pytest.approx(sorted(original.load.p_mw))
    assert len(net.trafo3w) == len(original.trafo3w)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda name, text: "" if "SSH" in name else text, "no CGMES profile SteadyStateHypothesis"),
        (lambda name, text: text[:500], "not valid XML"),
        (lambda name, text: text.replace("</cim:Terminal>", f"{ONE_PHASE}</cim:Terminal>", 1), "lose the phases"),
        (lambda name, text: text.replace("cim:LinearShuntCompensator", "cim:Other"), "lose 1 of the kind Other"),
    ],
)
def test_cgmes_is_refused(archive, change, message):
    with pytest.raises(InputError, match=message):
        open_network(str(archive(change)))


@pytest.mark.parametrize(
    ("file", "module", "package"),
    [("a.dss", "opendssdirect", "OpenDSSDirect.py"), ("a.m", *["matpowercaseframes"] * 2), ("a.zip", "lxml", "lxml")],
)
def test_a_missing_extra_gives_the_command(tmp_path, monkeypatch, file, module, package):
    zipfile.ZipFile(tmp_path / file, "w").close()
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=f"`pip install {package}`"):
        open_network(str(tmp_path / file))
