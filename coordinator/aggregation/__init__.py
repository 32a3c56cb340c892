"""Aggregation: a fleet as one time-varying battery, and exact schedules for its devices.

summed_battery   Appino's time-varying battery, which adds up the units' bounds
exact/           the solver that schedules every unit, with a proof of how near the optimum it is
simulate         steps units through a horizon, and sums their schedules for a plan
fleet, bounds    the public `Fleet`, and the checks of its input
"""
