"""Economic tracking: follow the plan as far as that is cheaper than leaving it.

`step_decision` chooses the batteries' power and the PV's curtailment in one step, given what stored energy is worth.
`value_function` finds that worth by dynamic programming, on the problem that `storage_problem` states. `limit_reserve`
works out the energy that is kept for later limits, and `cars` what the cars draw.
"""
