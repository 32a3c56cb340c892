# Ten days of re-dispatch as in Stai et al. (2020), section 6, with Western Power Distribution's open data.
# Their feeder and measurements are not public, so the network (benchmarks/stai_feeder.py) and its profiles are assumed.
# For one plan a day, add `--set replan=null`. All 5 MWp of PV follow one solar farm, whose errors are more than these
# batteries can cover. `--set profiles.1.peak_scaling=0` leaves the PV out.
format: 1
name: Re-dispatch on a feeder like Stai's
timezone: Europe/London
start: 2019-01-27
days: 10
step: 15min
network: stai_feeder.json

profiles:
  - table: load
    series: {file: ../../shared/data/series/wpd_demand.csv, column: demand_MW, timezone: UTC}
  - table: sgen
    series: {file: ../../shared/data/series/wpd_pv.csv, column: pv_power_mw, timezone: UTC}

devices:
  # A third of the paper's two batteries of 3 MWh and 6 MVA, which start with 1 MWh. The resistance is assumed.
  - kind: battery
    name: storage
    bus: [1, 23]
    capacity_kwh: 1000
    max_power_kw: 2000
    resistance_pu: 0.03
    min_soc: 0.1
    max_soc: 0.9
    initial_soc: 0.333

tariff:
  currency: EUR
  # Assumed. Any price on import alone gives the paper's weights on energy.
  import_per_kwh: 0.05
  export_per_kwh: 0
  # Fingrid's means over the last quarter of 2018, as the paper gives them.
  up_regulation_per_kwh: 0.05622
  down_regulation_per_kwh: 0.04597
  imbalance_per_kwh: 0.0181

forecast: {method: arma, holidays: GB-ENG}
plan: {method: codistflow, scenarios: 30, smoothing: 0}
track: direct
replan: {every: 2h, fixed: 1}
