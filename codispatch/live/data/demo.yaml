# The site of `codispatch serve --demo`. All its data is synthetic.
name: Demo workplace (synthetic)
timezone: Europe/Berlin
devices:
  - {kind: load, name: building, series: {file: history.csv, column: load_kw}}
  - {kind: pv, name: roof, series: {file: history.csv, column: pv_kw}}
  - {kind: battery, name: store, capacity_kwh: 60, max_power_kw: 25, min_soc: 0.05, max_soc: 0.95}
  - {kind: chargers, name: garage, sessions: {file: sessions.csv}}
limits:
  current_a: 100
  groups:
    east wall: {devices: [garage/B*], current_a: 40}
tariff: {import_per_kwh: 0.28, export_per_kwh: 0.08, import_per_kw2h: 0.002, imbalance_per_kwh: 0.50}
plan: {gate: 12h}
replan: {every: 3h}
live:
  token: "$token"
  reserve_a: 25
  period: 30s  # A real site has 2s. These are long so that the clock can run fast.
  validity: 5min
  ocpp: {port: 0, id_tags: everyone}
  meter: {host: 127.0.0.1, port: $modbus_port, unit: 1}
  modbus:
    roof: {host: 127.0.0.1, port: $modbus_port, unit: 2}
    store: {host: 127.0.0.1, port: $modbus_port, unit: 3}
  chargers:
    - {id: A1, password: "$password", max_a: 16, safe_a: 6}
    - {id: A2, password: "$password", max_a: 16, safe_a: 6}
    - {id: A3, password: "$password", max_a: 16}
    - {id: A4, password: "$password", max_a: 16}
    - {id: B1, password: "$password", max_a: 16, connectors: 2}
    - {id: B2, password: "$password", max_a: 16, connectors: 2}
