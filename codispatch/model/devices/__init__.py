"""Simulated devices. Each kind is written once, as arrays over one or more devices."""
