"""Dispersion: from one set-point for a fleet to a set-point for each device."""
