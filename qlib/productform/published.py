"""The paper's own method: condition on the middle state, and look both ways from it."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike


def transform_by_reversal(
    states: ArrayLike, probabilities: ArrayLike, rates: ArrayLike, s: ArrayLike
) -> Any:
    r"""Return the joint transform of the sojourn times, as a sum over middle states.

    .. math:: J^*(s) = \sum_n p_n \prod_i \left( \frac{r_i}{r_i + s_i} \right)^{n_i + 1}

    This is Theorem 3.1 for queues, and Proposition 4.2 for longer paths. The sum has as many
    terms as the network has states, so the models of this package do not use it.

    Parameters
    ----------
    states : array_like
        A row for each middle state: the number of other tasks at each node of the path.
    probabilities : array_like
        The weights :math:`p_n` of the states; they are scaled to sum to 1.
    rates : array_like
        The departure rate of each node, which for the first is that of its reversed process.
    s : array_like
        An argument for each node.

    Examples
    --------
    >>> float(transform_by_reversal([[0, 1], [1, 0]], [1, 1], rates=[1, 1], s=[1, 0]))
    0.375
    """
    one_service = np.divide(rates, np.add(rates, s))
    return np.average(
        (one_service ** np.add(states, 1)).prod(axis=1), weights=np.asarray(probabilities)
    )
