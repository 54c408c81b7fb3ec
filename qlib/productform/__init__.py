"""Product forms by perturbation, and response times by reversal (Harrison and Vigliotti)."""

from qlib.productform.arcs import Passive
from qlib.productform.automaton import Automaton
from qlib.productform.cooperation import Cooperation
from qlib.productform.erlang import ErlangFeedback, ErlangTandem
from qlib.productform.networks import ClosedNetwork, OpenNetwork

__all__ = [
    "Automaton",
    "ClosedNetwork",
    "Cooperation",
    "ErlangFeedback",
    "ErlangTandem",
    "OpenNetwork",
    "Passive",
]
