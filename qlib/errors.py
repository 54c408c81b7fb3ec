"""What qlib raises, and what it warns of."""

import warnings


class ModelError(ValueError):
    """A parameter breaks a rule. The message names the parameter, its value and the rule."""


class UnstableError(ModelError):
    """The model has no equilibrium. The message gives the load and its limit."""


class AccuracyWarning(UserWarning):
    """A result may miss its stated accuracy."""


def warn_accuracy(message: str) -> None:
    """Issue an `AccuracyWarning`."""
    warnings.warn(message, AccuracyWarning, stacklevel=3)
