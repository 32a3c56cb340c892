"""A fleet as one time-varying battery, and exact schedules for its devices."""
