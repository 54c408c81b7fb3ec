r"""The tiny probabilities of small stages in the synchronised gated queue.

Time is in mean service times. With F the cdf of a stage's length and T_j the sum of j gaps,

    P(K <= j) = E F(T_j),    and    F(y) = E (1 - exp(-y))^K.

Both are averages of positive terms. F is held on panels so narrow that it changes by a modest
factor across each, which keeps its relative accuracy down to underflow. The panels are equal, so
adding a gap is a convolution of blocks. Small stages mostly follow larger ones, so the two
equations are used in turn, and each round carries the accuracy further to the left.
"""

import math

import numpy as np
from numpy.polynomial import chebyshev, legendre

from qlib.errors import warn_accuracy
from qlib.laws.grid import Grid
from qlib.numerics.quadrature import gauss_panels
from qlib.validation import Floats

_FLOOR = 1e-300
_MAX_ROUNDS = 30


def sharpen(masses: Floats, small: int, grid: Grid, service_rate: float) -> Floats:
    """Return P(K = 1), P(K = 2), ... with the first `small` of `masses` found afresh."""
    masses = masses.copy()
    felt = masses[: np.count_nonzero(np.cumsum(masses[::-1]) > 1e-18)]
    extent = _extent(felt, small, grid, service_rate)
    # Wide panels of a high degree are the quicker, but short, regular gaps make them unstable.
    gap = _AddGap(grid, service_rate, *extent, rise=6, modes=18)
    if small * gap.false_growth() > 2:
        gap = _AddGap(grid, service_rate, *extent, rise=1, modes=9)
    stride, power = 2 ** round(math.log2(4 * small) / 2), gap.kernel
    rows = [gap.basis(np.zeros(1)).reshape(-1, 1, 1)]
    for _ in range(stride - 1):
        rows.append(gap.trimmed(gap.convolve(gap.kernel.transpose(2, 1, 0), rows[-1])))
    for _ in range(stride.bit_length() - 1):
        power = gap.trimmed(gap.convolve(power, power))
    points, weights = gauss_panels([0, 1], gap.modes)
    # Panels are held in reverse order, in which the kernel acts by convolution.
    times = gap.width * (np.arange(gap.panels)[::-1] + points[:, None])
    known = _length_cdf(felt * (np.arange(len(felt)) >= small), times.ravel())
    for _ in range(_MAX_ROUNDS):
        values = (known + _length_cdf(felt[:small], times.ravel())).reshape(times.shape)
        cdf = (gap.basis(points).T * weights @ values)[..., None]
        column = gap.convolve(gap.kernel, cdf) + gap.escape * values[-1, 0] - cdf
        found: list[float] = []
        while len(found) < small:
            found += [np.vdot(row, column[:, : -row.shape[1] - 1 : -1]) for row in rows]
            column = gap.convolve(power, column)
        new = np.where(np.array(found[:small]) > 1e-292, found[:small], 0)
        settled = (abs(new - felt[:small]) <= 1e-9 * new + 1e-290).all()
        felt[:small] = new
        if settled:
            return masses
    warn_accuracy("the probabilities of very small stages did not settle")
    return masses


