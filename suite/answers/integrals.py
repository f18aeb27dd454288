"""Integrals of closed forms, by Gauss-Legendre rules between given edges."""

from collections.abc import Callable

import numpy as np

from ...models.arrays import Array
from ..known import Exact

Distribution = tuple[Exact, dict[str, float]]
"""g_c, and the scalars."""


def integral(f: Callable[..., Array], edges: Array) -> Exact:
    """The integral of f from the first edge to any point; f is smooth between the edges."""
    unit, weights = np.polynomial.legendre.leggauss(6)

    def pieces(starts: Array, ends: Array) -> Array:
        half = (ends - starts)[..., None] / 2
        return (f(starts[..., None] + half * (1 + unit)) * half * weights).sum(axis=-1)

    totals = np.append(0, np.cumsum(pieces(edges[:-1], edges[1:])))
    rising = 1 if edges[-1] > edges[0] else -1

    def up_to(x: Array) -> Array:
        k = (np.searchsorted(rising * edges, rising * x) - 1).clip(0, edges.size - 2)
        return totals[k] + pieces(edges[k], np.asarray(x, float))

    return up_to


def distribution(density: Callable[..., Array], edges: Array) -> Distribution:
    """g_c and the scalars of a density."""
    total, first = integral(density, edges), integral(lambda x: x * density(x), edges)
    mass = float(total(edges[-1]))
    return lambda x: total(x) / mass, {"mass": mass, "mean_x": float(first(edges[-1])) / mass}


def stationary(log_density: Callable[..., Array], edges: Array) -> Distribution:
    """That of mass one, from the log of its density up to a constant."""
    peak = log_density(edges).max()
    g_c, scalars = distribution(lambda x: np.exp(log_density(x) - peak), edges)
    return g_c, scalars | {"mass": 1.0}
