"""The control laws that follow a committed plan. `agents.control` feeds them with measurements in each tick.

direct            asks the fleet for the whole difference between plan and load; the others build on it
reschedule        spreads a foreseen imbalance over the coming hours, on the time-varying battery
receding          schedules every unit anew at each step
battery_mpc       the ten-second MPC of a battery with an equivalent-circuit model
stochastic_mpc    shares a step between storage and generators under chance constraints
safety_filter     corrects any tracker's command that would break a voltage or current limit
limit_margin      the room that the filter leaves under those limits, for load that is not yet measured
curtailment       tells how much of the PV that a tick curtails is needed for a limit
"""
