"""The planners, and the loss correction that wraps them all."""
