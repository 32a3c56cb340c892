# A week of pandapower's mv_oberrhein, with measured demand and PV from Western Power Distribution's open data.
# To use your own network and meter file, change `network`, the two `series` and the batteries' buses.
format: 1
name: Oberrhein with measured profiles
timezone: Europe/London
start: 2019-06-03
days: 7
step: 30min
network: mv_oberrhein

profiles:
  - table: load
    series: {file: ../../shared/data/series/wpd_demand.csv, column: demand_MW, timezone: UTC}
  - table: sgen
    series: {file: ../../shared/data/series/wpd_pv.csv, column: pv_power_mw, timezone: UTC}
    peak_scaling: 0.3

devices:
  - {kind: battery, name: substation, bus: [39, 319], capacity_kwh: 40000, max_power_kw: 5000, efficiency: 0.96}
  - {kind: battery, name: field, bus: [80, 29], capacity_kwh: 20000, max_power_kw: 2500, efficiency: 0.96}

tariff: {currency: GBP, import_per_kwh: 0.12, export_per_kwh: 0.05, imbalance_per_kwh: 0.15}
forecast: {method: similar_days, holidays: GB-ENG}
plan: {method: codistflow}
