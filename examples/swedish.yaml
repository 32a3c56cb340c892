# Two days of a real Swedish 12 kV grid: 533 buses, 45 MW and 30 feeders (Malmer and Thorin's case533mt_hi).
# Its own measurements are not public, so demand and PV follow Western Power Distribution's substation and solar farm.
# The PV plants and the batteries are assumed.
format: 1
name: A Swedish grid with measured profiles
timezone: Europe/Stockholm
start: 2019-06-03
days: 2
step: 30min
network: ../../shared/data/networks/case533mt_hi_converted.json
split: feeder

profiles:
  - table: load
    series: {file: ../../shared/data/series/wpd_demand.csv, column: demand_MW, timezone: UTC}

devices:
  - kind: pv  # 50 kWp each
    name: roofs
    bus: loads
    count: 60
    series: {file: ../../shared/data/series/wpd_pv.csv, column: pv_power_mw, timezone: UTC, scale: 0.01}
  - {kind: battery, name: storage, bus: loads, count: 60, capacity_kwh: 500, max_power_kw: 125, efficiency: 0.96}

tariff: {currency: SEK, import_per_kwh: 0.9, export_per_kwh: 0.4, imbalance_per_kwh: 1.0}
forecast: {method: similar_days, holidays: GB-ENG}  # Those of the measurements.
plan: {method: codistflow}
