"""The report of a run with several feeders."""
