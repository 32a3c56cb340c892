"""The trackers, by the name that a study gives under `track`."""

from codispatch.agents.control.direct import ScheduleTracker, Tracker


def tracker_class(method: str) -> type[Tracker]:
    """Return the class of a tracking method. Its solvers are imported only in the process that uses it."""
    if method == "economic":
        from codispatch.agents.control.economic import EconomicTracker

        return EconomicTracker
    if method in ("reschedule", "receding"):
        from codispatch.agents.control.reschedule import RecedingHorizonTracker, ReschedulingTracker

        return ReschedulingTracker if method == "reschedule" else RecedingHorizonTracker
    if method == "mpc":
        from codispatch.agents.control.battery_mpc import BatteryMpcTracker

        return BatteryMpcTracker
    if method == "stochastic_mpc":
        from codispatch.agents.control.stochastic_mpc import StochasticMpcTracker

        return StochasticMpcTracker
    return {"direct": Tracker, "schedule": ScheduleTracker}[method]
