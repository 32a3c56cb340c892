"""Quantile regression of a feeder's net load, recalibrated on recent errors, with paths and scenarios."""
