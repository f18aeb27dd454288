"""The search for an `Equilibrium`'s prices, by either family of solvers.

It runs on positions in the unit cube, which stands for the prices' ranges.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import nullcontext, suppress
from typing import NamedTuple

import numpy as np

from ..errors import InputError, NoEquilibrium, listed
from .equilibrium import Equilibrium
from .parts import Point

Prices = dict[str, float]
Totals = Mapping[str, float]

EDGE = 1e-7
"""A range's ends may be open, so positions keep this far from them."""
WIDE = 20
"""A range whose ends are further apart than this factor is searched in logs."""
FIRST_STRIDE = 0.25


class Root(NamedTuple):
    position: np.ndarray
    slopes: np.ndarray
    """Of the conditions in the position."""
    remaining: np.ndarray
    """Newton's next step, which is how far the position is from clearing."""

    @property
    def distance(self) -> float:
        return float(np.abs(self.remaining).max())


def spread_out(dimensions: int) -> Iterator[np.ndarray]:
    """Positions that fill the cube evenly, from its centre on (Roberts's additive sequence)."""
    ratio = max(np.roots([1, *[0] * (dimensions - 1), -1, -1]).real)
    for k in range(10**6):
        yield (0.5 + k / ratio ** np.arange(1, dimensions + 1)) % 1


class Market:
    """An equilibrium's conditions as a function of the position."""

    def __init__(self, model: Equilibrium) -> None:
        self.model, self.names = model, list(model.prices)
        low, high = np.transpose(list(model.ranges.values()))
        self.in_logs = (low > 0) & (high > WIDE * low)
        self.ends = [np.where(self.in_logs, np.log(np.where(x > 0, x, 1)), x) for x in (low, high)]
        self.centre = self.prices(np.full(low.size, 0.5))
        self.probe = model.agents.probe()
        self.scaling = [name for name in self.names if self._only_scales(name)]

    def prices(self, position: np.ndarray) -> Prices:
        values = self.ends[0] + position * (self.ends[1] - self.ends[0])
        values[self.in_logs] = np.exp(values[self.in_logs])
        return dict(zip(self.names, values.tolist(), strict=True))

    def relative(self, position: np.ndarray, step: np.ndarray) -> float:
        """The largest change of a price in this step, over its size or a fiftieth of its range."""
        changes, spans = np.abs(step) * (self.ends[1] - self.ends[0]), self.ends[1] - self.ends[0]
        sizes = np.maximum(np.abs(list(self.prices(position).values())), spans / 50)
        return float((changes / np.where(self.in_logs, 1, sizes)).max())

    def _entrants(self, prices: Prices) -> np.ndarray:
        agents = self.model.agents.at(prices)
        if isinstance(agents.entry, Point):
            return agents.scope.evaluate("entry.rate", {})
        return np.ones(1) if agents.entry is None else agents.scope.evaluate("entry", self.probe)

    def _only_scales(self, name: str) -> bool:
        """Whether a price does nothing to the agents but multiply their number."""
        scope = self.model.agents.scope
        roles = {x for x in scope.bound if not x.startswith("define") and name in scope.uses(x)}
        if not roles <= {"entry", "entry.rate"}:
            return False
        for share in (0.2, 0.9):
            prices = self.prices(np.full(len(self.names), share))
            one, other = map(self._entrants, (prices, prices | {name: self.centre[name]}))
            if not (
                other.sum() > 0 and np.allclose(one * other.sum(), other * one.sum(), 1e-12, 0)
            ):
                return False
        return True

    def to_solve(self, prices: Prices) -> Prices:
        """The prices at which a solution of the agents' problem serves for these."""
        return prices | {name: self.centre[name] for name in self.scaling}

    def crowding(self, prices: Prices) -> float:
        """The mass at these prices, over that of the solution which serves for them."""
        if not self.scaling:
            return 1.0
        return float(self._entrants(prices).sum() / self._entrants(self.to_solve(prices)).sum())

    def scaled(self, prices: Prices, totals: Totals) -> dict[str, float]:
        masses, factor = ("mass", *self.model.agents.atoms), self.crowding(prices)
        return {name: x * factor if name in masses else x for name, x in totals.items()}


