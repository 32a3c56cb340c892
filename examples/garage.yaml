# A workplace garage with 52 chargers, a time-of-use tariff and a demand charge.
# The log is that of NASA's JPL in Caltech's ACN-Data (Lee, Li and Low, 2019). To use your own, change `sessions`.
format: 1
name: A workplace garage
timezone: America/Los_Angeles
start: 2019-10-01
days: 31
step: 5min
voltage_v: 208

devices:
  - kind: chargers
    name: garage
    sessions: {file: ../../shared/data/sessions/jpl_2019_plain.csv}
    pilot: continuous  # or discrete: 0, or whole amperes from 6

limits: {import_kw: 150}

tariff:
  currency: USD
  import_per_kwh:
    periods: [{days: weekdays, hours: 12:00-18:00, price: 0.30}]
    otherwise: 0.10
  demand_per_kw: 15
  undelivered_per_kwh: 0.30

drivers: {fairness: 0.5}  # 0 delivers the most energy, and 1 leaves the fewest cars under half
placement: inline
