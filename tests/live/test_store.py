import asyncio
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from codispatch.live.clock import stamp
from codispatch.live.demo.charger import Car
from codispatch.live.storage.database import MIGRATIONS, Store, connect, put_setting, setting
from codispatch.model.errors import InputError
from tests.live.rig import MONDAY_S

pytestmark = pytest.mark.anyio
TABLES = ("sessions", "measurements", "plans", "commands", "events")


@pytest.fixture
def first_format(tmp_path):
    with closing(sqlite3.connect(tmp_path / "site.db")) as db:
        db.executescript((Path(__file__).parent / "format_1.sql").read_text())
    return tmp_path / "site.db"


def ask(path, query):
    with closing(sqlite3.connect(path)) as db:
        return db.execute(query).fetchall()


async def test_a_database_of_format_1_is_taken_up(rig, first_format):
    await rig.start()
    found = [(session["id"], session["energy_kwh"], session["departure"]) for session in await rig.get("sessions")]
    assert found == [(2, 3.5, None), (1, 12.25, stamp(MONDAY_S + 3600))]
    assert (await rig.get("status"))["connectors"][0]["session"]["stated_kwh"] == 20
    steps = (await rig.get("plan"))["steps"][:3]
    assert [(step["day_ahead_kw"], step["plan_kw"], step["actual_kw"]) for step in steps] == [
        (5, 5, 4.5),
        (6, 8, None),
        (None,) * 3,
    ]


def test_the_migration_keeps_every_value_and_a_reader_leaves_the_file_as_it_is(first_format):
    tables = (*TABLES, "settings")
    before = {table: ask(first_format, f"SELECT * FROM {table}") for table in tables}
    for writable, version in ((False, 1), (True, len(MIGRATIONS))):
        with closing(connect(first_format, writable=writable)) as db:
            after = {table: db.execute(f"SELECT * FROM {table}").fetchall() for table in tables}
        assert after == before | {"sessions": [(*row, row[0], 0, 0, 1, None) for row in before["sessions"]]}
        assert ask(first_format, "PRAGMA user_version") == [(version,)]


async def test_a_session_that_is_open_in_format_1_is_limited_and_stopped_by_its_old_id(rig, first_format):
    await rig.start()
    charger = await rig.connect(boot=False)
    charger.default_a = 0
    charger.cars[1], charger._registers_wh[1] = Car(100, phases=1, transaction=2), 20_250
    await rig.run(14)
    assert charger.current_a(1) == 32
    stop = {"transactionId": 2, "meterStop": 20_250, "timestamp": stamp(rig.clock())}
    await charger.transport.call("StopTransaction", stop)
    assert (await rig.get("sessions"))[0]["energy_kwh"] == 7


def test_a_new_database_has_the_tables_of_the_fixture(tmp_path, first_format):
    connect(tmp_path / "new.db", writable=True, migrations=MIGRATIONS[:1]).close()
    query = "SELECT m.name, c.* FROM sqlite_master m, pragma_table_info(m.name) c ORDER BY 1, 2"
    assert ask(tmp_path / "new.db", query) == ask(first_format, query)


def test_migrations_run_in_order_and_one_that_fails_leaves_no_trace(first_format):
    scripts = [MIGRATIONS[0], "ALTER TABLE sessions ADD COLUMN note TEXT", "UPDATE sessions SET note = 'n' || id"]
    with pytest.raises(InputError, match="no such table: missing"):
        connect(first_format, writable=True, migrations=[*scripts, "DELETE FROM sessions; DROP TABLE missing"])
    assert ask(first_format, "PRAGMA user_version") == [(3,)]
    assert ask(first_format, "SELECT note FROM sessions") == [("n1",), ("n2",)]
    with pytest.raises(InputError, match=r"has format 3, and this codispatch knows 1\. Upgrade"):
        connect(first_format, writable=True, migrations=scripts[:1])


def test_a_file_that_is_not_ours_or_is_in_use_is_refused(tmp_path):
    ask(tmp_path / "other.db", "CREATE TABLE photos (id)")
    (tmp_path / "text.db").write_text("no database " * 20)
    with closing(Store(tmp_path / "site.db")):
        for name, cause in (
            ("other.db", "another program's"),
            ("text.db", "not a database"),
            ("site.db", "in use"),
            ("a/b.db", "cannot write"),
        ):
            with pytest.raises(InputError, match=cause):
                Store(tmp_path / name)
    assert ask(tmp_path / "other.db", "SELECT name FROM sqlite_master") == [("photos",)]


async def test_a_write_that_fails_takes_no_other_with_it(tmp_path):
    def faulty(db):
        put_setting(db, "half", 1)
        raise ValueError

    with closing(Store(tmp_path / "site.db")) as store:
        writes = [store.write(put_setting, str(n), n) if n != 25 else store.write(faulty) for n in range(50)]
        results = await asyncio.gather(*writes, return_exceptions=True)
        assert [n for n, result in enumerate(results) if result] == [25]
        assert [store.read(setting, name, None) for name in ("24", "half", "49")] == [24, None, 49]
        assert await store.write(lambda db: db.execute("PRAGMA synchronous").fetchone()) == (2,)  # FULL


@pytest.mark.parametrize(("days", "kept"), [(1, [2, 2, 2, 1, 1]), (8, [2, 2, 2, 0, 0]), (31, [1, 0, 0, 0, 0])])
async def test_retention_keeps_open_sessions_and_drops_logs_first(rig, first_format, days, kept):
    rig.clock.now_s += days * 86400
    await rig.start(live={"retention": "30d"})
    await rig.run(2)
    assert [(await rig.rows(f"SELECT count(*) FROM {table}"))[0][0] for table in TABLES] == kept
