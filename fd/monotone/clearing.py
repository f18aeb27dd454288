"""An equilibrium on one grid: first by a survey of the prices' ranges, and then from the last."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import islice, pairwise

import numpy as np

from ...models.errors import NotConverged, listed
from ...numerics.roots import EDGE, CubeSearch, Root, is_singular, spread_out, step_to_any_root
from ...problem import Problem
from ...problem.landmarks import Landmarks
from ...problem.prices import Market, Prices, Totals, Trials, totals_read
from .extrapolation import blended
from .level import TOLERANCE, Level, solve_on
from .scheme import Nodes

SURVEY = 10
"""Positions tried for each price."""
STARTS = 4
"""With several prices, searches from other starts that look for other equilibria."""
CURVATURE = 100.0
"""A generous ratio of a condition's second derivative in the position to its first."""
DIFFERENCE = 1e-3
"""For slopes, as a share of a range: long beside the jumps of a grid's conditions."""
MOST_SHARE = 0.2
"""Of the step between two solutions: how far from the second their root may lie to be blended."""
FARTHEST_GUESS = 2.0
"""Over the last change of the price: how far v is continued in a straight line."""
MOST_KEPT = 50_000
"""Nodes. Of larger solutions, only the last few are kept."""
BEYOND = (-100.0, 101.0)
"""A coarse grid's equilibrium may lie outside a range that holds the true one."""
NEAR = 3e-3
"""On a coarse grid the conditions jump as nodes turn to exit, so this near a root must do."""
SAME_JUMP = 0.15
"""A jump that changes by less than this share when the steps are halved is the model's own."""


