# A campus that splits its battery between trading and keeping its plan: Appino's thesis, section 5.2.
# Its measurements are not public, so the series are assumed: Western Power Distribution's substation scaled to a mean
# of 365 kW, its solar farm scaled to 1 MWp, and Energinet's day-ahead prices for eastern Denmark.
format: 1
name: A campus like Appino's, at market prices
timezone: Europe/London
start: 2019-09-16
days: 90
step: 1h

devices:
  - kind: load
    name: offices
    series: {file: ../../shared/data/series/wpd_demand.csv, column: demand_MW, timezone: UTC, scale: 0.13}
  - kind: pv
    name: field
    series: {file: ../../shared/data/series/wpd_pv.csv, column: pv_power_mw, timezone: UTC, scale: 0.2}
  - {kind: battery, name: battery, capacity_kwh: 1500, max_power_kw: 1800, efficiency: 0.9}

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
track: direct
placement: inline
