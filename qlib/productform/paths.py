"""Paths through a routing graph, and the routes by which they can be overtaken."""

from collections.abc import Sequence
from itertools import pairwise

from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from qlib import validation
from qlib.errors import ModelError
from qlib.validation import Floats

MAX_PATH = 1000


def read_path(path: object, routing: Floats) -> tuple[int, ...]:
    """Return a list of nodes, each linked to the next."""
    nodes = tuple(
        validation.integer(f"path[{i}]", node, maximum=len(routing) - 1)
        for i, node in enumerate(validation.sequence("path", path, MAX_PATH))
    )
    for here, there in pairwise(nodes):
        if not routing[here, there]:
            validation.refuse("path", path, f"follow links, but routing[{here}][{there}] is 0")
    return nodes


def require_overtake_free(path: Sequence[int], routing: Floats) -> None:
    """Refuse a path unless it meets the condition of Walrand and Varaiya.

    Its nodes are distinct, and every route from one of them to a later one passes through the
    node that follows the former.
    """
    if len(set(path)) < len(path):
        validation.refuse("path", list(path), "visit no node twice, to be overtake-free")
    links = sparse.csr_array(routing > 0, dtype=float)
    for step, (here, following) in enumerate(pairwise(path[:-1])):
        cut = links.copy()
        cut.data[cut.indptr[following] : cut.indptr[following + 1]] = 0
        cut.eliminate_zeros()
        reached, previous = breadth_first_order(cut, here)
        later = set(path[step + 2 :])
        if route := [node for node in reached.tolist() if node in later][:1]:
            while route[-1] != here:
                route.append(int(previous[route[-1]]))
            raise ModelError(
                f"path must be overtake-free; got {list(path)}, where a task can overtake by "
                f"the route {' -> '.join(map(str, route[::-1]))}, which avoids node {following}"
            )
