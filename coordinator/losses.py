"""A converter's losses, for compiled loops. `Flexibility` has the same for arrays, with a resistance too."""

from codispatch.model.compilation import compiled


@compiled(error_model="numpy", inline="always")
def stored_kw(power_kw: float, efficiency: float) -> float:
    """Return the rate at which a terminal power changes the stored energy."""
    return power_kw * efficiency if power_kw > 0 else power_kw / efficiency


@compiled(error_model="numpy", inline="always")
def terminal_kw(gain_kw: float, efficiency: float) -> float:
    """Return the terminal power that changes the stored energy at a given rate. It is the inverse of `stored_kw`."""
    return gain_kw / efficiency if gain_kw > 0 else gain_kw * efficiency
