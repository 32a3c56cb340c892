"""The data types that forecasting, planning, tracking and the devices exchange.

Shapes use N for units, T for steps, M for ports, S for sources, D for scenarios and C for load-flow cases.
Positive power is consumed.
"""
