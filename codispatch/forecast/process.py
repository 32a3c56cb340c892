"""An ARMA process: its estimation from a series, and the filters between the series and its shocks (innovations).

References
----------
Stai et al. (2020), section 6.2, with three recent lags and three around one day.
The estimator is that of Hannan and Rissanen, from statsmodels.
"""

import warnings
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from codispatch.model.arrays import FloatArray

_AR_ORDER, _MA_ORDER = 3, 1
_OUTLIER = 5  # standard deviations
_LARGEST_ROOT = 0.999
_DIGITS = 6  # The estimator's last bits depend on the number of BLAS threads, and results must not.


@dataclass(frozen=True, eq=False)
class ArmaProcess:
    """The process sum_k ar[k] x[t - k] = sum_k ma[k] e[t - k], with ar[0] = ma[0] = 1 and uncorrelated shocks e."""

    ar: FloatArray
    ma: FloatArray

    @classmethod
    def fit(cls, values: FloatArray, *, per_day: int) -> "ArmaProcess":
        """Estimate a stationary and invertible process from zero-mean values, with NaN in gaps."""
        from statsmodels.tools.sm_exceptions import ModelWarning
        from statsmodels.tsa.arima.estimators.hannan_rissanen import hannan_rissanen

        known = values[~np.isnan(values)]  # The estimator takes no gaps. Closing one spoils a day of pairs at most.
        lags = sorted({*range(1, _AR_ORDER + 1), per_day - 1, per_day, per_day + 1} - {0})
        long_order = max(lags[-1] + 1, 24)
        if len(known) < 3 * long_order or not known.any():
            return cls(_damped(np.ones(1)), _damped(np.ones(1)))
        bound = _OUTLIER * np.sqrt(np.mean(known**2))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ModelWarning)  # Collinear lags get the least coefficients that fit.
            estimate, _ = hannan_rissanen(
                np.clip(known, -bound, bound),
                lags,
                _MA_ORDER,
                demean=False,
                initial_ar_order=long_order,
                unbiased=False,
            )
        return cls(_damped(estimate.ar_poly.coef), _damped(estimate.ma_poly.coef))

    def complete(self, values: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the values with each NaN predicted from all before it, and the shocks, which are NaN there."""
        from scipy.signal import lfilter

        missing = np.isnan(values)
        values = values.copy()
        shocks = np.full(len(values), np.nan)
        state = np.zeros(max(len(self.ar), len(self.ma)) - 1)
        for start, end in pairwise([0, *(np.flatnonzero(np.diff(missing)) + 1), len(values)]):
            if missing[start]:  # The inverse of a filter has the same state, negated.
                values[start:end], state = lfilter(self.ma, self.ar, np.zeros(end - start), zi=-state)
                state = -state
            else:
                shocks[start:end], state = lfilter(self.ar, self.ma, values[start:end], zi=state)
        return values, shocks

    def response(self, shocks: FloatArray) -> FloatArray:
        """Return the error that shocks, shape (..., T), cause in a prediction made before the first of them."""
        from scipy.signal import lfilter

        return lfilter(self.ma, self.ar, shocks)


def _damped(polynomial: FloatArray) -> FloatArray:
    """Shrink all roots alike until the largest lies inside the unit circle."""
    polynomial = np.round(np.append(polynomial, 0), _DIGITS)  # With two terms or more, lfilter keeps off BLAS.
    largest = round(float(np.abs(np.roots(polynomial)).max()), _DIGITS)
    return polynomial * (_LARGEST_ROOT / max(largest, _LARGEST_ROOT)) ** np.arange(len(polynomial))
