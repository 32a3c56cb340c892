# A home that follows its day-ahead plan in at least 72 % of the hours: Appino's thesis, section 5.1.
# The data is customer 109 of Ausgrid's Solar Home Electricity Data. To use your own, change the two `series`. Try
#   codispatch compare examples/appino_household.yaml --out comparison \
#     --vary plan.method=deterministic,scenario,probabilistic --vary plan.security=0.42,0.54,0.72
format: 1
name: Appino's household
timezone: Australia/Sydney
start: 2013-02-04
days: 28
step: 1h

devices:
  - kind: load
    name: home
    series: &meter {file: ../../shared/data/series/ausgrid_109.csv, column: load_kwh, unit: kWh, stamp: end}
  - kind: pv
    name: roof
    series: {<<: *meter, column: pv_kwh}
  # It starts with 6 kWh, and a plan may leave it empty.
  - {kind: battery, name: battery, capacity_kwh: 13.5, max_power_kw: 5, efficiency: 0.95, initial_soc: 0.4444, final_soc: 0}

tariff:
  currency: EUR
  import_per_kwh: 0.30
  export_per_kwh: 0.15
  import_per_kw2h: 0.05
  export_per_kw2h: 0.05
  # An imbalance costs ten times what import does, as in (5.2).
  imbalance_per_kwh: 3
  imbalance_per_kw2h: 0.5

forecast: {method: quantile, holidays: AU-NSW, trained_until: 2012-11-30}
plan: {method: probabilistic, security: 0.72, scenarios: 30, gate: 12h, lookahead: 6h, smoothing: 0}
track: direct
tolerance_kw: 0.0001
placement: inline
