"""M/G/1 times to any precision, for services whose transform is a sum of delayed rational terms."""

import math
from collections import Counter
from decimal import Decimal, getcontext

import numpy as np

getcontext().prec = 250  # enough to add any of the floats here exactly, and quicker than mpmath


def times(first, second):
    """Multiply transforms, each held as {(d, p): c} for the sum of c exp(-sd) / s**p."""
    product = Counter()
    for (d, p), c in first.items():
        for (e, q), b in second.items():
            product[d + e, p + q] += c * b
    return product


def atoms(values, weights):
    total = int(sum(weights))
    return {
        (Decimal(float(v)), 0): Decimal(int(w)) / total
        for v, w in zip(values, weights, strict=True)
    }


def histogram(edges, weights):
    transform, edges = Counter(), [Decimal(float(edge)) for edge in edges]
    for low, high, weight in zip(edges[:-1], edges[1:], weights, strict=True):
        height = Decimal(int(weight)) / int(sum(weights)) / (high - low)
        transform[low, 1] += height
        transform[high, 1] -= height
    return transform


def triangle(mode):
    rise, fall = 2 / Decimal(mode), 2 / (1 - Decimal(mode))
    return {(Decimal(0), 2): rise, (Decimal(mode), 2): -rise - fall, (Decimal(1), 2): fall}


def exact(rate, service, x, served):
    """Return the sf, the cdf and the density at the times x, from the series (1 - ρ) Σ r**n.

    With r = λ(1 - B) / s, every term is a delayed power of time. They alternate and grow like
    exp(λx), so this suits a few mean services at most.
    """
    rate, last = Decimal(rate), Decimal(max(x))
    moments = (c * (-d) ** (p + 1) / math.factorial(p + 1) for (d, p), c in service.items())
    spare = 1 + rate * sum(moments)
    r = Counter({(d, p + 1): -rate * c for (d, p), c in service.items()})
    r[0, 1] += rate
    term, series, n = service if served else {(0, 0): 1}, Counter(), 0
    while n < 6 or (rate * last) ** n / math.factorial(n) > 1e-22 * min(float(rate * last), 1) ** 5:
        term = {(d, p): c for (d, p), c in term.items() if d <= last}
        series.update(term)
        term, n = times(term, r), n + 1
    series = [(d, p, spare * c / math.factorial(p)) for (d, p), c in series.items()]
    results = []
    for t in map(Decimal, x):
        cdf = sum(c * (t - d) ** p if p else c for d, p, c in series if d <= t)
        pdf = sum(c * p * (t - d) ** (p - 1) if p > 1 else c * p for d, p, c in series if d <= t)
        results.append([1 - cdf, cdf, pdf])
    return np.array(results, dtype=float).T
