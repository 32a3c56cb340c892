"""Exact scheduling of a fleet: a feasible schedule for every unit, and a proof of how near the optimum it is."""
