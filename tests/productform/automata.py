"""Automata that several tests use, and their joint chain built without the engine."""

import numpy as np

from qlib import Automaton, Passive
from qlib.numerics.chains.markov import explore, stationary


def queue(ups, downs):
    """A birth-and-death queue; each argument lists pairs (action, rate)."""
    arcs = [((n, 0), action, rate, (n + 1, 0)) for n in (0, 1) for action, rate in ups]
    return Automaton(arcs + [((1, 0), action, rate, (0, 0)) for action, rate in downs], 1)


def server(rate):
    return queue([("a", Passive())], [(None, rate)])


def erlang(arrivals, rate, phases=2, extra=(), action=None):
    arcs = [((0, 0), action, arrivals, (1, 0)), ((1, phases - 1), "a", rate, (0, 0)), *extra]
    arcs += [((1, b), action, arrivals, (2, b)) for b in range(phases)]
    return Automaton(arcs + [((1, b), None, rate, (1, b + 1)) for b in range(phases - 1)], 1)


def joint_law(pair, levels=0):
    """Apply Definition 2.2 to the components' arcs and the added loops, and solve the result."""
    parts = pair.first, pair.second
    shared = {a.action for p in parts for a in p.transitions if isinstance(a.rate, Passive)}
    driven = [
        {a.action for a in p.transitions if not isinstance(a.rate, Passive)} & shared for p in parts
    ]
    kept = [set(part.states(levels)) for part in parts]

    def moves(state):
        for side, (own, other) in enumerate([state, state[::-1]]):
            arcs = [arc[1:] for arc in parts[side].arcs(own) if not isinstance(arc.rate, Passive)]
            arcs += [(action, pair.added_rate(action, own), own) for action in driven[side]]
            for action, rate, target in arcs:
                answers = [a for a in parts[1 - side].arcs(other) if a.action == action]
                answers = [(a.rate.weight, a.target) for a in answers if action in shared]
                for weight, answer in answers or [(1, other)]:
                    if target in kept[side] and answer in kept[1 - side]:
                        yield (answer, target) if side else (target, answer), rate * weight

    states, rates = explore([(parts[0].states()[0], parts[1].states()[0])], moves)
    return states, stationary(rates)


def product_form(pair, states):
    return np.array([pair.probability(*state) for state in states])
