"""Test whether residuals are white noise: Sossan et al. (2016), Fig. 5, and the Ljung-Box test."""

from dataclasses import dataclass

import numpy as np
from statsmodels.tsa.stattools import acf, q_stat

from codispatch.model.arrays import FloatArray

LEVEL = 0.01
_LAGS = 50


@dataclass(frozen=True, eq=False)
class Whiteness:
    """The residuals' autocorrelation, and the p-value of the Ljung-Box test."""

    autocorrelation: FloatArray  # from lag 1
    band: float  # holds 95 % of white noise's autocorrelations
    p_value: float

    @property
    def outside(self) -> int:
        """The number of lags whose autocorrelation lies outside the band."""
        return int(np.sum(np.abs(self.autocorrelation) > self.band))

    @property
    def white(self) -> bool:
        """Whether the Ljung-Box test accepts the residuals.

        The paper wants every lag inside the band, which white noise itself manages in 8 % of trials of 50 lags.
        """
        return self.p_value >= LEVEL


def whiteness(residual: FloatArray, *, negligible: float) -> Whiteness:
    """Test the residuals. Those with a `negligible` standard deviation are rounding errors, and pass."""
    lags = min(_LAGS, len(residual) // 5)
    band = float(1.96 / np.sqrt(len(residual)))
    if residual.std() <= negligible:
        return Whiteness(np.zeros(lags), band, 1.0)
    correlation = acf(residual, nlags=lags, fft=True)[1:]
    return Whiteness(correlation, band, float(q_stat(correlation, len(residual))[1][-1]))
