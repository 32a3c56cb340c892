# The demo: two days on the two substations of pandapower's mv_oberrhein. All profiles are synthetic.
# Change it and run it:  codispatch run study.yaml --out results
format: 1
name: Oberrhein demo (synthetic profiles)
timezone: Europe/Berlin
start: 2025-05-26            # two days of about the median forecast error; earlier data is history
days: 2
network: mv_oberrhein

profiles:                    # for the network's own loads
  - {table: load, series: {file: profiles.csv, column: demand_kw}, peak_scaling: 0.7}

limits: {max_loading_percent: 60}  # so that each line can take over a neighbour's load after a fault

devices:
  - &battery
    kind: battery
    name: north substation
    bus: 39
    capacity_kwh: 12000
    max_power_kw: 3000
    efficiency: 0.96
    min_soc: 0.05
    max_soc: 0.95
    self_discharge_per_day: 0.01
  - {<<: *battery, name: north field, bus: 80, capacity_kwh: 8000, max_power_kw: 2000}
  - {<<: *battery, name: south substation, bus: 319}
  - {<<: *battery, name: south field, bus: 29, capacity_kwh: 8000, max_power_kw: 2000}
  - {kind: pv, name: solar farm, bus: 29, series: {file: profiles.csv, column: farm_kw}}
  - {kind: chargers, name: car park, bus: 80, sessions: {file: sessions.csv}}

tariff:
  currency: EUR
  import_per_kwh: {file: prices.csv, column: import_eur_per_kwh}
  export_per_kwh: {file: prices.csv, column: export_eur_per_kwh}
  imbalance_per_kwh: 0.15

forecast: {holidays: DE-BW}
plan: {method: codistflow, scenarios: 10}
