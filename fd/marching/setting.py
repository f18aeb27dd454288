"""A problem's grids and dates, and what is given at both ends of time on each."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import scipy.sparse

from ...data.answers.dates import NEGLIGIBLE, require_inside
from ...models import InputError, NotConverged, SolveError
from ...models.quadrature import trapezoid_weights
from ...numerics.clock import Clock
from ...numerics.projection import along_axes, sharing
from ...problem import Problem
from ...problem.hamiltonian import Hamiltonian
from ...problem.landmarks import Landmarks, timeline_of
from ...problem.marks import marks_for
from ...problem.passes import with_a_steady_state
from ...problem.prices import Quotes, anchors_of
from ..core.grid import Grid
from ..core.solver import Shape
from ..monotone.cutting import Cuts, cuts_for
from ..monotone.grading import Axis, Density, demands_of, priors_of, with_pilot
from ..monotone.level import Level
from ..monotone.plans import plan_for
from ..monotone.policy import Guess
from ..monotone.scheme import Nodes
from .stepping import Mesh, Path

CLEARING = {1: 1e-12, 2: 1e-8, 3: 1e-6}
"""For a steady state's prices, as a share of their ranges, by the number of states. A price that
acts through a flow must make up any gap within the first step, however short that is."""
PARTS = 8
"""A node's mass moves to another grid in so many parts, or it would leave stripes."""


class TooCoarse(NotConverged):
    """A grid misses a steady state that another one has."""


def _start(problem: Problem, tolerance: float | None) -> Cuts | str:
    """The first steady state, or why it gives no distribution."""
    time, objective = problem.time, problem.objective
    assert time and objective
    # With a finite horizon, the problem without one need have no solution.
    is_optional = objective.terminal and not problem.prices
    if is_optional and time.no_start:
        return time.no_start
    try:
        return next(cuts_for(with_a_steady_state(time.before), tolerance, stands_alone=False))
    except (InputError, SolveError) as error:
        if not is_optional or time.has_own_start:
            raise type(error)(f"In the steady state of time zero: {error}") from None
        return f"There is no stationary density to start from. {error}"


def _reaching(problem: Problem, other: Problem) -> Problem:
    """With its cuts at least as far out as those of another, and reflecting where those do."""
    for axis, side, end in problem.cut_ends:
        theirs = other.intervals[axis]
        if not theirs.ends[side].is_cut:
            continue
        if (2 * side - 1) * (theirs.box[side] - problem.intervals[axis].box[side]) > 0:
            problem = problem.with_cut(axis, side, theirs.box[side])
        if theirs.ends[side].kind == "slope":
            problem = problem.with_end(axis, side, end._replace(kind="slope"))
    return problem


def _spread(old: np.ndarray, new: np.ndarray) -> scipy.sparse.csc_array:
    """The matrix that moves masses to other nodes, and keeps their mean."""
    widths = trapezoid_weights([old])
    widths[[0, -1]] = 0
    widths = np.minimum(widths, 2 * np.minimum(old - new[0], new[-1] - old)).clip(0)
    shares = (np.arange(PARTS) + 0.5) / PARTS - 0.5
    return sum(sharing(new, (old + x * widths).clip(new[0], new[-1]), 1 / PARTS) for x in shares)


def _mean_density(parts: Sequence[tuple[Density, Landmarks]], x: np.ndarray) -> np.ndarray:
    return np.mean([f(x.clip(marks.ends[0].at, marks.ends[1].at)) for f, marks in parts], axis=0)


