"""The tagged customer's chain with many phases, run jump by jump and never written down.

While the customer waits, a switch changes only the phase, a service only the place, and the other
flows only the number behind. So the probabilities are an array over those three, and one jump of
the uniformised chain is a small matrix product along each axis.
"""

import numpy as np
from scipy import sparse

from qlib.laws.matrix_exponential import MatrixExponential
from qlib.modulated.doubling import Rules, Solution
from qlib.modulated.tagged import Builder, count_places, limit, outgrows_killing
from qlib.validation import Floats

MAX_ENTRIES = 10_000_000
MAX_OPERATIONS = 2 * 10**11


class Walk:
    """The chance of leaving at each jump, counting at most `cap` behind.

    Attributes
    ----------
    first_jumps : int
        The fewest jumps after which the chance of leaving says something of later ones.
    """

    def __init__(self, solution: Solution, cap: int, mean: float) -> None:
        rules = solution.rules
        last, countdown = count_places(solution)
        shape = phases, places, counts = len(rules.switching), last + countdown, cap + 1
        self._rate, self._front = rules.fastest, min(max(rules.servers), last)
        # A rare, slow phase shows late, and in a finite queue so may the bulk of the departures.
        time = max(min(3 * rules.relaxation_time, 200 * mean), 0 if countdown else 2 * mean)
        self.first_jumps = 32 + int(self._rate * time)
        self._cost = phases * places * counts * (sum(shape) + 100) + 10**6
        limit("stored rates", phases * (places + counts) ** 2, MAX_ENTRIES)
        limit("operations", 2 * self.first_jumps * self._cost, MAX_OPERATIONS)

        whole = Builder(solution, cap)
        self._state = np.zeros(shape)
        self._state[:, whole.place - 1, whole.behind] = whole.initial().T
        self._state /= self._state.sum()
        self._room = whole.room[self._front :]

        line = Builder(solution, 0)
        rates = line.transitions([], [flow for flow in rules.downward if flow.head]).tocoo()
        ahead = np.zeros((phases, places, places))
        ahead[rates.row % phases, rates.col // phases, rates.row // phases] = rates.data
        behind, killed = _rates_behind(rules, cap)
        exits = line.exits.T[:, :, None] + killed[:, None, :]
        moving = ahead.sum(axis=1)[:, :, None] + behind.sum(axis=2)[:, None, :]

        # In the places that can be in service the axes interact, and the rates are listed.
        front = Builder(solution, cap, front=True)
        rates = front.transitions(rules.upward, rules.downward).tocoo()
        cells = slice(None), front.place - 1, front.behind
        exits[cells], moving[cells] = front.exits.T, rates.sum(axis=1).reshape(-1, phases).T
        numbers = np.arange(phases * self._front * counts).reshape(phases, -1, counts)
        index = numbers[cells].T.ravel()
        self._serving = sparse.csr_array(
            (rates.data, (index[rates.col], index[rates.row])), shape=(numbers.size,) * 2
        )

        switching = rules.switching.sum(axis=1)[:, None, None]
        self._staying = np.maximum(self._rate - switching - moving - exits, 0)
        self._switching, self._exits = rules.switching.T.copy(), exits
        self._ahead, self._behind = ahead[:, :, self._front :].copy(), behind
        self._killed = killed
        self._leaving: list[float] = []
        self._going_on: list[float] = []
        self._laws: dict[int, MatrixExponential] = {}

    def law(self, jumps: int) -> MatrixExponential:
        """Return the law that is exact for so many jumps, and then keeps its rate of leaving."""
        if jumps not in self._laws:
            limit("operations", jumps * self._cost, MAX_OPERATIONS)
            while len(self._leaving) < jumps:
                self._jump()
            onward = sparse.diags_array(self._going_on[: jumps - 1], offsets=1)
            self._laws[jumps] = MatrixExponential(
                np.arange(jumps) == 0, onward, self._leaving[:jumps]
            )
        return self._laws[jumps]

    def _jump(self) -> None:
        state, front = self._state, self._front
        phases, _, counts = state.shape
        flow = self._ahead @ state[:, front:]
        flow += self._staying * state
        flow += (self._switching @ state.reshape(phases, -1)).reshape(state.shape)
        flow[:, :front] += (self._serving @ state[:, :front].ravel()).reshape(phases, -1, counts)
        flow[:, front:] += state[:, front:] @ self._behind
        rows = np.flatnonzero(self._room < counts - 1)  # there, the capacity cuts a batch short
        if rows.size:
            top, room = flow[:, front + rows[0] :], self._room[rows]
            excess = np.arange(counts) > room[:, None]
            top[:, rows - rows[0], room] += np.einsum("mpb,pb->mp", top, excess)
            top *= ~excess
        self._leaving.append(float(np.vdot(self._exits, state)))
        self._going_on.append(total := float(flow.sum()))
        flow /= total or 1
        if len(self._leaving) % 8 == 0:
            flow[flow < 1e-150] = 0  # subnormal products are very slow
        self._state = flow


def _rates_behind(rules: Rules, cap: int) -> tuple[Floats, Floats]:
    """Return, by phase, the rates between numbers behind a waiting customer, and of its death."""
    counts = np.arange(cap + 1)
    rise = counts - counts[:, None]
    rates = np.zeros((len(rules.switching), cap + 1, cap + 1))
    killed = np.zeros((len(rules.switching), cap + 1))
    exposed = (counts < cap) | (not outgrows_killing(rules, cap))
    for f in rules.upward:
        sizes = np.triu(f.batch ** np.maximum(rise - 1, 0), 1)
        rates[f.phase] += f.rate * sizes * (1 - f.batch * (counts < cap))
    for f in rules.downward:
        if not f.head:
            sizes = np.tril(f.batch ** np.maximum(-rise - 1, 0), -1)
            rates[f.phase] += f.rate * sizes * (1 - f.batch) * exposed[:, None]
            killed[f.phase] += f.rate * f.batch**counts * exposed
    return rates, killed
