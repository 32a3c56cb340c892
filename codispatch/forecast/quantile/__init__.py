"""The `quantile` forecast: quantile regression of a feeder's net load, recalibrated on recent errors.

`forecaster` runs the stages. `regressors` and `regression` predict five quantiles, and `training` renews the fits.
`paths` replays earlier forecasts, with whose errors `calibration` turns the quantiles into sample paths. `sources`
splits the scenarios of the sum among the sources.
"""
