"""CoDistFlow's convex step (Stai et al. 2020, section 5): one plan for many scenarios, within the network's limits.

`planner` is the entry, `reduced` states the problem, and `literal` states it as the paper does, for comparison. The
correction loop around the step is `planning.loss_correction`.
"""
