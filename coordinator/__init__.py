"""The coordinator's mathematics: aggregation, planning, tracking and dispersion. Nothing here talks to a device."""
