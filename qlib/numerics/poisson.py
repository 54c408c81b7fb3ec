"""Poisson probabilities that stay accurate for counts in the millions, where scipy's do not."""

import numpy as np
from scipy.special import gammaln, pdtr, pdtrc, roots_laguerre

from qlib.validation import Floats

_POINTS, _WEIGHTS = roots_laguerre(16)


def log_poisson_pmf(k: Floats, mean: Floats) -> Floats:
    """Return log P(N = k). The plain formula loses as many digits as k has."""
    with np.errstate(all="ignore"):
        stirling = np.where(
            k < 40,
            gammaln(k + 1) - k * np.log(k) + k,
            np.log(2 * np.pi * k) / 2 + (1 / 12 - (1 / 360 - 1 / (1260 * k**2)) / k**2) / k,
        )
        excess = (mean - k) / k
        logarithm = np.where(excess > -0.5, np.log1p(excess), np.log(mean / k))
        return np.where(k == 0, -mean, k * (logarithm - excess) - stirling)


def poisson_pmf(k: Floats, mean: Floats) -> Floats:
    """Return P(N = k)."""
    return np.exp(log_poisson_pmf(k, mean))


def poisson_sf(k: Floats, mean: Floats) -> Floats:
    """Return P(N > k), which is the integral of P(N = k) over all smaller means."""
    k, mean = np.broadcast_arrays(k, mean)
    # scipy cuts a series short here: at a mean of 1e8, five deviations out, it is 35% low.
    far = (k > 1e5) & (k - mean > 4 * np.sqrt(k)) & (mean > k / 2)
    values = np.empty(k.shape)
    values[~far] = pdtrc(k[~far], mean[~far])
    k, mean = k[far], mean[far]
    steps = _POINTS[:, None] / (k - mean)
    integral = _WEIGHTS @ np.exp(k * (np.log1p(-steps) + steps)) * mean / (k - mean)
    values[far] = poisson_pmf(k, mean) * integral
    return values


def poisson_cdf(k: Floats, mean: Floats) -> Floats:
    """Return P(N <= k)."""
    above = poisson_sf(k, mean)
    return np.where(above < 0.5, 1 - above, pdtr(k, mean))
