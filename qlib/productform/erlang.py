"""An Erlang server and an exponential one, perturbed into product form (Sections 2 and 4)."""

import math
from decimal import Decimal, localcontext
from typing import Any

from numpy.typing import ArrayLike

from qlib import validation
from qlib.errors import UnstableError
from qlib.frozen import Frozen
from qlib.laws.matrix_exponential import MatrixExponential
from qlib.productform.simulator.erlang import simulate_erlang
from qlib.simulation import Samples
from qlib.validation import Seed

MAX_PHASES = 1000
# In heavy load, 1 - kappa and the second node's spare rate are differences of near equals.
_DIGITS = 80
# Inputs such as 0.8 are rounded, so a load that is meant to be 1 can fall just short of it.
_FULL_LOAD = 1 - 1e-15


class _ErlangPair(Frozen):
    """What the two models share, once kappa and the input of node 1 are known."""

    phase_rate: float
    second_rate: float
    phases: int

    def _settle(self, kappa: Decimal, arrival_rate: Decimal, external_rate: float) -> None:
        mu, gamma = Decimal(self.phase_rate), Decimal(self.second_rate)
        rho = (Decimal(external_rate) + kappa * mu) / gamma
        if float(rho) >= _FULL_LOAD:
            raise UnstableError(
                f"the load of node 1 must be below 1; got {float(rho):.6g}, since second_rate is "
                f"{self.second_rate:.6g} and tasks reach it at the rate {float(rho * gamma):.6g}"
            )
        self.kappa, self.rho = float(kappa), float(rho)
        self.special_rates = tuple(float(arrival_rate / kappa**b) for b in range(1, self.phases))
        self._spare = float(mu * (1 - kappa)), float(gamma * (1 - rho))
        self._logs = float(kappa.ln()), float(rho.ln())
        self._special_share = float(1 - kappa ** (self.phases - 1))
        self._empty = float((1 - kappa) * (1 - rho))

    def probability(self, n: int, phase: int, m: int) -> float:
        r"""Return the probability of n tasks at node 0, in the given phase, and m at node 1.

        It is :math:`(1 - \kappa) \kappa^j (1 - \rho) \rho^m`, where :math:`j` is the number of
        phases of work at node 0 (Theorem 2.5). An empty node is always in phase 0.
        """
        n, m = validation.integer("n", n), validation.integer("m", m)
        phase = validation.integer("phase", phase, maximum=self.phases - 1)
        work = self.phases * float(n) - phase
        return (
            self._empty * math.exp(work * self._logs[0] + m * self._logs[1]) if work >= 0 else 0.0
        )

    def joint_lst(self, s1: ArrayLike, s2: ArrayLike) -> Any:
        r"""Return :math:`E \exp(-s_1 T_1 - s_2 T_2)`, over all tasks that enter node 0.

        The two sojourn times are independent, so this is a product. Arguments may be complex,
        and broadcast against each other.
        """
        first, second = (MatrixExponential.sum_of_exponentials([rate]) for rate in self._spare)
        s1, s2 = validation.transform_arguments(s1=s1, s2=s2)
        return first.lst(s1) * second.lst(s2)

    def summary(self) -> dict[str, object]:
        """Return the two loads, the share of special tasks and the mean time."""
        return {
            "load of node 0 (kappa)": self.kappa,
            "load of node 1 (rho)": self.rho,
            "share of special tasks": self._special_share,
            "mean time through both nodes": sum(1 / rate for rate in self._spare),
        }

    def _sojourn_time(self, node: object, extra_phases: int) -> MatrixExponential:
        stages = [[self.phase_rate] * extra_phases + [self._spare[0]], [self._spare[1]]]
        chosen = validation.choice("node", node, (None, 0, 1))
        return MatrixExponential.sum_of_exponentials(
            stages[0] + stages[1] if chosen is None else stages[chosen]
        )