class _Search(CubeSearch):
    """A search on one grid, each solve of which starts from the last."""

    def __init__(
        self,
        market: Market,
        marks: Sequence[Landmarks],
        nodes: Nodes,
        near: Level | None,
        tolerance: float,
        stands_alone: bool,
    ) -> None:
        self.stands_alone = stands_alone
        self.market, self.trials = market, Trials(market, self._totals)
        super().__init__(self.trials.gaps)
        self.marks, self.nodes, self.near = marks, nodes, near
        # A survey needs the conditions' signs, and a rough root.
        self.residual = max(TOLERANCE, tolerance if tolerance >= DIFFERENCE else tolerance**1.5)
        self.has_failed = False
        self.jumps: list[np.ndarray] = []
        """Where a survey saw one condition change its sign, but found no root."""
        self.levels: dict[tuple[float, ...], Level] = {}

    def step(self, slopes: np.ndarray, gaps: np.ndarray) -> np.ndarray:
        return step_to_any_root(slopes, gaps)

    def _start_for(self, prices: Prices) -> Level | None:
        """For one price, v goes on along the line through the last two solutions on this grid."""
        if len(prices) > 1 or len(self.levels) < 2 or not self.market.problem.controls:
            return self.near
        ((earlier,), one), ((last,), other) = list(self.levels.items())[-2:]
        share = (next(iter(prices.values())) - last) / (last - earlier)
        if abs(share) > FARTHEST_GUESS or other.exits.any():
            return self.near
        return replace(other, v=other.v + share * (other.v - one.v))

    def _totals(self, prices: Prices) -> Totals | str:
        try:
            self.near = solve_on(
                self.market.problem.at(prices),
                self.marks,
                self.nodes,
                self._start_for(prices),
                self.residual,
                self.stands_alone,
                is_a_trial=True,
            )
        except NotConverged as error:
            self.has_failed = True
            return str(error)
        if self.near.v.size > MOST_KEPT:
            self.levels = dict(list(self.levels.items())[-3:])
        self.levels[tuple(prices.values())] = self.near
        wanted = set(totals_read(self.market.problem))
        missing = self.near.missing_density
        if infinite := sorted(wanted & self.near.infinite.keys()):
            return f"{infinite[0]} is infinite."
        return missing if missing and wanted - self.near.scalars.keys() else self.near.scalars

    def level(self, root: Root) -> Level:
        market, prices = self.market, self.market.prices(root.position)
        if (key := tuple(market.to_solve(prices).values())) not in self.levels:
            self._totals(market.to_solve(prices))
        found = self.levels[key]
        return replace(
            found,
            problem=found.problem.at(prices),
            masses=None if found.masses is None else found.masses * market.mass_ratio(prices),
            totals=market.scaled(prices, found.totals | found.statistics()),
            statistics=dict,
            residuals=found.residuals | {"prices": root.distance},
            prices=prices,
        )

    def secant(
        self, start: np.ndarray, slopes: np.ndarray, tolerance: float
    ) -> tuple[Root, Level] | None:
        """For one price and a close start: the root of the line through two solutions.

        Its error is about the product of their distances from it, which saves a third solve.
        """
        if not 0 < abs(move := self.step(slopes, self.gaps(start))) <= tolerance**0.5 / 2:
            return None
        if not self.is_defined(second := start + move):
            return None
        if not (rise := self.gaps(second) - self.gaps(start)):
            return None
        share, slopes = float(self.gaps(second)[0] / rise[0]), (rise / move)[None]
        levels = [self.level(Root(x, slopes, 0 * x)) for x in (second, start)]
        if not abs(share) < MOST_SHARE or any(x.masses is None or x.exits.any() for x in levels):
            return None
        root = Root(second - share * move, slopes, CURVATURE * share * move**2)
        found = blended(levels[0], levels[1], share)
        return root, replace(found, residuals=found.residuals | {"prices": root.distance})

    def _brackets(self) -> list[tuple[float, float]]:
        """For one price: neighbours between which the condition changes sign."""
        # Asset supplies blow up toward the ends of a range, so the positions crowd there.
        places = (1 - np.cos(np.linspace(0, np.pi, SURVEY + 1))) / 2
        places = list(places.clip(10 * EDGE, 1 - 10 * EDGE))
        for _ in range(7):
            gaps = [self.gaps(np.array([x]))[0] for x in places]
            pairs = list(zip(pairwise(places), pairwise(gaps), strict=True))
            if found := [
                x for x, (one, other) in pairs if (one > 0) != (other > 0) and one * other <= 0
            ]:
                return found
            # A root may lie just inside the part of the range where the model has a solution.
            places = sorted(
                places + [sum(x) / 2 for x, ends in pairs if np.isfinite(ends).sum() == 1]
            )
        return []

    def _beyond(self, roots: list[Root], tolerance: float) -> list[Root]:
        """From the nearest miss, without regard to the ranges."""
        if len(self.market.names) == 1:
            starts = sorted(
                filter(self.is_defined, map(np.array, list(self.seen))),
                key=lambda x: abs(self.gaps(x)[0]),
            )
        else:
            starts = [x.position for x in sorted(roots, key=lambda x: x.distance)]
        self.limits = BEYOND
        return [self.descend(start, tolerance, 5 * DIFFERENCE, most=20) for start in starts[:1]]

    def _interval_of_roots(self) -> list[Root]:
        """For one price: the middle of the positions at which its condition is flat at zero."""
        zeros = sorted(x for x, gaps in self.seen.items() if not gaps.any())
        middle = np.array(zeros[len(zeros) // 2] if zeros else [])
        if zeros and not self.gaps(middle + np.copysign(DIFFERENCE, 0.5 - middle)).any():
            return [Root(middle, np.zeros((1, 1)), np.zeros(1))]
        return []

    def nearest_miss(self, scales: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The position tried that has the smallest conditions; and those, over `scales`."""
        misses = {x: np.abs(gaps) / scales for x, gaps in self.seen.items()}
        best = min(misses, key=lambda x: np.nan_to_num(misses[x].max(), nan=np.inf))
        return np.array(best), misses[best]

    def usual_slopes(self, root: np.ndarray) -> np.ndarray:
        """Of each condition, between a root and the positions tried away from it."""
        distances = np.abs(np.array(list(self.seen)) - root).max(axis=1, keepdims=True)
        slopes = np.abs(list(self.seen.values())) / np.maximum(distances, NEAR)
        far = np.isfinite(slopes).all(axis=1) & (distances[:, 0] >= min(NEAR, distances.max()))
        return np.median(slopes[far], axis=0) + 1e-300 if far.any() else np.ones(root.size)

    def from_the_guess(self, tolerance: float) -> list[Root]:
        if (start := self.market.guessed()) is None or not self.is_defined(start):
            return []
        root = self.descend(start, tolerance, 5 * DIFFERENCE, most=12)
        return [root] if root.distance <= NEAR else []

    def survey(self, tolerance: float) -> list[Root]:
        """The distinct roots that are seen."""
        if (count := len(self.market.names)) == 1:
            brackets = self._brackets()
            if interval := self._interval_of_roots():
                return interval
            roots = [self.within(ends, tolerance, DIFFERENCE) for ends in brackets]
            # Bisection finds an interval that lies between two positions of the survey.
            if interval := self._interval_of_roots():
                return interval
            self.jumps = [x.position for x in roots if x.distance > NEAR]
        else:
            roots = []
            defined = filter(self.is_defined, islice(spread_out(count), 3 * SURVEY * count))
            for start in islice(defined, 3 * STARTS):
                roots.append(self.descend(start, tolerance, 5 * DIFFERENCE))
                if len(roots) >= STARTS and any(x.distance <= NEAR for x in roots):
                    break
        if not any(x.distance <= NEAR for x in roots):
            roots = self._beyond(roots, tolerance)
        found = list[Root]()
        for root in sorted((x for x in roots if x.distance <= NEAR), key=lambda x: x.distance):
            if all(
                np.abs(root.position - x.position).max() > 10 * NEAR * (count > 1) for x in found
            ):
                found.append(root)
        return sorted(found, key=lambda x: tuple(x.position))


class Clearing:
    """Finds the equilibrium on each grid in turn."""

    def __init__(self, problem: Problem, stands_alone: bool) -> None:
        self.stands_alone = stands_alone
        self.market, self.roots = Market(problem), list[Root]()
        self.caveats: list[str] = []
        self.surveyed: _Search | None = None
        self.scales = np.ones(len(self.market.names))
        """The usual slope of each condition."""
        self.uncleared: list[_Search] = []
        """On the last grids, if their conditions stayed some way from zero."""

    def solve(
        self,
        marks: Sequence[Landmarks],
        nodes: Nodes,
        near: Level | None,
        tolerance: float,
        shrinking: float = 0.0,
    ) -> Level | None:
        """None if there is none. The prices should move `shrinking` times as far as last time."""
        search = _Search(self.market, marks, nodes, near, tolerance, self.stands_alone)
        if not (self.roots and (found := self._followed(search, tolerance, shrinking))):
            search.limits, search.seen, self.surveyed = (EDGE, 1 - EDGE), {}, search
            roots = search.from_the_guess(tolerance) or search.survey(tolerance)
            if not roots:
                return None
            found, self.roots = (roots[0], search.level(roots[0])), []
            self.caveats = [self._several(roots)] if len(roots) > 1 else []
            if is_singular(roots[0].slopes):
                self.caveats = [self._line_of_roots(roots[0])]
            self.scales = search.usual_slopes(roots[0].position)
        self.roots.append(found[0])
        # A secant's root is close to solutions that miss by the root of the tolerance.
        is_open = search.nearest_miss(self.scales)[1].max() > tolerance**0.5
        self.uncleared = [*self.uncleared[-1:], search] if is_open else []
        return found[1]

    def _followed(
        self, search: _Search, tolerance: float, shrinking: float
    ) -> tuple[Root, Level] | None:
        last, before = (x.position + x.remaining for x in (self.roots[-1], self.roots[-2:][0]))
        start, slopes = last + shrinking * (last - before), self.roots[-1].slopes
        search.limits = BEYOND
        if not search.is_defined(start):
            return None
        if start.size == 1 and (found := search.secant(start, slopes, tolerance)):
            return found
        root = search.descend(start, tolerance, DIFFERENCE, slopes, 25)
        return (root, search.level(root)) if root.distance <= NEAR else None

    def left_open(self) -> dict[str, float]:
        """How far each price was from clearing, summed over the last two grids."""
        found = dict.fromkeys(self.market.names, 0.0)
        for root in self.roots[-2:]:
            at, cleared = (self.market.prices(root.position + x) for x in (0, root.remaining))
            found = {name: x + abs(cleared[name] - at[name]) for name, x in found.items()}
        return found

    def refusal(self) -> Exception:
        assert self.surveyed
        remedy = [self._jump_at(x) for x in self.surveyed.jumps[:1]]
        refusal = self.surveyed.trials.refusal(self.surveyed.seen, *remedy)
        return NotConverged(str(refusal)) if self.surveyed.has_failed else refusal

    def _jump_at(self, position: np.ndarray, k: int = 0) -> str:
        return (
            f"The condition {self.market.problem.conditions[k].label} changes its sign at about "
            f"{listed(self.market.prices(position), 4)}, but by a jump, and is never zero."
        )

    def require_no_jump(self) -> None:
        """A grid's conditions have small jumps, which shrink with its steps. A model's do not."""
        if len(self.uncleared) < 2:
            return
        assert self.surveyed
        coarse, fine = self.uncleared
        position, misses = fine.nearest_miss(self.scales)
        k = int(misses.argmax())
        before = coarse.jump_beside(coarse.nearest_miss(self.scales)[0], k, NEAR)
        if before and abs(fine.jump_beside(position, k, NEAR) / before - 1) < SAME_JUMP:
            raise self.surveyed.trials.refusal(self.surveyed.seen, self._jump_at(position, k))

    def require_in_range(self, prices: Prices) -> None:
        assert self.surveyed
        if not all(
            low <= prices[name] <= high for name, (low, high) in self.market.problem.prices.items()
        ):
            remedy = f"There is one beyond it, at {listed(prices, 5)}."
            raise self.surveyed.trials.refusal(self.surveyed.seen, remedy)

    def _line_of_roots(self, root: Root) -> str:
        return (
            "There are several equilibria: the conditions hold on a whole interval of prices, "
            f"around {listed(self.market.prices(root.position), 3)}. This is one of them. A "
            "condition may repeat another, as by Walras's law."
        )

    def _several(self, roots: list[Root]) -> str:
        places = "; ".join(listed(self.market.prices(x.position), 3) for x in roots)
        return (
            f"There are several equilibria: a coarse grid has them at {places}. This is the first. "
            "Narrow the prices' ranges to get another."
        )
