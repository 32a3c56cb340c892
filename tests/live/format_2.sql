-- A small database of format 2, with synthetic data. Every later version must open it, so it never changes.
PRAGMA application_id = 1129268297;
PRAGMA user_version = 2;
CREATE TABLE sessions (
    id INTEGER PRIMARY KEY AUTOINCREMENT, charger TEXT NOT NULL, reference TEXT NOT NULL,
    connector INTEGER NOT NULL, arrival_s REAL NOT NULL, departure_s REAL, stopped INTEGER NOT NULL DEFAULT 0,
    authorised INTEGER NOT NULL, start_wh REAL, energy_kwh REAL NOT NULL DEFAULT 0,
    peak_kw REAL NOT NULL DEFAULT 0, phases INTEGER, stated_departure_s REAL, stated_kwh REAL,
    UNIQUE (charger, reference)
);
CREATE INDEX open_sessions ON sessions (charger, connector) WHERE departure_s IS NULL;
CREATE TABLE measurements (
    device TEXT NOT NULL, quantity TEXT NOT NULL, start_s INTEGER NOT NULL, value REAL NOT NULL,
    PRIMARY KEY (device, quantity, start_s)
) WITHOUT ROWID;
CREATE TABLE plans (
    id INTEGER PRIMARY KEY, issued_s INTEGER NOT NULL, cause TEXT NOT NULL, start_s INTEGER NOT NULL,
    end_s INTEGER NOT NULL, step_s INTEGER NOT NULL, power_kw TEXT NOT NULL, reactive_kvar TEXT NOT NULL
);
CREATE TABLE commands (
    time_s REAL NOT NULL, device TEXT NOT NULL, kind TEXT NOT NULL, value REAL NOT NULL, answer TEXT NOT NULL
);
CREATE INDEX commands_by_time ON commands (time_s);
CREATE TABLE events (time_s REAL NOT NULL, kind TEXT NOT NULL, subject TEXT NOT NULL, text TEXT NOT NULL);
CREATE INDEX events_by_time ON events (time_s);
CREATE TABLE settings (name TEXT PRIMARY KEY, value TEXT NOT NULL);
INSERT INTO sessions VALUES (1, 'CP1', 'a', 1, 1781474400, 1781478000, 1, 1, 1000, 12.25, 22, 3, NULL, NULL);
INSERT INTO sessions VALUES (2, 'CP1', 'b', 1, 1781481600, NULL, 0, 1, 13250, 3.5, 3.7, 1, 1781517600, 20);
INSERT INTO measurements VALUES ('', 'power_kw', 1781474400, 4), ('', 'power_kw', 1781474460, 5);
INSERT INTO plans VALUES (1, 1781474400, 'gate', 1781474400, 1781476200, 900, '[5, 6]', '[0, 0]');
INSERT INTO plans VALUES (2, 1781474460, 'alert', 1781475300, 1781476200, 900, '[8]', '[0]');
INSERT INTO commands VALUES (1781474400, 'CP1', 'limit_a', 16, 'accepted');
INSERT INTO events VALUES (1781474400, 'boot', 'CP1', 'Simulated AC');
INSERT INTO settings VALUES ('default_a:CP1', '0.0'), ('leases', '[120.0, 1781474400]'), ('orders', '{}');
ALTER TABLE sessions ADD COLUMN transaction_id INTEGER;
ALTER TABLE sessions ADD COLUMN is_adopted INTEGER NOT NULL DEFAULT 0;
ALTER TABLE sessions ADD COLUMN is_arrival_late INTEGER NOT NULL DEFAULT 0;
ALTER TABLE sessions ADD COLUMN has_card INTEGER NOT NULL DEFAULT 0;
ALTER TABLE sessions ADD COLUMN estimated_kwh REAL;
UPDATE sessions SET transaction_id = id, has_card = authorised;
CREATE INDEX sessions_by_transaction ON sessions (charger, transaction_id);
CREATE TABLE outbox (
    id INTEGER PRIMARY KEY AUTOINCREMENT, charger TEXT NOT NULL, version TEXT NOT NULL, message_id TEXT NOT NULL,
    action TEXT NOT NULL, payload TEXT NOT NULL, receipt INTEGER, failures INTEGER NOT NULL DEFAULT 0,
    set_aside INTEGER NOT NULL DEFAULT 0
);
CREATE INDEX outbox_by_charger ON outbox (charger, set_aside, id);
CREATE TABLE receipts (
    id INTEGER PRIMARY KEY AUTOINCREMENT, charger TEXT NOT NULL, digest TEXT NOT NULL, time_s REAL NOT NULL,
    transaction_id INTEGER, backend_transaction_id INTEGER, card_status TEXT, UNIQUE (charger, digest)
);
CREATE INDEX receipts_by_transaction ON receipts (charger, transaction_id);
CREATE TABLE cards (digest TEXT PRIMARY KEY, accepted INTEGER NOT NULL, expires_s REAL NOT NULL);
UPDATE sessions SET transaction_id = 2100000001 WHERE id = 2;
INSERT INTO receipts VALUES (1, 'CP1', 'digest of the start', 1781481600, 2100000001, NULL, NULL);
INSERT INTO outbox VALUES (1, 'CP1', '1.6', 'first', 'StartTransaction',
    '{"connectorId": 1, "idTag": "A", "meterStart": 13250, "timestamp": "2026-06-15T00:00:00Z"}', 1, 0, 0);
INSERT INTO cards VALUES ('digest of a card', 1, 1784073600);
INSERT INTO settings VALUES ('charger:CP1',
    '{"has_connected": true, "form": {"unit": "W", "kind": "Relative", "per_connector": true}, "is_cleared": true}');
