"""How an aggregator follows its plan: a step, a tick, and the trackers that decide it."""
