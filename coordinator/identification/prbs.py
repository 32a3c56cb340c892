"""A pseudo-random binary signal (PRBS) with random durations: Sossan et al. (2016), section IV-C."""

import numpy as np

from codispatch.model.arrays import FloatArray

SWING_S = 600
"""The energy stays within so many seconds of the power on either side of its start."""


def prbs(ticks: int, tick_s: int, rng: np.random.Generator) -> FloatArray:
    """Return +1 or −1 for each of an even number of ticks. They add up to 0.

    Durations are log-uniform from a tick to the whole swing, so that each decade of time constants gets its share. The
    bound on the energy, which the paper lacks, cuts some of them short.
    """
    bound = SWING_S // tick_s
    signal = np.empty(ticks)
    net_ticks = 0
    done = 0
    sign = int(rng.choice([-1, 1]))
    while done < ticks:
        drawn_ticks = int((2 * bound + 1) ** rng.random())
        returnable_ticks = (ticks - done - sign * net_ticks) // 2  # Any more would leave no way back to 0.
        length = min(drawn_ticks, bound - sign * net_ticks, returnable_ticks)
        signal[done : done + length] = sign
        done = done + length
        net_ticks = net_ticks + sign * length
        sign = -sign
    return signal
