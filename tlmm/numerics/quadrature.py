"""Rules for numerical integration: their nodes, and the weights of those."""

from functools import cache

import numpy as np

from tlmm.linalg.arrays import Array


@cache
def hermite(count: int) -> tuple[Array, Array]:
    """Gauss and Hermite's nodes and masses for a mean over the standard normal."""
    nodes, masses = np.polynomial.hermite_e.hermegauss(count)
    return nodes, masses / masses.sum()


@cache
def hermite_powers(count: int) -> Array:
    """The masses for the means of a function times 1, z and z^2: (nodes, 3)."""
    nodes, masses = hermite(count)
    return masses[:, None] * np.vander(nodes, 3, increasing=True)


def sinh_rule(first: float, last: float, count: int) -> tuple[Array, Array]:
    """The trapezoid rule on the nodes sinh(s), with s evenly spaced from `first` to `last`.

    Its nodes are close together near zero, and still reach far into a heavy tail.
    """
    even, spacing = np.linspace(first, last, count, retstep=True)
    return np.sinh(even), np.cosh(even) * spacing
