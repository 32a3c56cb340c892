"""The `regression` forecast: the usual day, corrected by the latest errors, with the spread of its own past errors.

`forecaster` runs the stages. `replays` lines up the present forecast with the same one on earlier days, `means` fits
and predicts the loads and the PV in all of them, `paths` samples their errors, and `sources` splits the sums.
"""
