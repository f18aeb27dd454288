"""The household with two assets by the usual script: implicit upwinding on SciPy's sparse LU.

The liquid drift is split into its parts from consumption and from deposits, and each is upwinded
by itself (Achdou, Han, Lasry, Lions and Moll, 2022, numerical appendix).
"""

import numpy as np
import scipy.sparse
from scipy.interpolate import RegularGridInterpolator
from scipy.sparse.linalg import splu

INCOMES = np.array([0.8, 1.3])
TIME_STEP, TOLERANCE = 1000.0, 1e-7


def axes(p, cells, power):
    """With a power above one, nodes crowd toward b = 0 from both sides, and toward a = 0."""
    shares, below = np.linspace(0, 1, cells + 1), cells // (8 if power > 1 else 16)
    loans = p["b_min"] * np.linspace(1, 0, below + 1)[:-1] ** power
    savings = p["b_max"] * np.linspace(0, 1, cells - below + 1) ** power
    return np.append(loans, savings), p["a_max"] * shares ** min(power, 1.5)


def _slopes(v, x, axis):
    """Backward and forward. At an end, the one that does not exist is NaN."""
    steps = np.diff(v, axis=axis) / np.diff(x, axis=axis)
    none = np.full_like(steps.take([0], axis), np.nan)
    return np.concatenate([none, steps], axis), np.concatenate([steps, none], axis)


def _policy(p, b, a, v):
    """Consumption, and the parts of the drifts of b and of a that go down and up."""
    size, gamma = np.maximum(a, p["floor"]), p["gamma"]
    (b_back, b_ahead), (a_back, a_ahead) = _slopes(v, b, 0), _slopes(v, a, 1)
    b_back, b_ahead = b_back.clip(1e-8), b_ahead.clip(1e-8)
    cash = (1 - p["xi"]) * p["wage"] * INCOMES + np.where(b < 0, p["r_loan"], p["r_b"]) * b
    spends, saves = (cash - x ** (-1 / gamma) for x in (b_back, b_ahead))
    saving = np.where(spends < 0, spends, np.where(saves > 0, saves, 0))

    def deposit(v_a, v_b):
        gain = np.nan_to_num(v_a / v_b - 1)
        beyond = np.minimum(gain + p["fee"], 0) + np.maximum(gain - p["fee"], 0)
        return beyond * size / p["convexity"]

    def liquid(d):
        return -d - p["fee"] * np.abs(d) - p["convexity"] / 2 * d**2 / size

    back, ahead = (
        deposit(a_ahead, x).clip(0) + deposit(a_back, x).clip(None, 0) for x in (b_back, b_ahead)
    )
    d = np.where(liquid(ahead) > 0, ahead, np.where(liquid(back) < 0, back, 0))
    growth = p["r_a"] * (1 - (a / (1.33 * p["a_max"])) ** 9) * a + p["xi"] * p["wage"] * INCOMES
    drifts = [(saving, liquid(d)), (growth, d)]
    return cash - saving, [
        [sum((way * x).clip(0) for x in own) for way in (-1, 1)] for own in drifts
    ]


def _generator(p, b, a, speeds):
    index = np.arange(b.size * a.size * 2).reshape(b.size, a.size, 2)
    moves = [(index, index[..., ::-1], np.full(index.shape, p["switching"]))]
    for axis, (x, (down, up)) in enumerate(zip((b, a), speeds, strict=True)):
        lower, upper = (np.arange(x.size - 1) + k for k in (0, 1))
        for start, end, speed in ((upper, lower, down), (lower, upper, up)):
            rates = speed.take(start, axis) / np.diff(x, axis=axis)
            moves.append((index.take(start, axis), index.take(end, axis), rates))
    rows, columns, rates = (np.concatenate(x, axis=None) for x in zip(*moves, strict=True))
    matrix = scipy.sparse.csr_array((rates, (rows, columns)), (index.size,) * 2)
    matrix.eliminate_zeros()
    return matrix - scipy.sparse.diags_array(matrix.sum(axis=1))


def solve(p, cells, power, start=None):
    """The means of a and of b; and v as a function, which is a start for a finer grid."""
    nodes = axes(p, cells, power)
    b, a = nodes[0][:, None, None], nodes[1][None, :, None]
    if start:
        v = start((b[..., 0], a[..., 0]))
    else:
        income = p["wage"] * INCOMES + p["r_b"] * (a + b)
        v = income ** (1 - p["gamma"]) / (1 - p["gamma"]) / p["rho"]
    identity, change = scipy.sparse.eye_array(v.size), np.inf
    for _ in range(200):
        c, speeds = _policy(p, b, a, v)
        generator = _generator(p, b, a, speeds)
        if change < TOLERANCE:
            break
        # Far from the solution, the split scheme needs short steps.
        step = TIME_STEP if change < 1e-2 or start else 10.0
        right = c ** (1 - p["gamma"]) / (1 - p["gamma"]) + v / step
        new = splu(((1 / step + p["rho"]) * identity - generator).tocsc()).solve(right.ravel())
        change, v = np.abs(new - v.ravel()).max(), new.reshape(v.shape)
    masses = splu((1e-10 * identity - generator).T.tocsc()).solve(np.ones(v.size))
    masses = masses.reshape(v.shape) / masses.sum()
    return np.array([(masses * a).sum(), (masses * b).sum()]), RegularGridInterpolator(nodes, v)
