"""Aggregation, planning, tracking and dispersion: pure numerics."""
