# What made the folders beside it. Every later version must write all their columns and keys. Never change it.
format: 1
timezone: Europe/Berlin
start: 2025-06-03
days: 1
step: 1h
placement: inline
devices:
  - {kind: load, name: homes, series: {file: ../study_1/meters.csv, column: load_kwh}}
  - {kind: battery, name: store, capacity_kwh: 100, max_power_kw: 30}
tariff: {import_per_kwh: 0.3, imbalance_per_kwh: 0.5}
plan: {gate: 2h}
