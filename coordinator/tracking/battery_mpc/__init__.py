"""The ten-second model predictive control (MPC) of a battery, after Sossan et al. (2016), section IV.

A plan fixes the feeder's mean import over each step, such as five minutes. In each tick, such as ten seconds, the
tracker works out the mean power that the battery must take over the rest of the step to meet it, (23) to (28). The MPC
turns that energy into a path of DC currents which keeps the battery's limits on current, ramp, voltage and state of
charge. Only the first current is applied, as an AC set-point, and the next tick solves again from new measurements.
The horizon always ends with the step, so it shrinks from tick to tick.

    controller          one battery's loop: `observe`, `move`, `commanded`; its margins, and the fallbacks
    kalman              estimates the voltages of the RC branches, which cannot be measured, (55) to (59)
    shrinking_horizon   the optimisation problem, (29) to (41), and its fast solution
    cvxpy_model         the same problem for a general solver

The battery's equivalent-circuit model is `model.circuit`, and `agents.control.battery_mpc` is the tracker.
"""
