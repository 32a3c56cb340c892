"""Coordination of feeders under shared limits. Feeders report power profiles and their cost, never their devices.

`negotiation` divides the limits for a plan, and `allocation` divides them in each tick.
"""
