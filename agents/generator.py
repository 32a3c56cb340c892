"""Generators with start delays, a minimum run, and an output that lags its set-point."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from codispatch.model.arrays import BoolArray, FloatArray, look_up
from codispatch.model.device_protocol import Delivery, OneRowEach, Outcome, Reading, SetPoints, State
from codispatch.model.flexibility import Flexibility
from codispatch.model.forecast import History
from codispatch.model.generation import GeneratorOffer, GeneratorRatings
from codispatch.model.timeline import END_OF_TIME_S, Timeline

_SETTLED_LAGS = 14  # By then a millionth of a step is left.
_APART = 1e-4  # Equal lags are moved this far apart, which spares a second formula.


@dataclass(frozen=True, eq=False)
class GeneratorSetPoints(SetPoints):
    on: BoolArray


@dataclass(frozen=True, eq=False)
class Generators(GeneratorRatings, OneRowEach):
    kind: ClassVar[str] = "Generator"
    may_refuse: ClassVar[bool] = False

    initially_on: BoolArray  # then at its least power, and free to stop; otherwise cold
    response: FloatArray  # (G, L) see `tick_response`

    def initial_state(self) -> State:
        """`set_kw` holds the latest set-points, the last one first."""
        on, zeros = self.initially_on.astype(float), np.zeros(len(self))
        set_kw = (on * self.min_kw)[:, None] * np.ones(self.response.shape)
        return {"on": on, "wait_s": zeros, "owed_s": zeros, "off_s": (1 - on) * END_OF_TIME_S, "set_kw": set_kw}

    def energy_kwh(self, state: State) -> FloatArray:
        return np.zeros(len(self))

    def history(self, known_s: int) -> History:
        return History.join([])

    def read(self, state: State, timeline: Timeline, known_s: int) -> Reading:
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
        """A start cannot be called off, and a run cannot be cut short."""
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
        delivery = Delivery(self.unit, self.port, 0 - now.output_kw(set_kw)[:, 0], *[np.zeros(len(self))] * 3)
        return after, Outcome(delivery, np.zeros(0), tick.end_s)


def tick_response(tick_s: int, *, delay_s: float, lags_s: tuple[float, ...], lead_s: float) -> FloatArray:
    """The mean output in each tick after a set-point of one that lasts a tick. It is exact, and adds up to one.

        G(s) = (1 + lead * s) / Π (1 + lag * s) * exp(−delay * s)

    That is (1) of Cominesi et al., for up to two lags.
    """
    lags = np.sort(lags_s) * (1 + _APART * (len(set(lags_s)) < len(lags_s)) * np.arange(len(lags_s)))
    ticks = int((delay_s + _SETTLED_LAGS * lags.max(initial=0)) // tick_s) + 2
    since_s = np.maximum(tick_s * np.arange(-1, ticks + 1) - float(delay_s), 0)
    integral = since_s.copy()  # Of the response to a step.
    for own, lag_s in enumerate(lags):
        integral += (lag_s - lead_s) / np.prod(1 - np.delete(lags, own) / lag_s) * np.expm1(-since_s / lag_s)
    response = np.diff(integral, 2)
    return response / response.sum()
