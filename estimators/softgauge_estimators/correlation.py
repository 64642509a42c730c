"""What a series of errors is worth when its neighbours resemble each other."""

import numpy as np
from numpy.typing import NDArray


def correlation_length(errors: NDArray[np.float64]) -> float:
    """How many values are worth one independent value. An offset counts as correlation."""
    count = len(errors)
    if not errors.any():
        return 1.0
    covariance = np.fft.irfft(np.abs(np.fft.rfft(errors, 2 * count)) ** 2)[:count]
    lasting = np.argmax(np.append(covariance, 0.0) <= 0)
    return float(2 * covariance[:lasting].sum() / covariance[0] - 1)
