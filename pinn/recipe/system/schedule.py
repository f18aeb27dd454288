"""The loops of training for a system: routes from the guess, finer pieces, and then the density."""

from typing import NamedTuple

import numpy as np

from ....problem.system.ends import FAR_ORDER, HIGHEST_ORDER
from .. import density
from ..base import Training
from ..density import Density
from ..plan import PATIENCE, Plan, Progress, splits_of
from ..rows import by_piece
from . import checks, newton, population
from .layout import DEEPER, Line
from .linearised import Linearised
from .newton import Functions

FIRST_TIME, SHORTEST_TIME = 0.3, 1e-6
"""Of a step back in time. The first moves the guess by about a quarter of the way."""
TOO_FAR = 3 * newton.LARGEST
"""A step that changes the unknowns by more is taken again, with less time."""
REACH = 2.0
"""The factor by which the range may grow, on the first routes."""
MOST_STEPS, MOST_TIME_STEPS = 25, 60
"""Of Newton's on one set of pieces, and of those back in time."""
UNRESOLVED = 0.3
"""Steps pause at a change under this share of what the networks cannot fit."""
STALLED = 0.8
"""They also pause at a small change that is above this share of the one before."""
LEAST_POWER = 0.5
"""The error that a straight piece causes is taken to fall at least like this power of its width."""
NEAR = 1e-2
"""Steps that stay below this, and do not end, are those of pieces that are too long."""


class Route(NamedTuple):
    """One way from the guess to a solution."""

    numbers: dict[str, float]
    holds_numbers: bool = False
    """While it steps back in time."""
    is_careful: bool = True
    time: float = FIRST_TIME
    reach: float = np.inf
    """How long the range may become, over its guess."""


class Search(NamedTuple):
    """Where training stands."""

    functions: Functions
    route: int = 0
    """Its place among the routes. It is -1 for a start from another solution."""
    progress: Progress = Progress()
    best: Functions | None = None
    """Those with the least error so far, on this route."""
    ends_of_routes: tuple[dict[str, float], ...] = ()
    """The numbers at which each earlier route was lost."""
    density: Density | str | None = None


def routes(line: Line) -> list[Route]:
    """Those that keep near the guess come first, since far from it there may be other roots."""
    equations, plainly = line.equations, Route(line.equations.guessed_numbers)
    starts = [plainly.numbers, *equations.other_numbers()] if plainly.numbers else []
    starts.sort(key=lambda x: equations.widths(x)[0] > 1)
    held = [Route(x, True, reach=REACH * equations.widths(x)[0]) for x in starts]
    bold = plainly._replace(is_careful=False)
    return [*held, plainly, bold, plainly._replace(time=np.inf), bold._replace(time=np.inf)]


def begun(line: Line, route: int, plan: Plan, rng: np.random.Generator) -> Search:
    numbers, holds_numbers, is_careful, time, _ = routes(line)[route]
    networks = line.guess(numbers, plan, rng)
    return Search(Functions(networks, numbers, holds_numbers, is_careful, time), route)


