"""The device agent. Its process imports numpy and nothing heavier."""

from codispatch.model.arrays import FloatArray
from codispatch.model.device_protocol import Devices, Outcome, Reading, SetPoints, State
from codispatch.model.forecast import History
from codispatch.model.timeline import Timeline


class DeviceAgent:
    """Offers flexibility, takes set-points and reports what happened. Its state can be taken out and put back."""

    def __init__(self, devices: Devices) -> None:
        self._devices = devices
        self._state = devices.initial_state()

    def load(self, state: State) -> None:
        self._state = state

    def dump(self) -> State:
        return self._state

    def energy_kwh(self) -> FloatArray:
        return self._devices.energy_kwh(self._state)

    def history(self, known_s: int) -> History:
        return self._devices.history(known_s)

    def read(self, timeline: Timeline, known_s: int) -> Reading:
        return self._devices.read(self._state, timeline, known_s)

    def apply(self, tick: Timeline, set_points: SetPoints) -> Outcome:
        self._state, outcome = self._devices.apply(self._state, tick, set_points)
        return outcome

    def rehearse(self, tick: Timeline, set_points: SetPoints) -> Outcome:
        """What `apply` would give. Only an ideal controller, which sees into its tick, may ask."""
        return self._devices.apply(self._state, tick, set_points)[1]
