# A day of a town's low-voltage grid: pandapower's lv_schutterwald, with 1,506 customers on 66 feeders behind 14
# transformers. Demand and PV follow Western Power Distribution's substation and solar farm, and the cars are those of
# Norwegian apartment garages (Sørensen et al., 2021). The shares of PV, batteries and cars are assumed.
# At its own slack voltage, 168 buses are under 0.90 pu. Opening its one loop lets `split` cut that island too.
format: 1
name: Schutterwald with PV, home batteries and cars
timezone: Europe/Berlin
start: 2019-10-22
days: 1
network: {source: lv_schutterwald, open_switches: [273], slack_voltage_pu: 1.0}
split: feeder

profiles:
  - table: load
    series: {file: ../../shared/data/series/wpd_demand.csv, column: demand_MW, timezone: UTC}

devices:
  # A fifth of the customers have 7.5 kWp, and every second of those has a battery.
  - kind: pv
    name: roofs
    bus: loads
    count: 300
    series: {file: ../../shared/data/series/wpd_pv.csv, column: pv_power_mw, timezone: UTC, scale: 0.0015}
  - {kind: battery, name: homes, bus: loads, count: 150, capacity_kwh: 10, max_power_kw: 5, efficiency: 0.95}
  # Each user of the log has a wallbox. By this day, 72 of them have used it.
  - kind: chargers
    name: cars
    bus: loads
    sessions: {file: ../../shared/data/sessions/norway_apartments.csv, columns: {charger: User_ID}, max_power_kw: 7.4}

tariff: {currency: EUR, import_per_kwh: 0.30, export_per_kwh: 0.08, imbalance_per_kwh: 0.15}
forecast: {method: similar_days, holidays: GB-ENG}  # Those of the measurements.
plan: {method: codistflow, scenarios: 30, smoothing: 0}  # As Stai et al. published it.
track: direct
replan: {every: 6h}
