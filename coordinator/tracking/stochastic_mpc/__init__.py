"""The stochastic model predictive control of storage and generators, after Cominesi et al. (2018), section IV.

`disturbance` predicts load and PV with their uncertainty, and `controller` solves the chance-constrained problem.
"""
