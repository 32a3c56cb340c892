# A feeder that follows a five-minute plan by ten-second control of a battery: Sossan et al. (2016).
# Write its data first, with `python examples/sossan/make_data.py`, which says what is measured and what is synthetic.
format: 1
name: A feeder like Sossan's, under ten-second MPC
timezone: Asia/Nicosia
start: 2024-05-06
days: 3
step: 5min
tick: 10s

devices:
  - {kind: load, name: homes, series: {file: feeder.csv, column: load_kw}}
  - {kind: pv, name: roofs, series: {file: feeder.csv, column: pv_kw}}
  - kind: battery
    name: battery
    capacity_kwh: 500
    max_power_kw: 720
    # The paper gives no efficiency and no limits, so these are assumed.
    efficiency: 0.95
    min_soc: 0.05
    max_soc: 0.95
    circuit:
      min_voltage_v: 510
      max_voltage_v: 810
      max_current_a: 600
      max_ramp_a_per_s: 30
      ranges:  # Table I
        - {up_to_soc: 0.2, voltage_v: 592.2, series_ohm: 0.029, branches: [{ohm: 0.095, farad: 8930}, {ohm: 0.040, farad: 909}, {ohm: 2.5e-3, farad: 544.2}]}
        - {up_to_soc: 0.4, voltage_v: 625.0, series_ohm: 0.021, branches: [{ohm: 0.075, farad: 9809}, {ohm: 0.009, farad: 2139}, {ohm: 4.9e-5, farad: 789.0}]}
        - {up_to_soc: 0.6, voltage_v: 652.9, series_ohm: 0.015, branches: [{ohm: 0.090, farad: 13996}, {ohm: 0.009, farad: 2482}, {ohm: 2.4e-4, farad: 2959.7}]}
        - {up_to_soc: 0.8, voltage_v: 680.2, series_ohm: 0.014, branches: [{ohm: 0.079, farad: 9499}, {ohm: 0.009, farad: 2190}, {ohm: 6.8e-4, farad: 100.2}]}
        - {up_to_soc: 1.0, voltage_v: 733.2, series_ohm: 0.013, branches: [{ohm: 0.199, farad: 11234}, {ohm: 0.010, farad: 2505}, {ohm: 6.0e-4, farad: 6177.3}]}

forecast:
  method: similar_days
  holidays: none
  weather: {irradiance: {file: weather.csv, column: irradiance, known_ahead: 48h}}
plan: {method: offset, scenarios: 5, gate: 1h, lookahead: 0h, smoothing: 0}
track: {method: mpc}
tolerance_kw: 1
placement: inline
