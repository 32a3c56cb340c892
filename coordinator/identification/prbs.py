"""A pseudo-random binary signal with random durations: Sossan et al. (2016), section IV-C."""

import numpy as np

from codispatch.model.arrays import FloatArray

SWING_S = 600
"""The energy stays within so many seconds of the power on either side of its start."""


def prbs(ticks: int, tick_s: int, rng: np.random.Generator) -> FloatArray:
    """+1 or −1 for each of an even number of ticks. They add up to 0.

    Durations are log-uniform from a tick to the whole swing, so that each decade of time constants gets its share.
    The bound on the energy, which the paper lacks, cuts some of them short.
    """
    bound, levels, level = SWING_S // tick_s, np.empty(ticks), 0
    done, sign = 0, int(rng.choice([-1, 1]))
    while done < ticks:
        drawn = int((2 * bound + 1) ** rng.random())
        length = min(drawn, bound - sign * level, (ticks - done - sign * level) // 2)  # The last leaves a way back.
        levels[done : done + length] = sign
        done, level, sign = done + length, level + sign * length, -sign
    return levels