class ErlangTandem(_ErlangPair):
    r"""An Erlang queue that feeds an exponential one, perturbed to have a product form.

    Both nodes serve in order of arrival. Two things are added to the plain tandem. While node 0
    is empty, *special* tasks arrive that skip :math:`b` phases, at the rate
    :math:`\lambda/\kappa^b` for :math:`b = 1, \dots, k - 1`. While it is past its first phase,
    extra tasks arrive at node 1, at the rate :math:`\kappa\mu`. Here :math:`\kappa` solves

    .. math:: \lambda (1 + \kappa + \dots + \kappa^{k-1}) = \mu \kappa^k,

    which for two phases is the paper's equation (9). The changes are not small, and this is not
    an approximation to the plain tandem.

    Parameters
    ----------
    arrival_rate : float
        The rate :math:`\lambda` of ordinary tasks.
    phase_rate : float
        The rate :math:`\mu` of each phase at node 0.
    second_rate : float
        The service rate :math:`\gamma` of node 1.
    phases : int
        The number :math:`k` of phases, at most 1000. The paper has 2.

    Attributes
    ----------
    kappa, rho : float
        The loads of the two nodes; :math:`\rho = \kappa\mu/\gamma`.
    special_rates : tuple of float
        The rates of special tasks that skip 1, 2, ... phases.

    Examples
    --------
    >>> tandem = ErlangTandem(arrival_rate=1, phase_rate=6, second_rate=8)
    >>> tandem.kappa, tandem.rho, tandem.special_rates
    (0.5, 0.375, (2.0,))
    >>> round(tandem.sojourn_time().mean(), 4)
    0.5333
    """

    def __init__(
        self, arrival_rate: float, phase_rate: float, second_rate: float, phases: int = 2
    ) -> None:
        self.arrival_rate = validation.positive("arrival_rate", arrival_rate)
        self.phase_rate = validation.positive("phase_rate", phase_rate)
        self.second_rate = validation.positive("second_rate", second_rate)
        self.phases = validation.integer("phases", phases, minimum=1, maximum=MAX_PHASES)
        if (load := self.phases * self.arrival_rate / self.phase_rate) >= _FULL_LOAD:
            raise UnstableError(
                f"the load of node 0, phases * arrival_rate / phase_rate, must be below 1; "
                f"got {load:.6g}"
            )
        with localcontext(prec=_DIGITS):
            arrivals = Decimal(self.arrival_rate)
            self._settle(_kappa(Decimal(self.phase_rate) / arrivals, self.phases), arrivals, 0)

    def response_time(self, node: int | None = None, tasks: str = "all") -> MatrixExponential:
        r"""Return the law of the time at one node, or by default at both.

        The two times are independent and exponential, with the rates :math:`\mu(1 - \kappa)` and
        :math:`\gamma - \kappa\mu` (Theorem 4.7, corrected).

        Parameters
        ----------
        node : {None, 0, 1}
        tasks : {"all", "ordinary"}
            Whom to tag among the tasks that enter node 0. An ordinary task spends
            :math:`k - 1` further phases there.
        """
        tasks = validation.choice("tasks", tasks, ("all", "ordinary"))
        return self._sojourn_time(node, self.phases - 1 if tasks == "ordinary" else 0)

    sojourn_time = response_time

    def simulate(self, count: int, seed: Seed = None) -> Samples:
        """Follow `count` tasks through both nodes.

        Returns
        -------
        Samples
            For each task: the times ``first`` and ``second`` at the nodes and their sum
            ``response``; whether it is ``ordinary``; and its middle state, the number
            ``left_behind`` at node 0 and the number ``found`` at node 1.
        """
        return simulate_erlang(self, 0.0, 1.0, count, seed)


