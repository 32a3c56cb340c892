"""The report on each bus and branch: the worst elements, the maps, and the voltage along a feeder."""
