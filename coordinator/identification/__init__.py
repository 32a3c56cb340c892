"""Test signals for a battery, and its parameters from what was logged."""
