"""One training of a declared model's networks, its prices and its free parameters.

The unknowns are the networks' weights w, the prices p and the parameters b. The problem is

    minimise |moments(w, p, b) - targets|^2,  subject to the equations and to market clearing.

Each step of Gauss and Newton moves p and b together, and w follows from where it was, by a few
steps of its own to a rough goal. This is variable projection (Golub and Pereyra, 1973). Markets
clear, and the networks reach their full goal, only as the parameters come to rest.
"""

import time
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import lsq_linear

from ..data.files import PathLike
from ..models import InputError, SolveError
from ..numerics.roots import EDGE, Root
from .core import checkpoint, trainer
from .core.recipe import BaseRecipe, Passing
from .run import Run

FIRST_RADIUS, LEAST_SIZE = 0.3, 0.05
"""The trust region. All moves are shares of a parameter, or of a price's range. Near zero, a
parameter counts as this share of its usual size."""
ROUGH = 5e-3
"""With rough networks, the step for slopes, and the move below which they have done their part."""
LEAST_DIFFERENCE, LAST_MOVE = 1e-4, 2e-6
"""The same two at the full goal, unless that is itself too rough for them."""
MOST_STEPS = 30
"""With rough networks, and again at the full goal."""
FAST = 0.1
"""Slopes are kept for as long as each step leaves at most this share of the move."""
IDLE = 1e-6
"""A ridge, so that a parameter to which no moment responds stays where it is."""


class _Paused(Exception):
    pass


class _Point(NamedTuple):
    """The networks at some parameters and prices."""

    recipe: BaseRecipe
    weights: Any
    parameters: np.ndarray
    prices: np.ndarray
    """As a position in the cube of their ranges."""
    misses: np.ndarray
    """The weighted gaps to the targets."""
    gaps: np.ndarray
    """Of the equilibrium conditions."""


class _Slopes:
    """Of the misses, in shares of the parameters, once the prices move to keep markets clear."""

    def __init__(self, of_misses: np.ndarray, of_gaps: np.ndarray, count: int) -> None:
        self.in_prices = of_gaps[:, count:]
        self.clearing = -np.linalg.pinv(self.in_prices) if len(of_gaps) else self.in_prices
        self.of_prices = self.clearing @ of_gaps[:, :count]
        self.through_prices = of_misses[:, count:]
        self.of_misses = of_misses[:, :count] + self.through_prices @ self.of_prices

    def cleared(self, point: _Point) -> tuple[np.ndarray, np.ndarray]:
        """The move of the prices that would clear the markets, and the misses after it."""
        move = self.clearing @ point.gaps
        return move, point.misses + self.through_prices @ move

    def merit(self, point: _Point) -> float:
        return float(np.linalg.norm(np.concatenate(self.cleared(point))))


class JointRun(Run):
    """Its recipe is that of the parameters that it has reached."""

    def resume(self, path: PathLike) -> None:
        recipe, stored = self.recipe, checkpoint.read(path, self.recipe.settings.device)
        own = stored.get("parameters", {})
        model = recipe.model.replace(**{k: own[k] for k in recipe.unknowns.bounds if k in own})
        self.recipe = Run(model, recipe.settings, recipe.unknowns).recipe
        self.take_over(stored, path)

    def _steps(self, after_step: trainer.AfterStep) -> str:
        search = _Search(self, after_step)
        try:
            with np.errstate(all="ignore"):
                self.state.stop_reason = search.descend()
        except _Paused as pause:
            self.state.stop_reason = ""
            return str(pause)
        finally:
            self.recipe.passing = None
        return self.state.stop_reason


