# A study of format 1, on synthetic data. Every later version must open and run it. Never change it.
format: 1
name: Format 1
timezone: Europe/Berlin
start: 2025-06-03
days: 1
step: 1h
tick: 30min
seed: 7
network: {source: cigre_lv, name: town, slack_voltage_pu: 1.03}
split: transformer
voltage_v: 230
profiles:
  - {table: load, elements: [0, 1], series: {file: meters.csv, column: load_kwh}, peak_kw: 80, peak_scaling: 0.5}
devices:
  - kind: load
    name: homes
    bus: [12, 16]
    power_factor: 0.95
    series: {file: meters.csv, column: load_kwh, unit: kWh, time_column: time, timezone: UTC, stamp: start, scale: 0.2}
  - {kind: pv, name: roof, bus: 12, curtailable: true, series: {file: meters.csv, column: pv_kw, gaps: zero}}
  - &battery
    kind: battery
    name: store
    bus: 12
    capacity_kwh: 100
    max_power_kw: 30
    max_apparent_kva: 35
    efficiency: 0.94
    initial_soc: 0.4
    final_soc: 0.5
    min_soc: 0.1
    max_soc: 0.9
    self_discharge_per_day: 0.01
  - <<: *battery
    name: cells
    bus: 22
    circuit:
      file: circuit.yaml
      min_voltage_v: 540
      max_voltage_v: 660
      max_current_a: 60
      max_ramp_a_per_s: 30
      converter_efficiency: 0.97
      margin: 0.04
      simulated: {voltage_noise_v: 0.2, parameter_error: 0.02, actuation_error: 0.01, missing_share: 0}
  - {kind: battery, name: small, bus: 16, count: 2, capacity_kwh: 10, max_power_kw: 4, resistance_pu: 0.05, phase: L2}
  - kind: chargers
    name: garage
    bus: 16
    sessions: {file: sessions.csv, columns: {arrival: start, departure: end}, max_power_kw: 11}
    pilot: {min_a: 6, step_a: 1, hold: 30min}
    phases: 3
  - kind: generator
    name: turbine
    bus: 22
    min_power_kw: 5
    max_power_kw: 20
    cost_per_kwh: 0.2
    start_cost: 1
    hot_start: 1h
    cold_start: 2h
    cold_after: 3h
    min_run: 2h
    initially_on: false
    response: {delay_s: 30, lags_s: [60, 20], lead_s: 5}
limits:
  import_kw: 900
  export_kw: 200
  min_voltage_pu: 0.85
  max_voltage_pu: 1.1
  max_loading_percent: 120
  feeders: {trafo 0: {import_kw: 450}}
  shared: {west: {feeders: [trafo 0, trafo 1], import_kw: 600}}
  groups: {cable: {devices: [garage], import_kw: 15, current_a: 20}}
city: {one_plan: false, gap: 0.02, max_rounds: 20}
tariff:
  currency: EUR
  import_per_kwh: {periods: [{days: weekdays, hours: 17:00-21:00, months: [6], price: 0.4}], otherwise: 0.15, holidays: DE}
  export_per_kwh: {file: meters.csv, column: price, unit: per_MWh, plus_per_kwh: -0.01}
  demand_per_kw: 0.1
  peak_so_far_kw: 100
  imbalance_per_kwh: 0.2
  up_regulation_per_kwh: 0.05
  down_regulation_per_kwh: 0.03
  undelivered_per_kwh: 1
forecast: {method: similar_days, holidays: DE-BW, days_off: [2025-05-30]}
plan: {method: commitment, scenarios: 3, gate: 2h, lookahead: 2h, band_margin: 0.02, gap: 0.01}
replan: {every: 12h, fixed: 2, commitment: revise}
track: {method: mpc, solver: fast}
disperse: battery_first
drivers: {risk: 0.05, fairness: 0.5}
tolerance_kw: 2
placement: inline
shards: 1
results: {devices: true, baselines: true}
