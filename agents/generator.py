"""Generators with start delays, a minimum run, and an output that lags its set-point.

A generator offers its ratings, its costs, where it stands in a start or a run, and its response to a set-point. It
takes an on/off signal and a power set-point, and reports its output.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from codispatch.model.arrays import BoolArray, FloatArray, look_up
from codispatch.model.device_protocol import Delivery, OneRowEach, Outcome, Reading, SetPoints, State
from codispatch.model.flexibility import Flexibility
from codispatch.model.generation import GeneratorOffer, GeneratorRatings
from codispatch.model.timeline import END_OF_TIME_S, Timeline

_TIME_CONSTANTS = 14  # After so many, a millionth of a step's response is left.
_LAG_SEPARATION = 1e-4  # Equal lags are moved this far apart, which spares a second formula.


@dataclass(frozen=True, eq=False)
class GeneratorSetPoints(SetPoints):
    """Set-points with each generator's on/off signal. Their power is negative, since it is generated."""

    on: BoolArray


@dataclass(frozen=True, eq=False)
class Generators(GeneratorRatings, OneRowEach):
    """One or more generators, with a row for each."""

    kind: ClassVar[str] = "Generator"
    may_refuse: ClassVar[bool] = False

    initially_on: BoolArray  # then at its least power, and free to stop; otherwise cold
    response: FloatArray  # (G, L) see `tick_response`

    def initial_state(self) -> State:
        """Return the state at the run's start.

        `wait_s` is what is left of a start, `owed_s` what is left of a start and its minimum run, and `off_s` the time
        since the last stop. `set_kw` holds the latest set-points, the last one first.
        """
        on = self.initially_on.astype(float)
        zeros = np.zeros(len(self))
        set_kw = (on * self.min_kw)[:, None] * np.ones(self.response.shape)
        return {"on": on, "wait_s": zeros, "owed_s": zeros, "off_s": (1 - on) * END_OF_TIME_S, "set_kw": set_kw}

    def energy_kwh(self, state: State) -> FloatArray:
        """Return zeros, since a generator stores nothing."""
        return np.zeros(len(self))

    def read(self, state: State, timeline: Timeline, known_s: int) -> Reading:
        """Offer the generators over a timeline. They are not convex, and so have no `Flexibility`."""
        return Reading(Flexibility.empty(timeline), generators=(self._offer(state, timeline.steps),))

    def _offer(self, state: State, ticks: int) -> GeneratorOffer:
        lags = self.response.shape[1]
        response = np.pad(self.response, ((0, 0), (0, ticks)))
        later = np.lib.stride_tricks.sliding_window_view(response[:, 1:], lags, axis=1)
        return GeneratorOffer(
            **{name: getattr(self, name) for name in GeneratorRatings.__dataclass_fields__},
            on=state["on"] > 0,
            wait_s=state["wait_s"].astype(np.int64),
            owed_s=state["owed_s"].astype(np.int64),
            off_s=state["off_s"].astype(np.int64),
            free_kw=np.einsum("gtl,gl->gt", later, state["set_kw"]),
            response=response[:, :ticks],
        )

    def apply(self, state: State, tick: Timeline, set_points: SetPoints) -> tuple[State, Outcome]:
        """Follow the signals and set-points for a tick. A start cannot be called off, nor a minimum run cut short."""
        assert isinstance(set_points, GeneratorSetPoints)
        now = self._offer(state, 1)
        on = (look_up(set_points.unit, set_points.on.astype(float), self.unit) > 0) | (now.owed_s > 0)
        wait_s = now.delay_s()
        owed_s = np.where(on & ~now.on, wait_s + self.min_run_s, now.owed_s)
        set_kw = (on & (wait_s == 0)) * np.clip(-set_points.powers(self.unit)[0], self.min_kw, self.max_kw)
        after = {
            "on": on.astype(float),
            "wait_s": on * np.maximum(wait_s - tick.step_s, 0.0),
            "owed_s": np.maximum(owed_s - tick.step_s, 0.0),
            "off_s": ~on * (state["off_s"] + tick.step_s),
            "set_kw": np.column_stack([set_kw, state["set_kw"][:, :-1]]),
        }
        delivery = Delivery(self.unit, self.port, 0 - now.output_kw(set_kw)[:, 0], *[np.zeros(len(self))] * 4)
        return after, Outcome(delivery, np.zeros(0), tick.end_s)


def tick_response(tick_s: int, *, delay_s: float, lags_s: tuple[float, ...], lead_s: float) -> FloatArray:
    """Return the pulse response: the exact mean output in each tick after a set-point of one that lasts a tick.

        G(s) = (1 + lead * s) / Π (1 + lag * s) * exp(−delay * s)

    That is (1) of Cominesi et al., for up to two lags. The response adds up to one.
    """
    separation = _LAG_SEPARATION if len(set(lags_s)) < len(lags_s) else 0.0
    lags = np.sort(lags_s) * (1 + separation * np.arange(len(lags_s)))
    ticks = int((delay_s + _TIME_CONSTANTS * lags.max(initial=0)) // tick_s) + 2
    since_s = np.maximum(tick_s * np.arange(-1, ticks + 1) - float(delay_s), 0)
    integral = since_s.copy()  # Of the response to a step.
    for index, lag_s in enumerate(lags):
        integral += (lag_s - lead_s) / np.prod(1 - np.delete(lags, index) / lag_s) * np.expm1(-since_s / lag_s)
    response = np.diff(integral, 2)
    return response / response.sum()
