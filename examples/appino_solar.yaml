# A solar generator whose converter cannot give less than 1 kW: Appino's thesis, section 5.3.
# Its measurements are not public, so the series are assumed: Western Power Distribution's solar farm scaled to 10 kWp,
# and Energinet's day-ahead prices for eastern Denmark. The battery is that of the thesis.
format: 1
name: A solar generator like Appino's, with a dead band
timezone: Europe/London
start: 2019-09-18
days: 5
step: 15min

devices:
  - kind: pv
    name: array
    series: {file: ../../shared/data/series/wpd_pv.csv, column: pv_power_mw, timezone: UTC, scale: 0.002}
  - kind: battery
    name: battery
    capacity_kwh: 25
    max_power_kw: 30
    dead_band_kw: 1
    efficiency: 0.8
    min_soc: 0.2
    max_soc: 0.9

tariff:
  currency: EUR
  import_per_kwh: &market
    file: ../../shared/data/prices/energinet_dk2_2019.csv
    time_column: HourUTC
    timezone: UTC
    column: SpotPriceEUR
    unit: per_MWh
    published: 12:00  # The plan knows the prices at its gate.
  export_per_kwh: *market

forecast: {method: quantile, holidays: GB-ENG}
plan: {method: probabilistic, security: 0.7, gate: 12h, lookahead: 6h, smoothing: 0}
track: {method: reschedule}
tolerance_kw: 0.0001
placement: inline
