# A workplace behind a 63 A fuse. Put in your devices' addresses; docs/live.md explains the keys.
name: Workplace
timezone: Europe/Berlin
devices:
  - {kind: load, name: building}  # All that the meter sees, and no other device does.
  - {kind: pv, name: roof}
  - {kind: battery, name: store, capacity_kwh: 30, max_power_kw: 15, min_soc: 0.1}
  - {kind: chargers, name: garage, wiring: {CP3: L2}}
limits:
  current_a: 63
  groups:
    carport: {devices: [garage/CP2, garage/CP3], current_a: 32}
tariff: {import_per_kwh: 0.30, export_per_kwh: 0.08, demand_per_kw: 9}
plan: {gate: 12h}
replan: {every: 6h}

live:
  token: {env: CODISPATCH_TOKEN}
  database: /var/lib/codispatch/site.db
  watch_only: true  # Remove this once the dashboard agrees with what you measure.
  reserve_a: 20
  ocpp:
    host: 0.0.0.0
    tls: {certificate: certificate.pem, key: key.pem}
    id_tags: ["04A2B9C1D35E80"]  # The cards that may charge; or everyone, or backend (docs/live-backend.md).
  chargers:
    - {id: CP1, password: {env: CP1_PASSWORD}, max_a: 32, safe_a: 6}
    - {id: CP2, password: {env: CP2_PASSWORD}, max_a: 16, connectors: 2}
    - {id: CP3, password: {env: CP3_PASSWORD}, max_a: 16, phases: 1}
  meter:  # A plain register map.
    host: meter.example
    registers:
      power_kw: {address: 52, type: float32, table: input, scale: 0.001}
      current_a:
        - {address: 6, type: float32, table: input}
        - {address: 8, type: float32, table: input}
        - {address: 10, type: float32, table: input}
      phase_power_kw:  # For the currents' sign, since this site can export.
        - {address: 12, type: float32, table: input, scale: 0.001}
        - {address: 14, type: float32, table: input, scale: 0.001}
        - {address: 16, type: float32, table: input, scale: 0.001}
  modbus:  # SunSpec.
    roof: {host: inverter.example}
    store: {host: battery.example, unit: 3}
