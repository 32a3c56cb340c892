"""Radial networks: their import from pandapower, the AC load flow, its linearisation and its validation."""
