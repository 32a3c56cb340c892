# The dispatchable charging station of Appino's thesis, chapter 6: PV, a battery and five cars, in three stages.
# The PV is that of customer 109 in Ausgrid's Solar Home Electricity Data, scaled to a peak of 10 kW; to use your own,
# change its `series`. The cars are synthetic. Try
#   python examples/station/make_data.py
#   codispatch compare examples/station/study.yaml --out comparison --vary plan.method=probabilistic,scenario
# Every report also has the figures without coordination.
format: 1
name: Appino's charging station
timezone: Australia/Sydney
start: 2013-02-08
days: 7
step: 1h

devices:
  - kind: pv
    name: roof
    series: {file: ../../../shared/data/series/ausgrid_109.csv, column: pv_kwh, unit: kWh, stamp: end, scale: 2.39}
  - {kind: battery, name: battery, capacity_kwh: 13, max_power_kw: 5, efficiency: 0.95}
  - {kind: chargers, name: cars, sessions: {file: cars.csv}}

tariff:
  currency: EUR
  import_per_kwh: 0.30
  export_per_kwh: 0.15  # The thesis prints 0.015, which cannot give its negative costs.
  import_per_kw2h: 0.05
  export_per_kw2h: 0.05
  imbalance_per_kwh: 0.6
  imbalance_per_kw2h: 0.1

forecast: {method: quantile, holidays: AU-NSW}
plan: {method: probabilistic, security: 0.75, scenarios: 30, gate: 12h, lookahead: 6h, ramp_per_kw2: 0.02, smoothing: 0}  # Stage 1
track: {method: receding, horizon: 11h}  # Stage 2: (6.2)
disperse: battery_first                  # Stage 3: (6.3)
tolerance_kw: 0.001
placement: inline
