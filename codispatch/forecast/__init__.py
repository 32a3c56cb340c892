"""Forecasts: from what is known at the gate to weighted scenarios."""
