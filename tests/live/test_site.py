import re
import socket
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from codispatch.cli.main import main
from codispatch.live.site_file import load_site
from codispatch.model.errors import InputError
from codispatch.model.schema.live import Charger, LiveFile
from tests.live.rig import BATTERY, site_file

ROOT = Path(__file__).parents[2]
PLAIN = {"host": "127.0.0.1", "registers": {"power_kw": {"address": 1}}}
ONE_SIGN = {"power_kw": {"address": 1}, "current_a": [{"address": 2}] * 3, "phase_power_kw": {"address": 3}}


@pytest.mark.parametrize(
    ("changes", "fault"),
    [
        (
            {"chargers": [{"safe_a": 16}, {"safe_a": 16}], "live": {"reserve_a": 1}},
            "live.reserve_a: the safe currents add up to 32 A",
        ),
        (
            {"chargers": [{"safe_a": 8}], "limits": {"groups": {"g": {"devices": ["garage/CP*"], "import_kw": 5}}}},
            "limits.groups.g: the safe",
        ),
        ({"chargers": [{"safe_a": 3}]}, "live.chargers[0].safe_a: no car charges below 6 A"),
        ({"chargers": [{"max_amps": 3}]}, "live.chargers[0].max_amps: unknown key. Did you mean 'max_a'?"),
        ({"chargers": [{"id": "A"}, {"id": "A"}]}, "live.chargers[1].id: chargers[0] has this id too"),
        ({"chargers": [{"entry": "garge"}]}, "Did you mean 'garage'?"),
        ({"chargers": [{"phases": 1}]}, "its phase is not known"),
        ({"chargers": [{"password": {"env": "NOT_SET_ANYWHERE"}}]}, "NOT_SET_ANYWHERE is not set"),
        ({"live": {"token": "hunter2"}}, "live.token: must be at least 16"),
        ({"live": {"token": ["hunter2"]}}, "live.token: must be text"),
        ({"live": {"ocpp": {"tls": {"certificate": "a.pem", "key": "a.pem"}}}}, "live.ocpp.tls.key: there is no file"),
        *(
            ({"chargers": [{"password": password}]}, "password: is too easy to guess")
            for password in ("hunter2", "Password12345678", "CP1-password-CP1", "0" * 32, "1234567890abcdef")
        ),
        ({"live": {"token": "${CODISPATCH_TOKEN}"}}, "live.token: looks like a variable"),
        ({"live": {"ocpp": {"id_tags": ["everyone"]}}}, "Write the word without brackets"),
        ({"live": {"ocpp": {"backend": {"url": "ws://[::1]", "offline": "no"}}}}, "Write known, everyone or nobody"),
        ({"live": {"ocpp": {"id_tags": "backend", "backend": {"url": "ws://[::1]/a/CP1"}}}}, "ends in a charger's id"),
        ({"live": {"ocpp": {"port": 0}}}, "live.ocpp.id_tags: say who may charge"),
        ({"live": {"ocpp": {"id_tags": "all"}}}, "live.ocpp.id_tags: must be a list of cards, everyone, or backend"),
        ({"live": {"ocpp": {"id_tags": [1234]}}}, "live.ocpp.id_tags[0]: must be text in quotes"),
        ({"live": {"ocpp": {"id_tags": "backend"}}}, "there is no backend to decide"),
        ({"live": {"ocpp": {"id_tags": "everyone", "backend": {"url": "ws://[::1]"}}}}, "Write `id_tags: backend`"),
        ({"live": {"ocpp": {"id_tags": "backend", "backend": {"url": "ws://b.example"}}}}, "url: passwords and cards"),
        ({"live": {"ocpp": {"backend": {"url": "wss://me:hunter2@b.example"}}}}, "url: must look like wss://"),
        ({"live": {"http": {"host": "0.0.0.0"}}}, "live.http: it listens beyond this machine"),
        ({"live": {"http": {"host": "0.0.0.0", "tls": None}}}, "live.http.tls: is empty"),
        ({"live": {"meter": "none", "load_management": "dynamic"}}, "dynamic needs live.meter"),
        ({"live": {"meter": "none"}, "devices": [{"kind": "load", "name": "shop"}]}, "nothing measures it"),
        ({"chargers": [{"max_kw": 50}]}, "needs one rating"),
        ({"chargers": [{"max_a": None, "max_kw": 50, "safe_a": 6}]}, "safe_a is not for a charger with max_kw"),
        ({"chargers": [{"max_a": None, "max_kw": 50, "safe_kw": 2}]}, "safe_kw: no car charges below 3.9 kW"),
        ({"chargers": [{"rotation": ["L1", "L1", "L2"]}]}, "rotation: must name each of the site's phases once"),
        ({"live": {"validity": "5s"}}, "validity must be from four periods"),
        ({"devices": [BATTERY], "live": {"modbus": {"store": PLAIN}}}, "live.modbus.store.registers.revert_s"),
        ({"live": {"meter": {"host": "127.0..1"}}}, "live.meter.host: is no host name"),
        ({"live": {"meter": {"host": "127.0.0.1:502"}}}, "live.meter.host: is no host name"),
        ({"live": {"meter": {"host": "127.0.0.1", "registers": ONE_SIGN}}}, "phase_power_kw: give one register"),
        ({"devices": [BATTERY], "live": {"modbus": {}}}, "devices[2]: it is not connected"),
        ({"devices": [{"kind": "load", "name": "shop"}]}, "Add all but one of building, shop"),
        ({"devices": [{"kind": "pv", "name": "roof", "curtailable": True}]}, "does not support this key"),
        ({"limits": {"groups": {"g": {"devices": ["garage/XY"], "current_a": 9}}}}, "'garage/XY' is no entry"),
        ({"limits": {"groups": {"g": {"devices": ["building"], "current_a": 9}}}}, "Set live.group_reserve_a.g"),
        ({"limits": {"groups": {"g": {"devices": ["garage"], "export_kw": 9}}}}, "does not limit a group's export"),
        (
            {
                "devices": [BATTERY, {"kind": "pv", "name": "roof"}],
                "limits": {"groups": {"g": {"devices": ["store", "roof"], "current_a": 9}}},
            },
            "could discharge on top of 'roof'",
        ),
        ({"timezone": "Asia/Colombo", "step": "1h"}, "misses midnight in Asia/Colombo"),
        (
            {"limits": {"reserve_a": 0}},
            "limits.reserve_a: this key is for backtests. A site file has it as live.reserve_a",
        ),
        (
            {"limits": {"groups": {"g": {"devices": ["garage"], "current_a": 9, "reserve_a": 1}}}},
            "as live.group_reserve_a.g",
        ),
        ({"limit_a": None}, "needs a limit to keep"),
        ({"tick": "15min"}, "tick: must be shorter than the step"),
        ({"forecast": "perfect"}, "reads the future"),
    ],
)
def test_a_fault_names_its_line_cause_and_cure_and_no_secret(tmp_path, changes, fault):
    with pytest.raises(InputError) as raised:
        load_site(site_file(tmp_path, **changes))
    assert fault in str(raised.value)
    assert all(re.search(r"site\.yaml:\d+: ", message) for message in raised.value.faults)
    assert "hunter2" not in str(raised.value)


