"""The agents of a study, and the loop that joins them.

The devices are in `battery`, `charger`, `pv`, `load` and `generator`; a `device` agent holds any of them. Each feeder
has an `aggregator`, which plans (`planning`) and follows its plan (`control`). It reaches its batteries and cars
through one or more `shard` agents, and its network through a `grid_agent`. An `island` takes its feeders through a
round, and the `city` coordinator divides the limits that feeders share. `runtime` places the agents on Ray.
"""
