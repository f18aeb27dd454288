"""Huggett's and Aiyagari's economies by the usual script, which shares no code with our solvers.

It is the implicit upwind scheme of Achdou, Han, Lasry, Lions and Moll (2022) on SciPy's sparse LU,
inside Brent's method on r.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse
from scipy.optimize import brentq
from scipy.sparse.linalg import spsolve

from ...models.arrays import Array

TIME_STEP = 1000.0


def _firms(p: Mapping[str, float], r: float) -> tuple[float, float]:
    """Capital for each unit of labor, and the wage. Huggett's economy has none, and pays z."""
    if "alpha" not in p:
        return 0.0, 1.0
    k = (p["alpha"] * p["A"] / (r + p["delta"])) ** (1 / (1 - p["alpha"]))
    return k, (1 - p["alpha"]) * p["A"] * k ** p["alpha"]


def _households(p: Mapping[str, float], a: Array, r: float, v: Array) -> tuple[Array, Array, Array]:
    """v, c and the masses, each with a row for each income, from a guess of v or None."""
    gamma, rho, steps = p["gamma"], p["rho"], np.diff(a)
    income = _firms(p, r)[1] * np.array([[p["z_low"]], [p["z_high"]]]) + r * a
    leaving = np.repeat([p["lambda_low"], p["lambda_high"]], a.size)
    if v is None:
        v = (income[:, :1] + rho * (a - a[0])) ** (1 - gamma) / (1 - gamma) / rho
    for _ in range(200):
        wanted = (np.diff(v) / steps).clip(1e-12) ** (-1 / gamma)
        saves = np.pad((income[:, :-1] - wanted).clip(0), ((0, 0), (0, 1)))
        spends = np.pad((wanted - income[:, 1:]).clip(0), ((0, 0), (1, 0))) * (saves == 0)
        c = income - saves + spends
        up, down = (saves / np.append(steps, 1)).ravel(), (spends / np.append(1, steps)).ravel()
        generator = scipy.sparse.diags_array(
            [-up - down - leaving, up[:-1], down[1:], leaving[: a.size], leaving[a.size :]],
            offsets=[0, 1, -1, a.size, -a.size],
            format="csc",
        )
        system = (rho + 1 / TIME_STEP) * scipy.sparse.eye_array(v.size, format="csc") - generator
        flow = c ** (1 - gamma) / (1 - gamma) + v / TIME_STEP
        v, old = spsolve(system, flow.ravel()).reshape(2, -1), v
        if np.abs(v - old).max() < 1e-8 * np.abs(v).max():
            break
    # The first node's balance follows from the others, so its mass is set to one in its place.
    inflows = generator.T.tocsc()
    masses = np.append(1, spsolve(inflows[1:, 1:], -inflows[1:, [0]].toarray().ravel()))
    return v, c, (masses / masses.sum()).reshape(2, -1)


def solve(
    p: Mapping[str, float],
    nodes: int,
    power: int,
    bracket: tuple[float, float],
    v: Array = None,
    tolerance: float = 1e-9,
) -> tuple[Any, ...]:
    """The equilibrium on nodes spaced like x^power: r, E[a^2], and a, v, c and the masses."""
    low = p.get("a_min", 0.0)
    a, last = low + (p["a_max"] - low) * np.linspace(0, 1, nodes) ** power, [v]

    def excess(r: float) -> Array:
        last[:] = _households(p, a, r, last[0])
        labor = last[2].sum(axis=1) @ [p["z_low"], p["z_high"]]
        return last[2].sum(axis=0) @ a - _firms(p, r)[0] * labor

    r = brentq(excess, *bracket, xtol=tolerance)
    excess(r)
    return r, last[2].sum(axis=0) @ a**2, a, *last


def wide_bracket(p: Mapping[str, float]) -> tuple[float, float]:
    return 0.005 - p.get("delta", 0.2), 0.999 * p["rho"]


def refined(
    p: Mapping[str, float], first: int, grids: int, tolerance: float = 1e-9, warm: bool = True
) -> list[tuple[Any, ...]]:
    """Graded grids, each with half the steps of the last. Returns all their solutions.

    If `warm`, each starts from the last one's v, in a narrow bracket around its r.
    """
    found = [solve(p, first + 1, 2, wide_bracket(p), None, tolerance)]
    for k in range(1, grids):
        r, _, a, v, *_ = found[-1]
        finer = np.linspace(0, 1, first * 2**k + 1)
        guess: Array = np.array([np.interp(finer**2, (a - a[0]) / np.ptp(a), line) for line in v])
        reach = 2 * abs(r - found[-2][0]) if k > 1 else (p["rho"] - r) / 2
        bracket = r - reach / 10, min(r + reach, wide_bracket(p)[1])
        bracket, guess = (bracket, guess) if warm else (wide_bracket(p), None)
        found.append(solve(p, finer.size, 2, bracket, guess, tolerance))
    return found


def extrapolated(values: Sequence[Array]) -> Array:
    """Without the errors of first order, and with three grids, of second."""
    once = [2 * fine - coarse for coarse, fine in zip(values, values[1:], strict=False)]
    return once[-1] + (once[-1] - once[-2:][0]) / 3
