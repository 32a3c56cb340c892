format: 1
ranges:
  - {up_to_soc: 0.5, voltage_v: 590, series_ohm: 0.2, branches: [{ohm: 0.1, farad: 5000}]}
  - {up_to_soc: 1, voltage_v: 610, series_ohm: 0.18, branches: [{ohm: 0.1, farad: 6000}]}
