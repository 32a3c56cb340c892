"""The planner's process, which runs the agents of a backtest on the live site, and the server's side of it."""
