"""Build a study's feeders from its network, devices and data. `prepare.prepare` is the entry point."""
