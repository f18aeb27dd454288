"""The search for prices that meet the conditions, given the agents' totals at any prices."""

from collections.abc import Callable
from itertools import islice, pairwise

import numpy as np

from ....models import NotConverged
from ....numerics.roots import EDGE, CubeSearch, Root, spread_out
from ....problem.prices import Market, Prices, Totals, Trials

TRIES = 12
"""Positions at which the agents' problem may fail to have a solution, before the search ends."""
NEAR, DIFFERENCE = 2e-3, 0.01
"""As shares of the ranges: where the rough search ends, and its step for slopes."""
OUTWARD = np.array([0.8, 0.93, 0.98, 0.998, 0.9999])
"""Where one price is tried after the centre of its range, and likewise on the other side."""
UNSOLVED = "The networks found no solution."

Solve = Callable[[Prices], Totals | str]


def _by_bracket(search: CubeSearch) -> list[Root]:
    """For one price: outward from the centre, first on the side where the condition nears zero."""
    centre, above = (search.gaps(np.array([x]))[0] for x in (0.5, OUTWARD[0]))
    sides = [OUTWARD, 1 - OUTWARD][:: -1 if abs(above) > abs(centre) else 1]
    known = {0.5: centre} if np.isfinite(centre) else {}
    for place in (OUTWARD[0], *np.ravel(sides)):
        if search.is_defined(np.array([place])):
            known[place] = search.gaps(np.array([place]))[0]
        for low, high in pairwise(sorted(known)):
            if known[low] * known[high] <= 0:
                return [search.within((low, high), NEAR, DIFFERENCE)]
    return []


def _from_starts(search: CubeSearch, size: int) -> list[Root]:
    roots, positions = list[Root](), islice(spread_out(size), TRIES)
    for start in islice(filter(search.is_defined, positions), 2):
        roots.append(search.descend(start, NEAR, DIFFERENCE, most=25))
        if roots[-1].distance < 5 * NEAR:
            break
    return roots


def rough_root(market: Market, solve: Solve, start: Root | None) -> Root:
    """From the root of a model nearby, if there is one. It raises where it finds none."""
    trials, size, roots = Trials(market, solve), len(market.names), []
    search = CubeSearch(trials.gaps)
    if start and search.is_defined(start.position):
        roots.append(search.descend(start.position, NEAR, DIFFERENCE, start.slopes, 10))
    if not any(x.distance < 5 * NEAR for x in roots):
        roots += _by_bracket(search) if size == 1 else _from_starts(search, size)
    if not roots or not (root := min(roots, key=lambda x: x.distance)).distance < 5 * NEAR:
        refusal, failed = trials.refusal(search.seen), UNSOLVED in trials.solved.values()
        raise NotConverged(f"{refusal}\nfd tells whether there is one.") if failed else refusal
    return root


def closer_root(
    market: Market, solve: Solve, root: Root, tolerance: float, difference: float, most: int
) -> Root:
    """With solutions that are more accurate than those of the rough search."""
    search = CubeSearch(Trials(market, solve).gaps)
    start = (root.position + root.remaining).clip(EDGE, 1 - EDGE)
    if not search.is_defined(start):
        return root
    return search.descend(start, tolerance, difference, root.slopes, most)
