# Its data is synthetic.
timezone: Europe/Berlin
start: '2025-06-03'
days: 1
step: 1h
placement: inline
results: {baselines: false}
devices:
- kind: load
  name: homes
  series: {file: meters.csv, column: load_kw}
- kind: chargers
  name: garage
  sessions: {file: sessions.csv}
  pilot: discrete
- {kind: battery, name: b1, capacity_kwh: 200, max_power_kw: 60, efficiency: 0.95}
- kind: battery
  name: battery
  capacity_kwh: 500
  max_power_kw: 720
  efficiency: 0.95
  min_soc: 0.05
  max_soc: 0.95
  circuit:
    min_voltage_v: 510
    max_voltage_v: 810
    max_current_a: 600
    max_ramp_a_per_s: 30
    ranges:
    - up_to_soc: 0.2
      voltage_v: 592.2
      series_ohm: 0.029
      branches:
      - {ohm: 0.095, farad: 8930}
      - {ohm: 0.04, farad: 909}
      - {ohm: 0.0025, farad: 544.2}
    - up_to_soc: 0.4
      voltage_v: 625.0
      series_ohm: 0.021
      branches:
      - {ohm: 0.075, farad: 9809}
      - {ohm: 0.009, farad: 2139}
      - {ohm: 4.9e-05, farad: 789.0}
    - up_to_soc: 0.6
      voltage_v: 652.9
      series_ohm: 0.015
      branches:
      - {ohm: 0.09, farad: 13996}
      - {ohm: 0.009, farad: 2482}
      - {ohm: 0.00024, farad: 2959.7}
    - up_to_soc: 0.8
      voltage_v: 680.2
      series_ohm: 0.014
      branches:
      - {ohm: 0.079, farad: 9499}
      - {ohm: 0.009, farad: 2190}
      - {ohm: 0.00068, farad: 100.2}
    - up_to_soc: 1.0
      voltage_v: 733.2
      series_ohm: 0.013
      branches:
      - {ohm: 0.199, farad: 11234}
      - {ohm: 0.01, farad: 2505}
      - {ohm: 0.0006, farad: 6177.3}
- {kind: generator, name: turbine, max_power_kw: 30, cost_per_kwh: 0.1}
plan: commitment
forecast: perfect
replan: {every: 6h}
tariff:
  import_per_kwh: {file: meters.csv, column: price_per_kwh}
  demand_per_kw: 5
