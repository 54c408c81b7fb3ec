r"""The response time of the synchronised gated queue: a wait W, and then an exponential service.

Time is in mean service times. Let H(y) be the share of customers who find a stage with more than
y still to run, and U the renewal measure of the gaps. An arrival y after the customer's own leaves
the gate shut if the stage is still running, so such arrivals have the measure A(dy) = H(y) U(dy).
Each of them is followed by one more gap of waiting. With G the law of a gap,

    P(W > x) = (A * (1 - G))(x),    and W has the law  delta - A + A * G.

H comes from the collocation. The convolutions are done on a lattice: exactly, if the gaps lie on
one, and otherwise on a fine mesh whose masses have the same local moments as the true measures.
"""

import math
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, signal

from qlib.errors import warn_accuracy
from qlib.gated.collocation import Collocation
from qlib.gated.profile import Profile
from qlib.laws.continuous import ContinuousLaw
from qlib.laws.general import quietly
from qlib.laws.grid import Grid, wave_ruler
from qlib.numerics.chebyshev import interpolation
from qlib.numerics.mesh import common_step, reciprocal, spread, stencils
from qlib.numerics.piecewise import sums_from
from qlib.numerics.quadrature import gauss_panels
from qlib.validation import Floats

_PDF, _CDF, _SF = range(3)
_CELLS = 2**13
_SHORT = 16  # over so few service times nothing is tiny, and convolutions may use the FFT
_LONG = 1024  # no stage lasts so long
_EXPONENTIAL_CUTS = np.append(np.arange(0.0, 40, 4), np.arange(40.0, 760, 8))
_TOLERANCE = 1e-6


