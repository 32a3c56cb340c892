"""The safety loop, which keeps the site within its fuses whatever the planner advises, and its alarms."""
