"""The moments of the waiting and response times of an M/G/1 queue."""

import math

import numpy as np
from scipy.special import comb

from qlib.validation import Floats


def waiting_moments(arrival_rate: float, service_moments: Floats) -> Floats:
    """Return moments 0 to n of the wait, from moments 0 to n + 1 of the service, by Takács."""
    gain = arrival_rate / (1 - arrival_rate * service_moments[1])
    moments = np.ones(len(service_moments) - 1)
    with np.errstate(over="ignore", invalid="ignore"):
        for n in range(1, len(moments)):
            k = np.arange(1, n + 1)
            moments[n] = gain * (comb(n, k) * service_moments[k + 1] / (k + 1)) @ moments[n - k]
    return np.where(np.isnan(moments), np.inf, moments)


def station_moment(arrival_rate: float, service_moments: Floats, served: bool) -> float:
    """Return the highest such moment of the wait, or if `served` of the wait plus the service."""
    wait, n = waiting_moments(arrival_rate, service_moments), len(service_moments) - 2
    if not served or wait[n] == math.inf:
        return float(wait[n])
    with np.errstate(over="ignore"):
        return float(comb(n, np.arange(n + 1)) * wait @ service_moments[n::-1])