class Schedule:
    def __init__(self, line: Line, search: Search, training: Training) -> None:
        self.line, self.search, self.routes = line, search, routes(line)
        self.plan, self.random, self.report = training

    def _lost(self) -> Search:
        """On to the next route, unless this one has already come near a solution."""
        search = self.search
        if search.progress.least < NEAR:
            return self._done(search.progress)
        ends = (*search.ends_of_routes, search.functions.numbers)
        if search.route + 1 == len(self.routes):
            checks.require_no_dead_end(self.line, ends, self.plan)
            first = begun(self.line, 0, self.plan, self.random())
            return first._replace(progress=Progress(is_done=True))
        found = begun(self.line, search.route + 1, self.plan, self.random())
        return found._replace(ends_of_routes=ends)

    def _done(self, progress: Progress) -> Search:
        functions = self.search.best or self.search.functions
        progress = progress._replace(error=progress.least, is_done=True)
        return self.search._replace(functions=functions, best=None, progress=progress)

    def _back_in_time(self, jacobian: Linearised, move: newton.Move, noise: float) -> Search:
        functions, progress, found = self.search.functions, self.search.progress, None
        # The first step must also make the guess meet the ends, however short it is.
        if move.size < TOO_FAR or progress.change == np.inf or not functions.is_careful:
            found = newton.damped(functions, jacobian, move, noise)
        if found and found.time == np.inf:
            found = found._replace(holds_numbers=False)
            return self.search._replace(functions=found, progress=Progress())
        if functions.time < SHORTEST_TIME or progress.steps >= MOST_TIME_STEPS:
            return self._lost()
        if found:
            return self.search._replace(
                functions=found, progress=progress._replace(change=move.size)
            )
        return self.search._replace(functions=functions._replace(time=functions.time / 4))

    def _by_newton(self, jacobian: Linearised, move: newton.Move, noise: float) -> Search:
        functions, route, progress, *_ = self.search
        if not (found := newton.damped(functions, jacobian, move, noise)):
            if functions.is_careful and (move.size < NEAR or progress.error < np.inf):
                return self.search._replace(functions=functions._replace(is_careful=False))
            return self._lost()
        self.search = self.search._replace(
            functions=found, progress=progress._replace(change=move.size)
        )
        if self.line.equations.widths(found.numbers)[0] > self.routes[route].reach:
            return self._lost()
        is_late = progress.steps >= MOST_STEPS
        has_stalled = (
            STALLED * progress.change < move.size < np.clip(noise, newton.SMALL, 10 * NEAR)
        )
        if move.size <= max(self.plan.goal, UNRESOLVED * min(noise, NEAR)) or has_stalled:
            return self._next_round()
        if is_late:
            return self._next_round() if move.size < NEAR else self._lost()
        return self.search

    def _step(self) -> tuple[Search, float]:
        """With the loss before it."""
        functions, _, progress, *_ = self.search
        self.search = self.search._replace(progress=progress._replace(steps=progress.steps + 1))
        jacobian = newton.linearised(self.line, functions, self.plan.points)
        if not (at := jacobian.at).is_finite(functions.holds_numbers):
            return self._lost(), np.inf
        loss = float(np.square(by_piece(rows := jacobian.rows(at), at.networks)).sum())
        move = newton.move_from(at, jacobian, functions.holds_numbers, self.plan.optimizer)
        left = by_piece([x.moved(move.numbers) for x in rows], move.networks).max()
        taken = self._back_in_time if functions.time < np.inf else self._by_newton
        return taken(jacobian, move, max(left, jacobian.cost_of_viscosity())), loss

    def _has_better_closure(self, jacobian: Linearised) -> bool:
        """The orders on a far end make an asymptotic series, to follow while it shrinks fast."""
        closure, at = self.search.functions.closure, jacobian.at
        orders = {x.order for x in jacobian.first_closures().values()}
        if FAR_ORDER not in orders or FAR_ORDER + closure >= HIGHEST_ORDER:
            return False
        own, higher, highest = (
            newton.move_from(at, Linearised(at, 0.0, closure + k, False)) for k in range(3)
        )
        return max(highest.distance(higher), self.plan.goal) < higher.distance(own) / 3

    def _next_round(self) -> Search:
        """The residuals on fresh points decide where to split."""
        search, line, functions = self.search, self.line, self.search.functions
        fresh = newton.linearised(line, functions, self.plan.points, self.random())
        is_first = search.progress.least == np.inf and search.route + 1 < len(self.routes)
        if is_first and not fresh.at.conditions.is_inside:
            return self._lost()
        errors = np.nan_to_num(by_piece(fresh.rows(fresh.at), functions.networks), nan=1, posinf=1)
        rises = line.rises(fresh.at.u[0] / fresh.usual)
        if before := search.best:
            rises = rises.clip(None, newton.distance(fresh, before) * DEEPER**LEAST_POWER)
        progress = search.progress.after(float(max(errors.max(), *rises)))
        if progress.error <= progress.least:
            self.search = search = search._replace(best=functions)
        pieces, goal = fresh.sample.pieces, self.plan.goal
        splits = splits_of(pieces, errors * ~fresh.at.straight.any(1), fresh.sample.is_corner, goal)
        finer = line.deepened(pieces.with_edges(splits), rises > max(goal, errors.max()))
        if finer.size > pieces.size and progress.idle < PATIENCE:
            functions = functions._replace(networks=functions.networks.on(finer))
            return search._replace(functions=functions, progress=progress)
        if progress.error < NEAR and self._has_better_closure(fresh):
            functions = functions._replace(closure=functions.closure + 1)
            return search._replace(functions=functions, progress=Progress(error=progress.error))
        return self._done(progress)

    def _keep(self, search: Search, name: str, loss: float) -> None:
        self.search = search
        self.report(search, name, loss)

    def run(self) -> Search:
        line, plan = self.line, self.plan
        while not self.search.progress.is_done:
            search, loss = self._step()
            self._keep(search, "equations", loss)
        functions = self.search.functions
        if self.search.density is None and self.search.progress.error < np.inf:
            checks.require_sound(line, functions, plan, self.random())
            first = population.first_density(line, functions, plan, self.random())
            self.search = self.search._replace(density=first)
        while isinstance(g := self.search.density, Density) and not g.progress.is_done:
            own = population.population_of(line, functions)
            found, loss = density.step(own, g, plan, self.random())
            self._keep(self.search._replace(density=found), "density", loss)
        return self.search