class Search:
    """Newton's method on the conditions, which remembers every solution that it has asked for."""

    def __init__(self, market: Market, solve: Callable[[Prices], Totals | str]) -> None:
        """`solve` gives the agents' totals at some prices, or the reason why there are none."""
        self.market, self.solve = market, solve
        self.solved: dict[tuple[float, ...], Totals | str | InputError] = {}
        self.limits = EDGE, 1 - EDGE
        self.seen: dict[tuple[float, ...], np.ndarray] = {}

    def _outcome(self, position: np.ndarray) -> Totals | str | InputError:
        needed = self.market.to_solve(self.market.prices(position))
        if (key := tuple(needed.values())) not in self.solved:
            try:
                self.solved[key] = self.solve(needed)
            except InputError as error:
                # A model may have a meaning in only a part of the range.
                self.solved[key] = error
        return self.solved[key]

    def gaps(self, position: np.ndarray) -> np.ndarray:
        if (key := tuple(position)) not in self.seen:
            totals, prices = self._outcome(position), self.market.prices(position)
            self.seen[key] = np.full(position.size, np.nan)
            if isinstance(totals, Mapping):
                with suppress(InputError) if np.abs(position - 0.5).max() > 0.5 else nullcontext():
                    self.seen[key] = self.market.model.gaps(
                        prices, self.market.scaled(prices, totals)
                    )
        return self.seen[key]

    def is_defined(self, position: np.ndarray) -> bool:
        return bool(np.isfinite(self.gaps(position)).all())

    def _slopes(self, position: np.ndarray, step: float) -> np.ndarray:
        columns = []
        for k, unit in enumerate(np.eye(position.size)):
            toward = step if position[k] < 0.5 else -step
            moves = (
                x for x in (toward, -toward) if self.limits[0] < position[k] + x < self.limits[1]
            )
            move = next((x for x in moves if self.is_defined(position + x * unit)), toward)
            columns.append((self.gaps(position + move * unit) - self.gaps(position)) / move)
        return np.transpose(columns)

    def descend(
        self,
        position: np.ndarray,
        tolerance: float,
        step: float,
        slopes: np.ndarray | None = None,
        most: int = 60,
    ) -> Root:
        """Broyden's method in a trust region, with slopes by differences of this `step` if need be.

        It ends within `tolerance` of a root, or else where no step helps.
        """
        stride, fresh, failures = FIRST_STRIDE, False, 0
        for _ in range(most):
            if slopes is None:
                slopes, fresh = self._slopes(position, step), True
            move = newton_step(slopes, gaps := self.gaps(position))
            root, length = Root(position, slopes, move), np.abs(move).max()
            if length <= tolerance or stride <= tolerance or (fresh and not np.isfinite(length)):
                break
            if not np.isfinite(length):
                slopes = None
                continue
            room = np.where(move > 0, self.limits[1] - position, position - self.limits[0])
            share = min(1, stride / length, (0.7 * room / (np.abs(move) + 1e-300)).min())
            if fresh and share * length < min(tolerance, 1e-6):
                break
            trial = position + share * move
            # Measured by Newton's step, progress does not depend on the conditions' units.
            if np.abs(newton_step(slopes, self.gaps(trial))).max() < (1 - share / 8) * length:
                slopes = _updated(slopes, trial - position, self.gaps(trial) - gaps)
                position, stride, fresh = trial, max(stride, 2 * share * length), False
                root = Root(position, slopes, newton_step(slopes, self.gaps(position)))
            elif length < step / 30:
                # So close, the conditions' own roughness is in the way, and not their slopes.
                if (failures := failures + 1) > 1:
                    break
                stride = share * length / 2
            elif not self.is_defined(trial):
                stride = share * length / 3
            elif position.size == 1 and gaps * self.gaps(trial) < 0:
                # The root lies between, and the condition is far from straight.
                slopes, stride = (
                    _updated(slopes, trial - position, self.gaps(trial) - gaps) / 2,
                    share * length * 0.7,
                )
            elif fresh:
                stride = share * length / 3
            else:
                slopes, stride = None, share * length
        return root

    def within(self, ends: tuple[float, float], tolerance: float, step: float) -> Root:
        """For one price and a change of sign: bisection until about straight, then the secant."""
        low, high = np.array(ends)[:, None]
        first, is_straight = np.abs([self.gaps(low), self.gaps(high)]).sum(), False
        for _ in range(12):
            middles = filter(self.is_defined, low + np.array([[0.5], [0.3], [0.7]]) * (high - low))
            if is_straight or (middle := next(middles, None)) is None:
                break
            share, rise = (middle - low) / (high - low), self.gaps(high) - self.gaps(low)
            is_straight = abs(self.gaps(middle) - self.gaps(low) - share * rise) < 0.15 * abs(rise)
            low, high = (middle, high) if self.gaps(middle) * self.gaps(low) > 0 else (low, middle)
        slope = (rise := self.gaps(high) - self.gaps(low)) / (high - low)
        start = low - self.gaps(low) / slope
        # A change of sign that stays as it is narrowed down is a jump or a pole, and no root.
        if (not is_straight and abs(rise) > first / 4) or not self.is_defined(start):
            return Root(low, slope[None], np.full(1, np.inf))
        return self.descend(start, tolerance, step, slope[None], 6)

    def refusal(self, remedy: str = "Widen the range, or change the parameters.") -> Exception:
        """Why no equilibrium was found, with the conditions' values across the ranges."""
        outcomes, model = list(self.solved.values()), self.market.model
        if all(isinstance(each, InputError) for each in outcomes):
            return outcomes[0]  # type: ignore[return-value]
        positions: list[tuple[float, ...]] = []
        for position in (x for x in self.seen if 0 < min(x) <= max(x) < 1):
            if all(np.abs(np.subtract(position, x)).max() > 0.02 * len(x) ** 2 for x in positions):
                positions.append(position)
        lines = [self._line(np.array(position)) for position in sorted(positions[:12])]
        ranges = " and ".join(f"{x} in ({a:g}, {b:g})" for x, (a, b) in model.ranges.items())
        return NoEquilibrium(
            f"No equilibrium was found with {ranges}. {remedy} "
            "Across the range, the conditions are roughly:\n  " + "\n  ".join(lines)
        )

    def _line(self, position: np.ndarray) -> str:
        outcome, names = self._outcome(position), self.market.model.conditions
        values = ", ".join(
            f"{k} = {x:.4g}" for k, x in zip(names, self.gaps(position), strict=True)
        )
        shown = values if isinstance(outcome, Mapping) else outcome
        return f"{listed(self.market.prices(position))}: {shown}"


def newton_step(slopes: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    with suppress(np.linalg.LinAlgError):
        if np.isfinite(slopes).all() and np.isfinite(gaps).all():
            return -np.linalg.solve(slopes, gaps)
    return np.full(gaps.size, np.inf)


def _updated(slopes: np.ndarray, move: np.ndarray, change: np.ndarray) -> np.ndarray:
    return slopes + np.outer(change - slopes @ move, move) / (move @ move)
