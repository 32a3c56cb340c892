"""Dispersion: from one set-point for a fleet to a set-point for each device.

A unit is a battery, one stay of a car, or the curtailment of a PV plant. In each tick, a shard goes through:

    step_bounds     each unit's power bounds for the tick, and what the plan wants of it
    ev_lookahead    raises the cars' lower bounds where a limit would not let them all catch up later
    ev_priority     ranks the cars whose departure and energy are uncertain
    rules           builds the merit order by the study's rule, such as Appino's consistent dispersion
    merit_order     maps the fleet's set-point to each unit's power, by `water_filling` within each stage
    pilots          rounds the cars' powers to the currents that chargers can signal
    dead_band       moves set-points out of the converters' dead bands
"""
