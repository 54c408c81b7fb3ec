"""From a Laplace transform to its function, and to its moments."""
