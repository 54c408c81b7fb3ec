"""The checked parameters of a modulated queue, and the jumps that they allow."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components

from qlib import validation
from qlib.errors import ModelError
from qlib.frozen import Frozen
from qlib.modulated.stream import MAX_PHASES, Stream, is_list, is_symbolic, non_negative_term

KILLING_MODES = ("tail-vulnerable", "tail-safe", "head-per")
MAX_STREAMS = 100
MAX_SERVERS = 10_000
MAX_CAPACITY = 10**9


class Flow(NamedTuple):
    """One stream in one phase where its rate is positive.

    A downward batch stops at the level `floor`. A flow that acts at the `head` of the queue, as
    service does, has its rate once for each busy server, of which there can be ``floor + 1``.
    """

    phase: int
    rate: Any
    batch: Any
    floor: int = 0
    head: bool = False
    kills: bool = False

    def downward_rate(self, level: int) -> Any:
        """Return the rate at which batches leave a level."""
        return self.rate * (min(level, self.floor + 1) if self.head else int(level > self.floor))


class Description(Frozen):
    """What `ModulatedQueue` and `BalanceEquations` are both built from."""

    def __init__(
        self,
        generator: Any,
        arrivals: Sequence[Stream],
        services: Sequence[Stream],
        negatives: Sequence[Stream] = (),
        servers: int | Sequence[int] = 1,
        capacity: int | None = None,
        killing: str = "tail-vulnerable",
    ) -> None:
        self.generator = _generator(generator)
        phases = len(self.generator)
        self.arrivals = _streams("arrivals", arrivals, phases)
        self.services = _streams("services", services, phases)
        self.negatives = _streams("negatives", negatives, phases)
        self.servers = _servers(servers, phases)
        self.capacity = validation.capacity("capacity", capacity, 1, MAX_CAPACITY)
        self.killing = validation.choice("killing", killing, KILLING_MODES)
        if not self._flows(lambda value: value)[0]:
            validation.refuse("arrivals", arrivals, "have a positive rate in some phase")
        self._prepare()

    def _prepare(self) -> None:
        """Finish a subclass's construction, once the parameters are checked."""

    def _flows(self, convert: Callable[[Any], Any]) -> tuple[list[Flow], list[Flow]]:
        """Return the upward and the downward flows, with `convert` applied to each parameter."""

        def active(streams: tuple[Stream, ...]) -> list[tuple[int, Any, Any]]:
            return [
                (phase, convert(rate), convert(_in_phase(stream.batch, phase)))
                for stream in streams
                for phase in range(len(self.generator))
                if not _is_zero(rate := _in_phase(stream.rate, phase))
            ]

        most = max(self.servers)
        downward = [
            Flow(phase, rate, batch, self.servers[phase] - 1, head=True)
            for phase, rate, batch in active(self.services)
        ]
        for phase, rate, batch in active(self.negatives):
            working = self.servers[phase]
            if self.killing == "head-per":
                downward.append(Flow(phase, rate / most, batch, working - 1, head=True, kills=True))
            else:
                floor = working if self.killing == "tail-safe" else 0
                downward.append(Flow(phase, rate * working / most, batch, floor, kills=True))
        upward = [Flow(*flow) for flow in active(self.arrivals)]
        return upward, [flow for flow in downward if self.servers[flow.phase]]

    def _terms(self) -> dict[str, list[Any]]:
        """Return every rate and batch parameter, by the name of the argument that holds it."""
        terms = {"generator": list(self.generator.flat)}
        for name in ("arrivals", "services", "negatives"):
            values = [value for s in getattr(self, name) for value in (s.rate, s.batch)]
            terms[name] = [x for value in values for x in (value if is_list(value) else [value])]
        return terms


def _is_zero(value: Any) -> bool:
    return bool(value.is_zero if is_symbolic(value) else value == 0)


def _in_phase(value: Any, phase: int) -> Any:
    return value[phase] if isinstance(value, tuple) else value


def _generator(value: Any) -> NDArray[Any]:
    """Return the generator as floats, or as objects if it holds a sympy expression."""
    if hasattr(value, "is_Matrix") and hasattr(value, "tolist"):
        value = value.tolist()
    rows = validation.sequence("generator", value, MAX_PHASES)
    rows = tuple(validation.sequence("generator's rows", row, MAX_PHASES) for row in rows)
    if any(len(row) != len(rows) for row in rows):
        validation.refuse("generator", value, "be a square matrix")
    if any(is_symbolic(entry) for row in rows for entry in row):
        matrix = np.array(rows, dtype=object)
        for (i, j), entry in np.ndenumerate(matrix):
            if i != j:
                matrix[i, j] = non_negative_term(f"generator[{i}][{j}]", entry)
            elif not is_symbolic(entry):
                validation.real(f"generator[{i}][{j}]", entry)
        balanced = all(_may_sum_to_zero(row) for row in matrix)
        links = ~np.vectorize(_is_zero)(matrix)
    else:
        matrix = validation.rate_matrix("generator", value, MAX_PHASES)
        links = matrix > 0
        balanced = all(abs(matrix.sum(axis=1)) <= 1e-9 * abs(matrix.diagonal()))
    if not balanced:
        validation.refuse("generator", value, "have rows that sum to zero")
    if connected_components(links, connection="strong")[0] > 1:
        validation.refuse("generator", value, "be irreducible: each phase must lead to all others")
    return matrix


def _may_sum_to_zero(row: NDArray[Any]) -> bool:
    total = row.sum()
    if is_symbolic(total) and total.free_symbols:
        return total.is_zero is not False
    sizes = [abs(x) for x in row if not (is_symbolic(x) and x.free_symbols)]
    return bool(abs(total) <= 1e-9 * max(sizes, default=0))


def _streams(name: str, value: object, phases: int) -> tuple[Stream, ...]:
    streams = validation.sequence(name, value, MAX_STREAMS, empty=True)
    for i, stream in enumerate(streams):
        if not isinstance(stream, Stream):
            validation.refuse(f"{name}[{i}]", stream, "be a Stream")
        for field, entries in (("rate", stream.rate), ("batch", stream.batch)):
            if isinstance(entries, tuple) and len(entries) != phases:
                rule = f"be one value, or one for each of the {phases} phases"
                validation.refuse(f"{name}[{i}].{field}", list(entries), rule)
    return streams


def _servers(value: object, phases: int) -> tuple[int, ...]:
    items = (
        validation.sequence("servers", value, MAX_PHASES) if is_list(value) else [value] * phases
    )
    if len(items) != phases:
        validation.refuse("servers", value, f"be one number, or one for each of {phases} phases")
    counts = tuple(validation.integer("servers", item, 0, MAX_SERVERS) for item in items)
    if not any(counts):
        raise ModelError(f"servers must be at least 1 in some phase; got {value!r}")
    return counts
