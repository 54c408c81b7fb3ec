"""Simulation of the perturbed Erlang tandem, with or without feedback, one event at a time."""

from bisect import bisect
from collections import deque
from itertools import accumulate
from typing import Any

import numpy as np

from qlib.simulation import Samples, check_effort, draws, start_run
from qlib.validation import Seed

_FIELDS = ("first", "second", "ordinary", "left_behind", "found", "until_exit")
_TYPES = (float, float, bool, int, int, float)


def simulate_erlang(
    model: Any, external_rate: float, exit_probability: float, count: int, seed: Seed
) -> Samples:
    """Record `count` passes through node 0 and then node 1."""
    count, warm_up, rng = start_run(count, seed)
    mu, gamma, last_phase = model.phase_rate, model.second_rate, model.phases - 1
    has_feedback, loop_rate = exit_probability < 1, model.kappa * mu
    passes_a_second = model.arrival_rate + (1 - model.kappa) * sum(model.special_rates)
    check_effort(count, (count + warm_up) * (3 * loop_rate + 2 * external_rate) / passes_a_second)
    arrival_rate = 0.0 if has_feedback else model.arrival_rate
    idle_rates = list(accumulate([arrival_rate, *model.special_rates]))
    gaps, uniforms = draws(rng.standard_exponential), draws(rng.random)

    # A task is a list of passes, each [start, handover, end, ordinary, left behind, found].
    first: deque[list[Any]] = deque()
    second: deque[list[Any]] = deque()
    table = np.empty((count + warm_up, len(_FIELDS)))
    now, phase, done = 0.0, 0, 0
    while done < len(table):
        into_first = arrival_rate if first else idle_rates[-1]
        up_to_phase = into_first + (mu if first else 0.0)
        up_to_extra = up_to_phase + external_rate + (loop_rate if phase else 0.0)
        total = up_to_extra + (gamma if second else 0.0)
        # Restarting the clock in an empty network keeps short times accurate in light load.
        now = now + next(gaps) / total if first or second else 0.0
        event = next(uniforms) * total
        if event < into_first:
            skipped = 0
            if not first:
                phase = skipped = bisect(idle_rates, event)
            first.append([[now, 0.0, 0.0, not skipped, 0, 0]])
        elif event < up_to_phase:
            if phase < last_phase:
                phase += 1
                continue
            task, phase = first.popleft(), 0
            task[-1][1], task[-1][4:] = now, (len(first), len(second))
            second.append(task)
        elif event < up_to_extra:
            second.append([])
        else:
            if task := second.popleft():
                task[-1][2] = now
            if has_feedback and next(uniforms) >= exit_probability:
                task.append([now, 0.0, 0.0, True, 0, 0])
                first.append(task)
                continue
            for start, handover, end, *rest in task[: len(table) - done]:
                table[done] = handover - start, end - handover, *rest, now - start
                done += 1
    columns = zip(_FIELDS, _TYPES, table[warm_up:].T, strict=True)
    samples = Samples({name: column.astype(kind) for name, kind, column in columns})
    samples["response"] = samples.first + samples.second
    if not has_feedback:
        del samples["until_exit"]
    return samples