class ErlangFeedback(_ErlangPair):
    r"""The perturbed two-phase tandem, with its output fed back (Section 4.4, corrected).

    Tasks arrive from outside at node 1. One that finishes there leaves, or else joins node 0 as
    an ordinary task. The special and extra tasks of `ErlangTandem` remain, tuned to the solution
    of :math:`\lambda = (1 - d)(\omega + \kappa\mu)`. So :math:`\kappa` is the positive root of

    .. math:: d\mu\kappa^2 - (1 - d)(\mu + \omega)\kappa - (1 - d)\omega = 0.

    Parameters
    ----------
    phase_rate : float
        The rate :math:`\mu` of each of the two phases at node 0.
    second_rate : float
        The service rate :math:`\gamma` of node 1.
    external_rate : float
        The rate :math:`\omega` of arrivals at node 1, which may be zero.
    exit_probability : float
        The probability :math:`d` of leaving after node 1. It must be below 1.

    Attributes
    ----------
    arrival_rate : float
        The rate :math:`\lambda` at which tasks are fed back.
    kappa, rho : float
        The loads of the two nodes; :math:`\rho = (\omega + \kappa\mu)/\gamma`.

    Examples
    --------
    >>> network = ErlangFeedback(6, 8, external_rate=2, exit_probability=0.8)
    >>> round(network.arrival_rate, 9), round(network.rho, 9)
    (1.0, 0.625)
    """

    def __init__(
        self, phase_rate: float, second_rate: float, external_rate: float, exit_probability: float
    ) -> None:
        self.phase_rate = validation.positive("phase_rate", phase_rate)
        self.second_rate = validation.positive("second_rate", second_rate)
        self.external_rate = validation.non_negative("external_rate", external_rate)
        self.exit_probability = validation.probability("exit_probability", exit_probability)
        self.phases = 2
        if self.exit_probability == 1:
            validation.refuse("exit_probability", exit_probability, "be below 1, to use node 0")
        with localcontext(prec=_DIGITS):
            mu, omega, d = map(
                Decimal, (self.phase_rate, self.external_rate, self.exit_probability)
            )
            fed_back = (1 - d) * (mu + omega)
            if (load := float(2 * fed_back / mu)) >= _FULL_LOAD:
                raise UnstableError(
                    "the load of node 0 when saturated, 2 (1 - exit_probability) (external_rate + "
                    f"phase_rate) / phase_rate, must be below 1; got {load:.6g}"
                )
            kappa = (fed_back + (fed_back**2 + 4 * d * mu * (1 - d) * omega).sqrt()) / (2 * d * mu)
            arrivals = mu * kappa**2 / (1 + kappa)
            self.arrival_rate = float(arrivals)
            self._settle(kappa, arrivals, self.external_rate)

    def response_time(self, node: int | None = None) -> MatrixExponential:
        r"""Return the law of the time at one node, or by default of one pass through 0 and 1.

        Over all tasks that enter node 0, the two times are independent and exponential, with the
        rates :math:`\mu(1 - \kappa)` and :math:`\gamma - \omega - \kappa\mu`. A task's successive
        passes are not independent.
        """
        return self._sojourn_time(node, 0)

    sojourn_time = response_time

    def simulate(self, count: int, seed: Seed = None) -> Samples:
        """Follow `count` passes through both nodes.

        Returns
        -------
        Samples
            The arrays of `ErlangTandem.simulate`, and ``until_exit``: the time from the start of
            each pass until its task leaves the network.
        """
        return simulate_erlang(self, self.external_rate, self.exit_probability, count, seed)


def _kappa(ratio: Decimal, phases: int) -> Decimal:
    """Solve z + z^2 + ... + z^phases = ratio for z = 1/kappa, by Newton's method from above."""
    z = ratio ** (Decimal(1) / phases)
    while True:
        value = slope = Decimal(0)
        for _ in range(phases):
            value, slope = (value + 1) * z, slope * z + value + 1
        step = (value - ratio) / slope
        z -= step
        if step <= z.scaleb(10 - _DIGITS):
            return 1 / z
