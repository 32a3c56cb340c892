"""Device, aggregator and grid agents, the loop that joins them, and their placement on Ray."""
