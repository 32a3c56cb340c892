"""The planners, and the loss correction that wraps them all. Start at `registry.make_plan` and `loss_correction`."""
