"""Newton's method on a sparse system: damped, in false time, and by continuation."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

TOLERANCE, ROUNDING = 1e-11, 1e-7
"""On a relative step. The second must do where the steps no longer shrink."""
SETTLED = 1e-4
"""Below this step, a problem's own choices are frozen, so that they cannot cycle."""
LONGEST_TIME = 1e4
"""A step of false time that is longer, in the equations' own units, is as good as Newton's."""
SINGULAR = 2e-14
"""A scaled Jacobian with a singular value below a hundred roundings is singular."""


class Point(NamedTuple):
    x: np.ndarray
    residual: np.ndarray
    signs: np.ndarray
    """Of the equations' divisors."""
    context: Any = None


class Residuals(Protocol):
    def at(self, x: np.ndarray) -> Point | None:
        """None where the equations have no meaning."""

    def adapted(self, point: Point) -> Point:
        """The same point, after any choices that follow the solution are made anew."""

    def jacobian(self, point: Point, pace: float = 0.0) -> Any:
        """Sparse; with a `pace`, that of an implicit step of false time, one over it long."""

    def inertia(self, point: Point) -> np.ndarray:
        """What the pace takes from the diagonal."""

    def scale(self, point: Point) -> np.ndarray: ...

    def longest(self, point: Point, step: np.ndarray) -> float:
        """The share of a step that may be taken."""


class Manner(NamedTuple):
    time: float = math.inf
    """The first step of false time."""
    guarded: bool = True
    """Whether no step may cross a pole."""
    damped: bool = True
    """Whether a step must bring the next one down."""
    most: int = 60


class Outcome(NamedTuple):
    point: Point
    converged: bool


def _solver(matrix: Any, scale: np.ndarray, shift: float = 0.0) -> Callable[..., np.ndarray] | None:
    """Solves for steps relative to `scale`. With `plain`, it takes rows that are scaled already."""
    from scipy.sparse.linalg import splu

    matrix = matrix.tocsc(copy=True)
    matrix.data *= scale.repeat(np.diff(matrix.indptr))
    sizes = np.bincount(matrix.indices, np.abs(matrix.data), scale.size) + 1e-300
    matrix.data /= sizes[matrix.indices]
    if shift:
        matrix.setdiag(matrix.diagonal() * (1 + shift) + shift**2)
    try:
        factors = splu(matrix, "MMD_AT_PLUS_A", 1e-3, options={"SymmetricMode": True})
    except RuntimeError:
        return None
    return lambda rows, plain=False: factors.solve(rows if plain else rows / sizes)


def _size(step: np.ndarray) -> float:
    return float(np.abs(step).max() + 10 * np.sqrt(np.mean(step**2))) / 11


def crosses(point: Point, trial: Point) -> bool:
    return point.signs.shape == trial.signs.shape and bool((point.signs * trial.signs < 0).any())


def solve(residuals: Residuals, point: Point, manner: Manner, offset: Any = 0.0) -> Outcome:
    """Bring the residual to `offset`. The time step grows as long as whole steps succeed."""
    time, solver, step, before = manner.time, None, 0 * point.x, math.inf
    creeping = 0
    for iteration in range(manner.most):
        if solver is None:
            if before > SETTLED * (1 if iteration < manner.most / 2 else 30):
                point = residuals.adapted(point)
            scale = residuals.scale(point)
            if (solver := _solver(residuals.jacobian(point, 1 / time), scale)) is None:
                break
            step = -solver(point.residual - offset)
        if not math.isfinite(size := _size(step)):
            break
        if math.isinf(time) and (size <= TOLERANCE or before / 2 < size <= ROUNDING):
            return Outcome(residuals.at(point.x + scale * step) or point, True)
        share, inertia = residuals.longest(point, scale * step), residuals.inertia(point) / time
        for halvings in range(9):  # noqa: B007
            move = share * scale * step
            trial = residuals.at(point.x + move)
            if trial and not (manner.guarded and crosses(point, trial)):
                following = -solver(trial.residual - offset - inertia * move)
                shrinking = _size(following) / (size or 1.0)
                if shrinking <= 1 - share / 4 or size <= ROUNDING or not manner.damped:
                    break
            share /= 2
        else:
            if math.isinf(manner.time) or time < 1e-7:
                break
            time, solver = min(time, LONGEST_TIME) / 16, None
            continue
        point, before, step = trial, size if math.isinf(time) else math.inf, following
        # Steps that stay this short are at the foot of a valley with no root in it.
        if (creeping := (creeping + 1) * (halvings > 2 and math.isinf(manner.time))) > 3:
            break
        if not (math.isinf(time) and shrinking < 0.03 and size < SETTLED):
            solver = None
        time *= (8 if shrinking < 0.1 else 3) if not halvings else 1 if halvings == 1 else 0.5
        time = math.inf if time > LONGEST_TIME else time
    return Outcome(point, False)


def continued(residuals: Residuals, point: Point, most: int = 40) -> Outcome:
    """From the equations that the start does solve, with its residual taken away in steps."""
    first, done, stride = point.residual, 0.0, 0.05
    outcome = Outcome(point, False)
    for _ in range(most):
        goal = min(done + stride, 1.0)
        outcome = solve(residuals, point, Manner(guarded=False, most=10), (1 - goal) * first)
        if outcome.converged and goal == 1:
            return outcome
        if outcome.converged:
            point, done, stride = outcome.point, goal, 2 * stride
        elif (stride := stride / 4) < 1e-4:
            break
    return outcome._replace(converged=False)


def null_direction(residuals: Residuals, point: Point) -> np.ndarray | None:
    """A relative change that leaves the residual as it is, up to rounding, if there is one."""
    solver = _solver(residuals.jacobian(point), residuals.scale(point), 1e-15)
    direction, growth = np.random.default_rng(0).normal(size=point.x.size), math.inf
    for _ in range(3 if solver else 0):
        assert solver
        direction = solver(direction / np.abs(direction).max(), plain=True)
        growth = np.abs(direction).max()
    return (
        None if growth * SINGULAR < 1 else np.nan_to_num(direction / np.abs(direction).max(), nan=1)
    )