def test_secrets_come_from_the_environment_or_a_file(tmp_path, monkeypatch):
    monkeypatch.setenv("SITE_TOKEN", "from-the-environment")
    (tmp_path / "secret").write_text("from a file, x7\n")
    site = load_site(
        site_file(tmp_path, chargers=[{"password": {"file": "secret"}}], live={"token": {"env": "SITE_TOKEN"}})
    )
    assert site.live.token.get_secret_value() == "from-the-environment"
    assert site.live.chargers[0].password.get_secret_value() == "from a file, x7"
    assert "from a file" not in repr(site.live)


def test_safeguards_can_be_left_out_by_name_and_an_export_needs_none(tmp_path):
    ocpp = {"host": "0.0.0.0", "tls": "none", "id_tags": "everyone"}
    live = load_site(site_file(tmp_path, chargers=[{"password": "none"}], live={"ocpp": ocpp})).live
    assert (live.ocpp.tls, live.chargers[0].password) == (None, None)
    careless = site_file(tmp_path, chargers=[{"password": "1234"}], live={"ocpp": {"host": "0.0.0.0"}})
    assert load_site(careless, secrets=False).live.ocpp.id_tags is None


@given(st.randoms(use_true_random=True))
def test_no_password_that_the_manual_makes_is_refused(rng):
    password = rng.randbytes(16).hex()
    assert Charger(id="a", password=password, max_a=16).password.get_secret_value() == password


def test_the_example_loads_and_every_key_is_in_the_manual():
    assert len(load_site(ROOT / "examples" / "site" / "site.yaml", secrets=False).live.chargers) == 3
    keys = {key for section in LiveFile.model_json_schema()["$defs"].values() for key in section["properties"]}
    manual = " ".join(
        re.findall(r"`([^`\n]+)`", "".join(page.read_text() for page in (ROOT / "docs").glob("live*.md")))
    )
    assert keys - set(re.findall(r"\w+", manual)) == set()


def test_the_commands_end_with_status_2_on_bad_input(tmp_path, capsys):
    path = str(site_file(tmp_path))
    assert main(["export", path, "--out", str(tmp_path / "out")]) == 2
    assert main(["serve"]) == main(["serve", str(tmp_path / "none.yaml")]) == 2
    assert "nothing has been recorded" in capsys.readouterr().err
    with socket.create_server(("127.0.0.1", 0)) as taken:
        command = [sys.executable, "-m", "codispatch", "serve", path, "--port", str(taken.getsockname()[1])]
        ended = subprocess.run(command, capture_output=True, text=True, timeout=120, check=False)
    assert (ended.returncode, "Choose another port" in ended.stderr, "Traceback" in ended.stderr) == (2, True, False)
    assert main(["export", path, "--out", str(tmp_path / "out")]) == 2
    assert "no whole day yet" in capsys.readouterr().err
