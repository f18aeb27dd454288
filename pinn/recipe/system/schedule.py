"""The loops of training for a system: routes from the guess, finer pieces, and then the density."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np

from ....problem.system.ends import FAR_ORDER, HIGHEST_ORDER
from ....problem.system.equations import Equations
from ..base import Training
from ..plan import PATIENCE, Plan, Progress
from . import checks, newton
from .newton import Functions, Jacobian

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
NEAR = 1e-2
"""Steps that stay below this, and do not end, are those of pieces that are too long."""


class Layout(Protocol):
    """A system's first pieces."""

    equations: Equations

    def guess(self, numbers: Mapping[str, float], plan: Plan, rng: np.random.Generator) -> Any:
        """The networks that start from the model's guess."""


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
    density: Any = None
    """Its networks, or why there is none."""


def routes(equations: Equations) -> list[Route]:
    """Those that keep near the guess come first, since far from it there may be other roots."""
    plainly = Route(equations.guessed_numbers)
    starts = [plainly.numbers, *equations.other_numbers()] if plainly.numbers else []
    starts.sort(key=lambda x: equations.widths(x).max() > 1)
    held = [Route(x, True, reach=REACH * equations.widths(x).max()) for x in starts]
    bold = plainly._replace(is_careful=False)
    return [*held, plainly, bold, plainly._replace(time=np.inf), bold._replace(time=np.inf)]


def begun(layout: Layout, route: int, plan: Plan, rng: np.random.Generator) -> Search:
    numbers, holds_numbers, is_careful, time, _ = routes(layout.equations)[route]
    networks = layout.guess(numbers, plan, rng)
    return Search(Functions(networks, numbers, holds_numbers, is_careful, time), route)


class Schedule(ABC):
    """In any number of states."""

    highest_closure = HIGHEST_ORDER
    rough_goal = np.inf
    """Held numbers are set free once the pieces meet this. A condition may misread coarser ones."""

    def __init__(self, layout: Layout, search: Search, training: Training) -> None:
        self.layout, self.search, self.routes = layout, search, routes(layout.equations)
        self.plan, self.random, self.report = training

    @abstractmethod
    def linearised(self, functions: Functions, rng: np.random.Generator | None = None) -> Any:
        """The `Jacobian` of the next step; or with `rng`, that of Newton's for a check."""

    @abstractmethod
    def refined(self, fresh: Any, with_conditions: bool = True) -> tuple[float, Any]:
        """The largest error of any piece; and the networks on finer pieces, if any are split."""

    @abstractmethod
    def first_density(self) -> Any:
        """Or the reason why there is none."""

    @abstractmethod
    def density_step(self, g: Any) -> tuple[Any, float]:
        """With its loss."""

    def _lost(self) -> Search:
        """On to the next route, unless this one has already come near a solution."""
        search = self.search
        if search.progress.least < NEAR:
            return self._done(search.progress)
        ends = (*search.ends_of_routes, search.functions.numbers)
        if search.route + 1 == len(self.routes):
            first = begun(self.layout, 0, self.plan, self.random())
            checks.require_no_dead_end(self.linearised(first.functions, self.random()), ends)
            return first._replace(progress=Progress(is_done=True))
        found = begun(self.layout, search.route + 1, self.plan, self.random())
        return found._replace(ends_of_routes=ends)

    def _done(self, progress: Progress) -> Search:
        functions = self.search.best or self.search.functions
        progress = progress._replace(error=progress.least, is_done=True)
        return self.search._replace(functions=functions, best=None, progress=progress)

    def _back_in_time(self, jacobian: Jacobian, move: newton.Move, noise: float) -> Search:
        functions, progress, found = self.search.functions, self.search.progress, None
        # The first step must also make the guess meet the ends, however short it is.
        if move.size < TOO_FAR or progress.change == np.inf or not functions.is_careful:
            found = newton.damped(functions, jacobian, move, noise)
        if found and found.time == np.inf:
            found = found._replace(holds_numbers=found.holds_numbers and self.rough_goal < np.inf)
            return self.search._replace(functions=found, progress=Progress())
        if functions.time < SHORTEST_TIME or progress.steps >= MOST_TIME_STEPS:
            return self._lost()
        if found:
            return self.search._replace(
                functions=found, progress=progress._replace(change=move.size)
            )
        return self.search._replace(functions=functions._replace(time=functions.time / 4))

    def _by_newton(self, jacobian: Jacobian, move: newton.Move, noise: float) -> Search:
        functions, route, progress, *_ = self.search
        if not (found := newton.damped(functions, jacobian, move, noise)):
            if functions.is_careful and (move.size < NEAR or progress.error < np.inf):
                return self.search._replace(functions=functions._replace(is_careful=False))
            return self._lost()
        self.search = self.search._replace(
            functions=found, progress=progress._replace(change=move.size)
        )
        if self.layout.equations.widths(found.numbers).max() > self.routes[route].reach:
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
        jacobian = self.linearised(functions)
        if not jacobian.at.is_finite(functions.holds_numbers):
            return self._lost(), np.inf
        move = jacobian.move_from(jacobian.at, functions.holds_numbers, self.plan.optimizer)
        taken = self._back_in_time if functions.time < np.inf else self._by_newton
        return taken(jacobian, move, jacobian.noise(move)), jacobian.loss()

    def _has_better_closure(self, jacobian: Jacobian) -> bool:
        """The orders on a far end make an asymptotic series, to follow while it shrinks fast."""
        closure, orders = self.search.functions.closure, jacobian.first_closures().values()
        if (
            FAR_ORDER not in {x.order for x in orders}
            or FAR_ORDER + closure >= self.highest_closure
        ):
            return False
        own, higher, highest = (
            jacobian.closed_at(closure + k).move_from(jacobian.at) for k in range(3)
        )
        return max(highest.distance(higher), self.plan.goal) < higher.distance(own) / 3

    def _next_round(self) -> Search:
        search, functions = self.search, self.search.functions
        fresh = self.linearised(functions, self.random())
        if functions.holds_numbers:
            error, finer = self.refined(fresh, with_conditions=False)
            change = (
                {"networks": finer}
                if finer and error > self.rough_goal
                else {"holds_numbers": False}
            )
            return search._replace(functions=functions._replace(**change), progress=Progress())
        is_first = search.progress.least == np.inf and search.route + 1 < len(self.routes)
        if is_first and not fresh.at.conditions.is_inside:
            return self._lost()
        error, finer = self.refined(fresh)
        if (progress := search.progress.after(error)).error <= progress.least:
            self.search = search = search._replace(best=functions)
        if finer and progress.idle < PATIENCE:
            return search._replace(functions=functions._replace(networks=finer), progress=progress)
        if progress.error < NEAR and self._has_better_closure(fresh):
            functions = functions._replace(closure=functions.closure + 1)
            return search._replace(functions=functions, progress=Progress(error=progress.error))
        return self._done(progress)

    def _keep(self, search: Search, name: str, loss: float) -> None:
        self.search = search
        self.report(search, name, loss)

    def run(self) -> Search:
        while not self.search.progress.is_done:
            search, loss = self._step()
            self._keep(search, "equations", loss)
        if self.search.density is None and self.search.progress.error < np.inf:
            checks.require_sound(self.linearised(self.search.functions, self.random()))
            self.search = self.search._replace(density=self.first_density())
        while (g := self.search.density) and not (isinstance(g, str) or g.progress.is_done):
            found, loss = self.density_step(g)
            self._keep(self.search._replace(density=found), "density", loss)
        return self.search
