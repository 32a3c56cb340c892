# A week of one home with PV and a battery, on a single bus: the household of Appino's thesis, chapter 5.
# The data is customer 109 of Ausgrid's Solar Home Electricity Data. To use your own, change the two `series`.
format: 1
name: Ausgrid household 109
timezone: Australia/Sydney
start: 2013-02-04
days: 7
step: 30min

devices:
  - kind: load
    name: home
    series: &meter {file: ../../shared/data/series/ausgrid_109.csv, column: load_kwh, unit: kWh, stamp: end}
  - kind: pv
    name: roof
    series: {<<: *meter, column: pv_kwh}
  - {kind: battery, name: battery, capacity_kwh: 13.5, max_power_kw: 5, efficiency: 0.95}

tariff: {currency: AUD, import_per_kwh: 0.30, export_per_kwh: 0.08, imbalance_per_kwh: 0.60}
forecast: {method: similar_days, holidays: AU-NSW}
plan: {method: codistflow}