class _Search:
    def __init__(self, run: Run, after_step: trainer.AfterStep) -> None:
        self.run, self.after_step, self.unknowns = run, after_step, run.recipe.unknowns
        self.names = list(self.unknowns.bounds)
        self.low, self.high = np.transpose(list(self.unknowns.bounds.values()))
        self.usual = np.array(list(map(run.recipe.model.typical_size, self.names)))
        self.rng = trainer.stream(run.recipe.settings.seed, trainer.ADOPT)
        self.began, self.misfit, self.share = time.perf_counter(), 0.0, 0.0

    def _log(self, recipe: BaseRecipe, own: trainer.State) -> None:
        state, reached = self.run.state, self.run.recipe.model.to_dict()
        state.total_steps += 1
        state.seconds += time.perf_counter() - self.began
        self.began = time.perf_counter()
        row = {"loss": own.history["loss"][-1] + self.misfit**2} | recipe.learned(own.weights)
        row |= {name: reached[name] for name in self.names}
        for name, x in row.items():
            state.history.setdefault(name, [x] * len(state.history.get("step", ())))
        trainer.log(state, row)

    def _trained(self, recipe: BaseRecipe, weights: Any) -> _Point | None:
        """None if the networks find no solution, or one without the moments."""
        own = trainer.State(weights)

        def step(name: str, share: float) -> str | None:
            if recipe is self.run.recipe:
                self.run.state.weights = own.weights
            self._log(recipe, own)
            return self.after_step(name, self.share)

        if (reason := recipe.train(own, step)) and not own.stop_reason:
            raise _Paused(reason)
        if recipe is self.run.recipe:
            self.run.state.weights = own.weights
        return self._point(recipe, own.weights)

    def _point(self, recipe: BaseRecipe, weights: Any) -> _Point | None:
        scalars, prices, gaps = recipe.standing(weights)
        misses = [scalars.get(name, np.nan) - x for name, x in self.unknowns.targets.items()]
        if not np.isfinite([*misses, *gaps]).all():
            return None
        values = np.array([recipe.model.to_dict()[name] for name in self.names])
        return _Point(
            recipe, weights, values, prices, self.unknowns.whitening @ np.array(misses), gaps
        )

    def _sizes(self, point: _Point) -> np.ndarray:
        return np.maximum(np.abs(point.parameters), LEAST_SIZE * self.usual)

    def _moved(self, point: _Point, move: np.ndarray, is_rough: bool) -> _Point | None:
        """By some shares of the parameters, and then of the prices' ranges."""
        count, old = len(self.names), point.recipe
        values = (point.parameters + move[:count] * self._sizes(point)).clip(self.low, self.high)
        with suppress(InputError, SolveError):
            model = old.model.replace(**dict(zip(self.names, values.tolist(), strict=True)))
            run = Run(model, old.settings, self.unknowns)
            prices = (point.prices + move[count:]).clip(EDGE, 1 - EDGE)
            run.recipe.passing = Passing(is_rough, prices)
            return self._trained(
                run.recipe, run.recipe.adopted(point.weights, self.rng) or run.weights
            )
        return None

    def _slopes(self, point: _Point, is_rough: bool) -> _Slopes:
        """By differences, on the side that has room and a solution."""
        here, count = np.append(point.misses, point.gaps), len(self.names)
        room = np.append((self.high - point.parameters) / self._sizes(point), 1 - point.prices)
        slopes = np.zeros((here.size, room.size))
        size = ROUGH if is_rough else np.clip(point.recipe.noise**0.5, LEAST_DIFFERENCE, ROUGH)
        for k, unit in enumerate(np.eye(room.size)):
            for step in (size, -size)[int(room[k] < 2 * size) :]:
                if moved := self._moved(point, step * unit, is_rough):
                    slopes[:, k] = (np.append(moved.misses, moved.gaps) - here) / step
                    break
        return _Slopes(slopes[: point.misses.size], slopes[point.misses.size :], count)

    def _step(self, point: _Point, slopes: _Slopes, radius: float) -> np.ndarray:
        """That of Gauss and Newton, within the bounds and the trust region."""
        (to_clear, misses), sizes = slopes.cleared(point), self._sizes(point)
        low, high = ((x - point.parameters) / sizes for x in (self.low, self.high))
        matrix = np.vstack([slopes.of_misses, IDLE * np.eye(sizes.size)])
        bounds = np.maximum(low, -radius), np.minimum(high, radius)
        move = lsq_linear(matrix, np.append(-misses, 0 * sizes), bounds, "bvls", tol=1e-14).x
        return np.append(move, (to_clear + slopes.of_prices @ move).clip(-radius, radius))

    def _accept(self, point: _Point) -> _Point:
        self.run.recipe.passing = None
        self.run.recipe, self.run.state.weights = point.recipe, point.weights
        self.misfit, self.share = float(np.linalg.norm(point.misses)), 0.2 + 0.8 * self.share
        return point

    def _descended(self, point: _Point, is_rough: bool) -> tuple[_Point, _Slopes]:
        radius, last = FIRST_RADIUS, ROUGH if is_rough else max(LAST_MOVE, point.recipe.noise)
        slopes, are_here = self._slopes(self._accept(point), is_rough), True
        for _ in range(MOST_STEPS):
            if (length := np.abs(move := self._step(point, slopes, radius)).max()) <= last:
                break
            moved = self._moved(point, move, is_rough)
            if moved and slopes.merit(moved) < slopes.merit(point):
                point, radius, are_here = self._accept(moved), max(radius, 2 * length), False
                if np.abs(self._step(point, slopes, radius)).max() <= max(FAST * length, last):
                    continue
            elif are_here:
                radius = length / 3
                continue
            slopes, are_here = self._slopes(point, is_rough), True
        return point, slopes

    def _has_reached_the_targets(self) -> bool:
        point = self._point(self.run.recipe, self.run.weights)
        return bool(point and np.linalg.norm(point.misses) < 5 * LAST_MOVE)

    def descend(self) -> str:
        """The reason why training ended. The run is left at the nearest fit."""
        run = self.run
        if run.state.stop_reason:
            if self._has_reached_the_targets():
                return run.state.stop_reason
            run.state.weights = run.recipe.reopened(run.weights, self.rng)
        run.recipe.passing = Passing(is_rough=True)
        if point := self._trained(run.recipe, run.weights):
            point, slopes = self._descended(point, is_rough=True)
            here = np.zeros(point.parameters.size + point.prices.size)
            if closer := self._moved(point, here, is_rough=False):
                point, slopes = self._descended(closer, is_rough=False)
            if point.prices.size:
                root = Root(point.prices, slopes.in_prices, slopes.cleared(point)[0])
                run.state.weights = run.recipe.near_root(point.weights, root)
        run.recipe.passing = None
        self._trained(run.recipe, run.weights)
        return "stalled"
