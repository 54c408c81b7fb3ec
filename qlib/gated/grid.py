"""The quadrature rule that `thinning.transitions` takes."""

from qlib.laws.grid import Grid

__all__ = ["Grid"]
