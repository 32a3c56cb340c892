"""Forecasts of load, PV and EV arrivals, as weighted scenarios, from the history that is known when they are issued."""
