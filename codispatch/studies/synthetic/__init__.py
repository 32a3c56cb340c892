"""Synthetic data: the demo, and a city of any size."""