def _length_cdf(masses: Floats, y: Floats) -> Floats:
    """Sum the generating function in short and long strides, as a matrix product."""
    skipped = int(np.argmax(masses > 0))
    masses, stride = masses[skipped:], math.isqrt(len(masses) - skipped) + 1
    table = np.pad(masses, (0, -len(masses) % stride)).reshape(-1, stride).T
    logs = np.log1p(-np.exp(-y))[:, None]
    values = np.zeros(len(y))
    live = np.flatnonzero((skipped + 1) * logs[:, 0] > -700)
    for part in np.array_split(live, 1 + len(live) // 2000):
        short, long = np.arange(1, stride + 1), skipped + stride * np.arange(table.shape[1])
        values[part] = (np.exp(logs[part] * short) @ table * np.exp(logs[part] * long)).sum(axis=1)
    return values


def _extent(masses: Floats, small: int, grid: Grid, rate: float) -> tuple[float, float, float]:
    """Return the steepest slope of log F, the end of the panels, and a negligible probability."""
    typical = math.log(masses @ np.arange(1, len(masses) + 1))
    y = np.geomspace(1e-3, typical + 30, 600)
    cdf, above = _length_cdf(masses, y), grid.levels(y / rate)[1]
    # No size is much less likely than a stage that ends within one gap.
    least = max((cdf * above).max(), _FLOOR)
    logs = np.log(np.maximum(cdf, _FLOOR))
    slope = (np.diff(logs) / np.diff(y))[cdf[1:] > least].max(initial=0)
    # The missing left tail makes this F steeper than the true one, which the load also bounds.
    slope = min(slope, 10 * math.exp(typical) / typical)
    # The panels end where neither one long gap nor several often lead, or F has reached 1.
    beyond = np.arange(2.0, 29)
    one, several = (grid.levels(x / rate)[1] for x in (typical + np.append(0, beyond), beyond / 4))
    matters = np.maximum(one[1:] / max(one[0], _FLOOR), small * several) * np.exp(-beyond) > 1e-13
    return max(slope, 12), typical + 2 + matters.sum(), max(1e-25 * least, _FLOOR)


class _AddGap:
    """The map from f(t) to E f(t + gap), on panels over which log F may `rise` by so much.

    Attributes
    ----------
    kernel : array
        The blocks that act on a panel's Legendre coefficients. The middle axis counts panels ahead.
    escape : array
        For each panel, the coefficients of the probability that a gap leads beyond the last.
    """

    def __init__(
        self, grid: Grid, rate: float, slope: float, end: float, floor: float, rise: int, modes: int
    ) -> None:
        self.width, self.rise, self.modes, self.floor = rise / slope, rise, modes, floor
        self.panels = panels = math.ceil(end / self.width)
        unit = self.width / rate
        far = min(
            panels * unit, grid.nodes.values[grid.nodes.above > floor].max(initial=0) or np.inf
        )
        values, self._masses = grid.rule(lambda x: np.minimum(x, far) * (rise / unit / 8))
        self._gaps = np.minimum(values, 2 * panels * unit) / unit
        ahead, part = np.divmod(np.minimum(self._gaps, panels), 1)
        # A shifted panel overlaps two others. Its projection on each is a polynomial in `part`.
        degree, (points, weights) = 2 * modes - 1, gauss_panels([0, 1], modes)
        nodes = chebyshev.chebpts1(degree + 1)
        shifts, blocks = (1 + nodes[:, None]) / 2, np.zeros((panels + 2, modes, modes))
        for step, share, u in (0, 1 - part, (1 - shifts) * points), (1, part, 1 - shifts * points):
            overlaps = np.einsum(
                "q,nqi,nqj->nij", weights, self.basis(u), self.basis(u + shifts - step)
            )
            terms = chebyshev.chebfit(nodes, overlaps.reshape(degree + 1, -1), degree)
            powers = chebyshev.chebvander(2 * part - 1, degree).T * (self._masses * share)
            sums = np.array(
                [np.bincount(ahead.astype(int) + step, row, panels + 2) for row in powers]
            )
            blocks += (sums.T @ terms).reshape(blocks.shape)
        self.escape = np.cumsum(blocks[:0:-1, :, 0], axis=0)[:0:-1].T[..., None]
        self.kernel = self.trimmed(blocks[:panels].transpose(1, 0, 2))

    def basis(self, u: Floats) -> Floats:
        """Return Legendre's polynomials at u, scaled to be orthonormal on the unit interval."""
        return np.asarray(legendre.legvander(2 * u - 1, self.modes - 1), float) * np.sqrt(
            2 * np.arange(self.modes) + 1
        )

    def false_growth(self) -> float:
        """Return the most that one step can add to the logarithm of a relative error."""
        ahead, near, worst = np.arange(min(self.kernel.shape[1], 42)), self._gaps < 42, 0.0
        for rise in range(2, self.rise + 1):
            waves = np.exp(np.outer(rise + 1j * np.linspace(0, np.pi, 12), ahead))
            radius = abs(np.linalg.eigvals(np.einsum("wb,ibj->wij", waves, self.kernel[:, ahead])))
            true = self._masses[near] @ np.exp(rise * self._gaps[near])
            worst = max(worst, math.log(max(radius.max(), 1) / max(float(true), 1)))
        return worst

    def convolve(self, kernel: Floats, other: Floats) -> Floats:
        """Multiply two power series of matrices, whose middle axes hold the terms."""
        _, terms, columns = other.shape
        length = min(self.panels, kernel.shape[1] + terms - 1)
        flat, total = other.reshape(self.modes, -1), np.zeros((self.modes, length * columns))
        for k in np.flatnonzero(kernel.any(axis=(0, 2))):
            span = min(terms, length - k) * columns
            total[:, k * columns : k * columns + span] += kernel[:, k] @ flat[:, :span]
        return np.where(abs(total) > self.floor, total, 0).reshape(self.modes, length, columns)

    def trimmed(self, series: Floats) -> Floats:
        """Drop the first and last terms of a law of gaps, where no rise of F makes them matter."""
        sizes = abs(series).max(axis=(0, 2))
        least = np.maximum(1e-22 * np.exp(-self.rise * np.arange(len(sizes))), self.floor)
        series[:, : np.argmax(sizes > 1e-22)] = 0
        return series[:, : np.flatnonzero(sizes > least).max(initial=0) + 1]