class Setting:
    def __init__(self, problem: Problem, tolerance: float | None, is_signed: bool = False) -> None:
        time, objective = problem.time, problem.objective
        assert time and objective
        self.after, self.last_value = None, objective.terminal
        returns = self.last_value is None and time.before is time.after
        start = None if returns else _start(problem, tolerance)
        if isinstance(start, Cuts) and start.grids.pilot.masses is not None:
            problem = _reaching(problem, start.grids.problem)
        if self.last_value is None:
            self.after = next(
                cuts_for(_reaching(time.after, problem), tolerance, stands_alone=False)
            )
            problem = _reaching(problem, self.after.grids.problem)
        start = start or self.after
        self.before: Cuts | None = None
        self.missing_density = start if isinstance(start, str) else None
        if isinstance(start, Cuts):
            self.missing_density = start.grids.pilot.missing_density
            self.before = None if self.missing_density else start
        for cuts in filter(None, (self.after, self.before)) if problem.process.landing else ():
            pieces = cuts.grids.problem.process.pieces
            problem = problem.with_pieces(max(pieces, problem.process.pieces))
        self.problem, self.plan = problem, plan_for(problem)
        self.clock, self.quotes = Clock(timeline_of(problem)), Quotes(problem, is_signed)
        self.steady = {k: x for k, x in (("before", self.before), ("after", self.after)) if x}
        self._mark_out()

    def _mark_out(self) -> None:
        all_grids = list(dict.fromkeys(x.grids for x in self.steady.values()))
        if self.after:
            self.marks, self.priors = self.after.grids.marks, self.after.grids.priors
        else:
            self.marks = marks_for(self._at_the_horizon, not self.problem.prices)
            self.priors = priors_of(self.problem, self.marks)
        self.known = [[x.axes[k] for x in all_grids] for k in range(len(self.marks))]
        self.axes = [
            self._blended(k, [] if self.after else [prior.density])
            for k, prior in enumerate(self.priors)
        ]

    @property
    def usual_prices(self) -> dict[str, float]:
        """Those of a steady state, from which the search for a path starts."""
        cuts = self.after or self.before
        known = {**self.problem.values, **(cuts.grids.pilot.prices if cuts else {})}
        return {name: float(known[name]) for name in self.problem.prices}

    @property
    def _at_the_horizon(self) -> Problem:
        return self.problem.at_date(self.clock.length, self.usual_prices)

    def _blended(self, k: int, own: Sequence[Density]) -> Axis:
        """Along one state: the steady states' gradings, and these densities of nodes."""
        marks, known = self.marks[k], self.known[k]
        parts = [*((x.density, x.marks) for x in known), *((density, marks) for density in own)]
        more = np.concatenate([x.x for x in (self.priors[k], *known)])
        binds = [True, any(x.binds[1] for x in known)]
        return Axis(marks, partial(_mean_density, parts), more, binds)

    def follow(self, mesh: Mesh, path: Path) -> None:
        """Place the nodes where a pilot solution asks for them."""
        for k, (prior, x) in enumerate(zip(self.priors, mesh.nodes.grid.axes, strict=False)):
            demands = [
                demands_of(step.problem, mesh.nodes.grid, step.v, masses, k)
                for step, masses in list(zip(path.steps, path.masses[1:], strict=True))[::2]
            ]
            usual = [
                np.mean([each / (each @ np.diff(x) or 1) for each in kind], axis=0)
                for kind in zip(*demands, strict=True)
            ]
            density = with_pilot(prior, x, usual, self.plan.adaptation, self.plan.shortest[k])
            self.axes[k] = self._blended(k, [density])

    def nodes(self, cells: Shape, halvings: int) -> Nodes:
        """They sit on the breaks, and on the last steady state's thresholds."""
        axes, thresholds = [], self.after.grids.pilot.places if self.after else ()
        for count, axis in zip(cells, self.axes, strict=True):
            pins = axis.pins(count, len(cells), thresholds, apart=1e-6)
            axes.append(axis.nodes(axis.share_out(count, pins) << halvings, pins))
        return Nodes(self.problem.dimensions, Grid((*axes, *self.problem.regimes.values())))

    def _steady_state(self, cuts: Cuts, nodes: Nodes) -> Level:
        grids, count = cuts.grids, len(self.marks)
        own, axes = grids.problem, nodes.grid.axes[:count]
        if own.box != self.problem.box:
            nodes = grids.graded(tuple(x.size for x in axes))
        elif cuts is not self.after:
            nodes = Nodes(own.dimensions, Grid((*axes, *own.regimes.values())))
        try:
            level = grids.on(nodes, CLEARING[count])
        except SolveError as error:
            raise TooCoarse(f"One of the path's grids has no steady state. {error}") from None
        if level.masses is None and grids.pilot.masses is not None:
            raise TooCoarse(
                f"One of the path's grids has no stationary density. {level.missing_density}"
            )
        return level

    def _first_masses(self, start: Level, nodes: Nodes) -> np.ndarray | None:
        if start.masses is None or start.problem.box == self.problem.box:
            return start.masses
        points = dict(zip(start.problem.dimensions, start.grid.points, strict=True))
        require_inside(self.problem, points, start.masses, NEGLIGIBLE)
        count = len(self.marks)
        return along_axes(
            list(map(_spread, start.grid.axes[:count], nodes.grid.axes)), start.masses
        )

    def terminal(self, agents: Problem, nodes: Nodes) -> Guess:
        """On a jump, each side counts by its share of the cell."""
        assert self.last_value
        v, controls = agents.checked(self.last_value, nodes.points), np.zeros(0)
        if any(x.kind == "jump" for marks in self.marks for x in marks.of(self.last_value.label)):
            v = nodes.beside(partial(agents.evaluate, self.last_value), {})
        if agents.controls:
            hamiltonian = Hamiltonian(agents)
            at = hamiltonian.bounded({name: x.ravel() for name, x in nodes.points.items()})
            names = [*agents.terms, *(x.label for x in agents.process.rates())]
            controls = hamiltonian.first_choice(at | dict.fromkeys(names, np.zeros(v.size)))
        return Guess(np.array(v), controls, False)

    def mesh(self, nodes: Nodes, dates: np.ndarray) -> tuple[Mesh, dict[str, Level]]:
        """With the steady states "before" and "after" that there are."""
        found = {x.grids: x for x in self.steady.values()}
        solved = {grids: self._steady_state(cuts, nodes) for grids, cuts in found.items()}
        levels = {end: solved[cuts.grids] for end, cuts in self.steady.items()}
        if after := levels.get("after"):
            last = after.guess()
        else:
            last = self.terminal(self._at_the_horizon, nodes)
        first = self._first_masses(levels["before"], nodes) if self.before else None
        ends = (levels[x].prices if x in levels else {} for x in ("before", "after"))
        given = first, last, anchors_of(self.problem, *ends)
        mesh = Mesh(self.problem, self.marks, self.clock, self.quotes, nodes, dates, *given)
        return mesh, levels
