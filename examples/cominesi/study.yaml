# A microgrid in two layers, with a microturbine and a battery: Raimondi Cominesi et al.
# Write its synthetic data first, with `python examples/cominesi/make_data.py`. For a day on which the sun fails, try
#   --set devices.roof.series.column=dull_pv_kw --set replan.when=alert
# The ratings and the turbine's response are the paper's. Its prices, profiles and delays are not in its text, and are assumed.
format: 1
name: A microgrid like Cominesi's
timezone: Europe/Rome
start: 2025-06-10
days: 1
step: 15min
tick: 1min

devices:
  - {kind: load, name: site, series: {file: microgrid.csv, column: load_kw}}
  - {kind: pv, name: roof, series: {file: microgrid.csv, column: pv_kw}}
  - {kind: battery, name: battery, capacity_kwh: 70, max_power_kw: 70, efficiency: 0.95, min_soc: 0.15, max_soc: 0.9}
  - kind: generator
    name: turbine
    min_power_kw: 50
    max_power_kw: 100
    cost_per_kwh: 0.12
    start_cost: 0.175
    hot_start: 15min
    cold_start: 30min
    cold_after: 1h
    min_run: 1h
    response: {delay_s: 26.4, lags_s: [6.41, 1.36], lead_s: 11.25}

tariff: {currency: EUR, import_per_kwh: {file: microgrid.csv, column: price_per_kwh}, export_per_kwh: 0.04}
forecast:
  method: file
  sources:
    site: {file: forecast.csv, column: load_kw}
    roof: {file: forecast.csv, column: pv_kw}
plan: {method: commitment, variation_per_kwh: 0.005, deviation_per_kwh: 1, lookahead: 0h, smoothing: 0}
track: {method: stochastic_mpc, risk: 0.05, tolerance_kwh: 0.1}
tolerance_kw: 0.4  # 0.1 kWh in a step
placement: inline