class SynchronisedResponseTime(ContinuousLaw):
    """The response time, with about nine digits, in the far tail too.

    An `AccuracyWarning` comes where two meshes differ by more than 1e-6. That happens next to a
    sum of gaps that has a probability of its own, unless all the gaps are multiples of one step.
    """

    def __init__(self, grid: Grid, service_rate: float, stages: Collocation) -> None:
        self._grid, self._rate, self._stages = grid, service_rate, stages
        # This is exp(y) H(y). The j-th arrival of a stage adds P(Y > T_j + y) / E[K] to H(y).
        later = linalg.solve(np.eye(len(stages.chi)) - stages.shift, stages.shift @ stages.chi)
        self._running = later / (1 + later[0])
        self._meshes: dict[tuple[float, int], Floats] = {}
        self._lattices: dict[float, Floats | None] = {}

    def _pdf(self, x: Floats) -> Floats:
        return self._rate * self._evaluate(x, _PDF)

    def _cdf(self, x: Floats) -> Floats:
        return self._evaluate(x, _CDF)

    def _sf(self, x: Floats) -> Floats:
        return self._evaluate(x, _SF)

    def _scale(self) -> float:
        return 2 / self._rate

    def _moment(self, n: int) -> float:
        """E[W**k] is the integral of E[(y + gap)**k - y**k] against A."""
        gap = [self._grid.moment(k, self._grid.nodes.masses) for k in range(1, n + 1)]
        if gap[-1] == math.inf:
            return math.inf
        gaps, masses = self._gaps(0)
        orders = np.arange(n)
        with np.errstate(over="ignore"):
            # With k! taken out of each k-th moment, sums of independent times are convolutions.
            factorials = np.cumprod(np.arange(1.0, n + 1))
            shifts = self._stages.shifts(
                gaps, masses * gaps ** orders[:, None] / (factorials / (orders + 1))[:, None]
            )
            solve = partial(linalg.lu_solve, linalg.lu_factor(np.eye(shifts.shape[1]) - shifts[0]))
            sums = [solve(self._running)]
            for k in orders[1:]:
                sums.append(solve(sum(shifts[k - j] @ sums[j] for j in range(k))))
            scaled = gap / factorials * self._rate ** (orders + 1.0)
            wait = np.convolve(np.array(sums)[:, 0], scaled)[:n]
            return float((1 + wait.sum()) * factorials[-1] / np.float64(self._rate) ** n)

    def _lst(self, s: NDArray[Any]) -> NDArray[Any]:
        def transform(at: Any) -> Any:
            gaps, masses = self._gaps(at)
            shift = self._stages.shifts(gaps, (masses * np.exp(-at * gaps))[None])[0]
            shut = linalg.solve(np.eye(len(shift)) - shift, self._running)[0]
            far = self._grid.nodes.values[np.count_nonzero(self._grid.nodes.above > 1e-14)]
            values, masses = self._grid.rule(wave_ruler(complex(at * self._rate), far))
            return (1 + shut * (masses @ np.expm1(-at * self._rate * values))) / (1 + at)

        with quietly():
            return np.array([transform(at) for at in s / self._rate])

    def _gaps(self, s: Any) -> tuple[Floats, Floats]:
        """Return a rule for the gaps that a stage may outlast, which resolves exp(-(1 + s) gap)."""
        longest, wave = 750 / self._rate, wave_ruler(complex(s + 1) * self._rate, np.inf)
        values, masses = self._grid.rule(lambda x: 4 * wave(x))
        return self._rate * np.minimum(values, longest), masses * (values < longest)

    @cached_property
    def _gap(self) -> Profile:
        return Profile(self._grid)

    @cached_property
    def _step(self) -> float:
        """The step of the lattice on which the gaps lie, or 0 if there is none."""
        return self._rate * common_step(self._gap.places) if self._gap.is_discrete else 0.0

    @cached_property
    def _at_once(self) -> float:
        """The atom of U at zero."""
        return 1 / self._grid.levels(np.zeros(1))[1][0]

    @cached_property
    def _all_shut(self) -> Floats:
        """The masses of A, on a mesh that holds it all."""
        return self._spread_gap(_LONG / (16 * _CELLS), 16 * _CELLS)[2]

    def _evaluate(self, x: Floats, kind: int) -> Floats:
        with np.errstate(over="ignore"):
            t = np.clip(self._rate * x, 1e-200, 1e300)
        spans = np.where(t > 1, 2 ** np.ceil(np.log2(t)), 4 ** np.ceil(np.log2(t) / 2))
        values, errors = np.zeros((2, len(t)))
        if (far := t > 2.0**50).any():  # all but the last gap of such a wait is lost in rounding
            with quietly():
                tail = self._all_shut.sum() * self._grid.levels(x[far])[1]
                density = 0 if self._gap.is_discrete else self._grid.law.pdf(x[far]) / self._rate
            values[far] = (self._all_shut.sum() * density, 1 - tail, tail)[kind]
        for span in np.unique(spans[~far]):
            chosen = np.flatnonzero(spans == span)
            if (masses := self._lattice(max(span, 4))) is not None:
                values[chosen] = [self._from_lattice(masses, time, kind) for time in t[chosen]]
                continue
            for cells in _CELLS, _CELLS * (16 if span <= _SHORT else 4):
                values[chosen], errors[chosen] = self._from_mesh(span, cells, t[chosen], kind)
                if not len(chosen := chosen[errors[chosen] > 1e-8 * values[chosen]]):
                    break
        if (doubtful := errors > _TOLERANCE * values + 1e-280).any():
            worst = np.argmax(doubtful * errors / np.maximum(values, 1e-300))
            warn_accuracy(
                f"at t = {x[worst]:g} the value {values[worst]:.3g} may be off by "
                f"{errors[worst]:.0e}: sums of gaps crowd too sharply there. Gaps that are all "
                "multiples of one step are summed exactly"
            )
        return values * (x > 0) if kind == _CDF else values

    def _still_running(self, y: Floats) -> Floats:
        """Return H(y)."""
        edges = self._stages.edges
        heights = np.full(len(y), self._running[-1])
        for part in np.array_split(np.flatnonzero(y < edges[-1]), 1 + len(y) // 100_000):
            heights[part] = interpolation(edges, y[part]) @ self._running
        return heights * np.exp(-y)

    def _lattice(self, span: float) -> Floats | None:
        """Return the masses of W on the gaps' own lattice, and its tail; None if too many."""
        if span not in self._lattices:
            self._lattices[span] = None
            places = self._rate * self._gap.places
            count = span / self._step + 2 if self._step else math.inf
            if count < 2**22 and (span < places[-1] or not self._grid.tail):
                reached = places <= span
                indices = np.rint(places[reached] / self._step).astype(int)
                rest = self._grid.levels(np.append(0, self._gap.places[reached])[-1:])[1][0]
                gap = np.bincount(indices, self._gap.masses[reached], int(count) if rest else 1)
                if count * len(gap) < 2e9:
                    longer = sums_from(gap.astype(float), rest)[1:]
                    shut = signal.lfilter([1], longer, np.ones(int(count)))
                    shut *= self._still_running(self._step * np.arange(len(shut), dtype=float))
                    masses, tail = (np.convolve(shut, b)[: len(shut)] for b in (gap, longer))
                    masses += np.eye(1, len(shut))[0] - shut
                    self._lattices[span] = np.array([masses, tail])
        return self._lattices[span]

    def _from_lattice(self, wait: Floats, t: float, kind: int) -> float:
        last = int(t / self._step * (1 + 1e-15))
        served = np.maximum(t - self._step * np.arange(last + 1), 0)
        kernel = -np.expm1(-served) if kind == _CDF else np.exp(-served)
        return wait[0, : last + 1] @ kernel + (kind == _SF) * wait[1, last]

    def _from_mesh(self, span: float, cells: int, t: Floats, kind: int) -> tuple[Floats, Floats]:
        """Interpolate between the points of a mesh, and compare it with one half as fine."""
        fine, coarse = (self._mesh(span, count) for count in (cells, cells // 2))
        points, weights = stencils(t * (cells / span))
        values = (fine[kind, points] * weights).sum(axis=1)
        near = points[:, :1] // 2 + np.arange(4)
        errors = abs(fine[kind, 2 * near] - coarse[kind, near]).max(axis=1)
        errors += abs(fine[_PDF, points[:, 2]]) * self._ripple(t, span / cells, kind)
        if span < _LONG**3:
            values += self._at_once * np.array([self._first_gap(time, kind, span) for time in t])
        return values, errors

    def _ripple(self, t: Floats, cell: float, kind: int) -> Floats:
        """Return the relative size of what nearly regular gaps leave, too fine for any mesh."""
        masses = self._grid.nodes.masses
        mean = self._grid.moment(1, masses)
        period, left = self._step, np.ones(len(t))
        if mean < math.inf and self._rate * mean < 8 * cell and not period:
            period, spread_out = self._rate * mean, self._grid.moment(2, masses, mean) / mean**2
            left = np.exp(-2 * np.pi**2 * spread_out * t / period)
        size = min(period, 1) if kind == _PDF else min(period, 1) * period / 8
        return size * left / (np.maximum(t, 1) if period < 1 else 1)

    def _first_gap(self, t: float, kind: int, span: float) -> float:
        """The part that a wait of one gap brings, which has the sharpest kinks."""
        cuts = np.append(_EXPONENTIAL_CUTS, np.maximum(t - self._stages.edges, 0))
        distances, masses = self._gap.rule(t / self._rate, cuts / self._rate)
        served = self._rate * distances
        opens = np.full(len(served), self._running[0])
        if kind == _PDF and span <= _LONG:  # in the tails, the next term smooths this one
            opens -= self._still_running(np.maximum(t - served, 0))
        kernel = -np.expm1(-served) if kind == _CDF else np.exp(-served)
        later = self._gap.sf(np.array([t / self._rate]))[0] if kind == _SF else 0
        return masses @ (opens * kernel) + self._running[0] * later

    def _spread_gap(self, step: float, size: int) -> tuple[Floats, Floats, Floats]:
        """Return the masses of a gap on a mesh, its tail, and the masses of A."""
        cell = step / self._rate
        distances, masses = self._gap.rule(size * cell, cell * np.arange(size, dtype=float))
        x, rest = size - distances / cell, self._gap.sf(np.array([size * cell]))[0]
        gap = spread(x, masses, size + 4)
        if step * size > 2 * _LONG:
            whole = self._all_shut
            shut = spread(np.linspace(0, _LONG / step, len(whole), endpoint=False), whole, size)
        else:
            # Next to zero a wide stencil is lopsided, and would make the renewals unstable.
            early = x < 2
            stable = spread(x[~early], masses[~early], size + 4)
            stable += spread(x[early], masses[early], size + 4, width=4)
            longer = sums_from(stable, rest)[1 : size + 1]
            if longer.sum() > 30 * longer[0]:
                shut = reciprocal(np.append(longer[0], -stable[1:size]))
            else:  # with gaps of few cells, that series nearly vanishes at 1
                shut = np.cumsum(reciprocal(longer))
            shut *= self._still_running(step * np.arange(size, dtype=float))
        return gap[:size], sums_from(gap, rest)[1 : size + 1], shut

    def _mesh(self, span: float, cells: int) -> Floats:
        """Return the pdf, cdf and sf at the points of a mesh, without `_first_gap`."""
        if (span, cells) not in self._meshes:
            step, size = span / cells, cells + 24
            gap, longer, shut = self._spread_gap(step, size)

            def convolve(a: Floats, b: Floats) -> Floats:
                return (signal.fftconvolve if span <= _SHORT else np.convolve)(a, b)[:size]

            masses = np.eye(1, size)[0] - shut
            shut[0] -= self._at_once * self._running[0] * (span < _LONG**3)
            masses += convolve(shut, gap)
            # The kernels start two cells late, so that all their stencils are centred.
            cuts = np.union1d(np.arange(size - 5.0), np.minimum(_EXPONENTIAL_CUTS / step, 1))
            x, weights = gauss_panels(cuts, 12 if step > 0.1 else 5)
            kernels = np.exp(-step * x), -np.expm1(-step * x), x < 1
            decay, rise, box = (spread(x + 2, weights * kernel, size) for kernel in kernels)
            tail = convolve(masses, decay) + np.convolve(convolve(shut, longer), box[:6])[:size]
            cdf = convolve(masses, rise)
            masses += (
                self._at_once
                * float(span <= _LONG)
                * gap
                * self._still_running(step * np.arange(size, dtype=float))
            )
            self._meshes[span, cells] = np.array([convolve(masses, decay), cdf, tail])[:, 2:]
        return self._meshes[span, cells]
