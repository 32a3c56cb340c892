"""The device agent, which holds batteries, chargers, a load, PV or generators, and their simulated state.

Its process imports numpy and nothing heavier.
"""

from codispatch.model.arrays import FloatArray
from codispatch.model.device_protocol import Devices, Outcome, Reading, SetPoints, State
from codispatch.model.forecast import History
from codispatch.model.timeline import Timeline


class DeviceAgent:
    """Offers flexibility, takes set-points and reports what happened. It passes on only what is known at the time."""

    def __init__(self, devices: Devices) -> None:
        self._devices = devices
        self._state = devices.initial_state()

    def history(self, known_s: int) -> History:
        """Return the measurements and charging sessions that are known at a time."""
        return self._devices.history(known_s)

    def read(self, timeline: Timeline, known_s: int) -> Reading:
        """Return the offer over a timeline that starts now, and the latest measurements."""
        return self._devices.read(self._state, timeline, known_s)

    def preview(self, tick: Timeline, set_points: SetPoints) -> Outcome:
        """Return what `apply` would, and change nothing. Only an ideal controller, which sees into its tick, asks."""
        return self._devices.apply(self._state, tick, set_points)[1]

    def apply(self, tick: Timeline, set_points: SetPoints) -> Outcome:
        """Follow set-points through a tick, and return what happened."""
        self._state, outcome = self._devices.apply(self._state, tick, set_points)
        return outcome

    def energy_kwh(self) -> FloatArray:
        """Return the energy of each unit."""
        return self._devices.energy_kwh(self._state)

    def dump(self) -> State:
        """Return the devices' state."""
        return self._state

    def load(self, state: State) -> None:
        """Put the devices into a state."""
        self._state = state
