"""Exact scheduling of a fleet: a feasible schedule for every unit, and a proof of how near the optimum it is.

The cost and the limits depend only on sums of the units' powers, while each unit has bounds of its own. The method is
block coordinate descent on an augmented Lagrangian, with one block per unit:

1. In a *sweep*, each unit in turn takes its best schedule at the present marginal prices, by dynamic programming.
2. Limits, and corners of the cost, enter as prices that the method of multipliers updates between sweeps.
3. At those prices, the units' separately cheapest schedules give a Lagrangian lower bound. The sweeps stop when the
   cost is within the wanted gap of the best such bound.
4. A feasibility repair removes the last excess over limits, and power that circulates between units is taken out.

Units stay in shards, which may be other processes. A round exchanges a few profiles, however many units there are.

    The coordinator's side
    solver          `solve`, the entry point
    problem         the costs and limits
    paths           through which limits each unit's power flows
    descent         the loop of sweeps, and its stopping rules
    multipliers     the penalties and their multipliers (2)
    ramp_limit      the nearest plan that keeps a limit on its ramps
    repair          the feasibility repair (4)
    cvxpy_model     the whole problem for a general solver, which takes over if a small fleet is left with a gap
    deliverable     tests whether a fleet can follow a profile

    The shards' side, mostly compiled
    shard           a shard's state, and its answers to the coordinator
    packing         the units' bounds as flat arrays
    sweep           one pass over the units (1)
    best_response   one unit's dynamic programme (1)
    dual_bound      the units' part of the lower bound (3)
    circulation     the removal of circulating power (4)
    compiled        the kernels' decorator, and a sorted list
"""
