"""A simulation of the modulated queue, customer by customer."""

import math
from bisect import bisect
from collections import deque
from functools import cache
from itertools import accumulate

import numpy as np

from qlib import validation
from qlib.modulated.description import Flow
from qlib.modulated.doubling import Rules
from qlib.simulation import MAX_COUNT, Samples, check_effort, draws, start_run


def simulate(rules: Rules, count: object, seed: object) -> Samples:
    """Run the queue as `ModulatedQueue.simulate` describes."""
    kept, warm_up, rng = start_run(count, seed)
    rules.require_departures()
    capacity = rules.capacity or math.inf
    served = any(flow.head for flow in rules.downward)  # if not, the front may never move
    # An overloaded queue starts full, since filling it could outlast any warm-up.
    backlog = int(capacity) if rules.load > 1 else 0
    _check_effort(rules, kept, warm_up + backlog)
    exponentials, uniforms = draws(rng.standard_exponential), draws(rng.random)
    busiest = max(rules.servers) + 1

    @cache
    def events(phase: int, level: int) -> tuple[list[float], list[tuple[int, Flow]]]:
        """Return cumulative rates, and events as (direction, flow); direction 0 is a switch."""
        options = [(rate, 0, Flow(m, rate, 0.0)) for m, rate in enumerate(rules.switching[phase])]
        options += [(f.rate, 1, f) for f in rules.upward if f.phase == phase]
        options += [(f.downward_rate(level), -1, f) for f in rules.downward if f.phase == phase]
        options = [option for option in options if option[0] > 0]
        return list(accumulate(float(o[0]) for o in options)), [o[1:] for o in options]

    queue = deque([0.0] * backlog)  # arrival times, the front first
    phase = int(rng.choice(len(rules.phase_law), p=rules.phase_law))
    now, next_look, gap = 0.0, math.inf, max(rules.load, 1) / rules.offered
    departed = refused = 0
    stays: list[float] = []
    killed: list[bool] = []
    lost: list[int] = []
    lengths: list[int] = []
    while min(len(stays), len(lengths), len(lost)) < kept:
        level = len(queue)
        cumulative, options = events(phase, min(level, busiest))
        now += next(exponentials) / cumulative[-1]
        while next_look < now and len(lengths) < kept:
            lengths.append(level)
            next_look += gap
        direction, flow = options[bisect(cumulative, next(uniforms) * cumulative[-1])]
        size = 1 + int(-next(exponentials) / math.log(flow.batch)) if flow.batch else 1
        recording = next_look < math.inf
        if direction == 0:
            phase = flow.phase
        elif direction > 0:
            accepted = int(min(size, capacity - level))
            queue.extend([now] * accepted)
            if accepted and recording:
                lost += [refused] + [0] * (accepted - 1)
            refused = size - accepted + (0 if accepted else refused)
        else:
            leaving = _remove(queue, flow, size, next(uniforms))
            departed += len(leaving)
            if recording:
                stays += [now - arrival for arrival in leaving]
                killed += [flow.kills] * len(leaving)
            elif departed >= warm_up and not (served and queue and queue[0] == 0):
                next_look = now + gap
    fields = {"sojourn_time": stays, "killed": killed, "lost": lost, "queue_length": lengths}
    return Samples({name: np.array(values)[:kept] for name, values in fields.items()})


def _remove(queue: deque[float], flow: Flow, size: int, uniform: float) -> list[float]:
    """Take a batch out of the queue, and return the arrival times of its customers."""
    if not flow.head:
        return [queue.pop() for _ in range(min(size, len(queue) - flow.floor))]
    busy = min(len(queue), flow.floor + 1)
    # One customer in service, then the front of the waiting line as it moves up.
    leaving = []
    for index in [int(uniform * busy)] + [busy - 1] * min(size - 1, len(queue) - busy):
        leaving.append(queue[index])
        del queue[index]
    return leaving


def _check_effort(rules: Rules, count: int, dropped: int) -> None:
    law = rules.phase_law
    rate = law @ rules.switching.sum(axis=1) + sum(law[f.phase] * f.rate for f in rules.upward)
    events = (count + dropped) * (1 + rate * max(rules.load, 1) / rules.offered)
    batch = min(max(1 / (1 - f.batch) for f in rules.upward), rules.capacity or math.inf)
    check_effort(count, events)
    if (present := max(dropped, 20 * batch)) > MAX_COUNT:
        rule = f"need at most {MAX_COUNT:.0e} customers present at once, not {present:.0e}"
        validation.refuse("count", count, rule)
