"""Feeders under shared limits. They tell the coordinator of power profiles and their cost, never of devices."""
