"""The grids and the dates of a `Transition`, and what is given at both ends of time on each."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import scipy.sparse

from ....models import (
    Diffusion,
    Equilibrium,
    InputError,
    NotConverged,
    SolveError,
    Transition,
    Value,
)
from ....models.declared.hamiltonian import Hamiltonian
from ....models.declared.landmarks import Landmarks, landmarks_of
from ....models.declared.prices import Market
from ....models.declared.structure import TERMINAL
from ....models.declared.transition.clock import Clock
from ....models.declared.transition.quotes import Quotes
from ....models.declared.transition.results import NEGLIGIBLE, require_inside
from ....models.quadrature import trapezoid_weights
from ....models.sharing import along_axes, sharing
from ...core.grid import Grid
from ...core.solver import Shape
from ..axes import Axis, Density, demands_of, prior_density, with_pilot
from ..cutting import Cuts, ladders_for
from ..ladder import MOST_PINS
from ..level import Level
from ..plans import plan_for
from ..policy import Guess
from ..scheme import Nodes
from .stepping import Course, Path

CLEARING = {1: 1e-12, 2: 1e-8, 3: 1e-6}
"""For a steady state's prices, as a share of their ranges, by the number of states. A price that
acts through a flow must make up any gap within the first step, however short that is."""
PARTS = 8
"""A node's mass moves to another grid in so many parts, or it would leave stripes."""


class TooCoarse(NotConverged):
    """A grid misses a steady state that another one has."""


def _start(model: Transition, tolerance: float | None) -> Cuts | str:
    """The first steady state, or why it gives no distribution."""
    if model.terminal is not None and model.no_start and not model.prices:
        return model.no_start
    try:
        cuts = ladders_for(model.before, tolerance)[0]
    except (InputError, SolveError) as error:
        # With a finite horizon, the problem without one need have no solution.
        if model.terminal is None or model.prices or model.start is not None:
            raise type(error)(f"In the steady state of time zero: {error}") from None
        return f"There is no stationary density to start from. {error}"
    return cuts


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
    def __init__(self, model: Transition, tolerance: float | None, is_signed: bool = False) -> None:
        self.after = None
        if model.terminal is None:
            self.after = ladders_for(model.after, tolerance)[0]
            if model.agents.cut_ends:
                model = model.cut_at(self.after.ladder.model.cut_depth)
        start = self.after if self.after and model.returns else _start(model, tolerance)
        self.before: Cuts | None = None
        self.missing_density = start if isinstance(start, str) else None
        if isinstance(start, Cuts):
            self.missing_density = start.screened(start.ladder.pilot).missing_density
            self.before = None if self.missing_density else start
        self.model, self.agents = model, model.agents
        self.clock, self.quotes = Clock(model), Quotes(model, is_signed)
        self.plan = plan_for(self.agents, bool(model.prices))
        self.steady = {k: x for k, x in (("before", self.before), ("after", self.after)) if x}
        self.scaling = Market(model.after).scaling if isinstance(model.after, Equilibrium) else []
        self._mark_out()

    def _mark_out(self) -> None:
        ladders = list(dict.fromkeys(x.ladder for x in self.steady.values()))
        if self.after:
            self.marks, self.priors = self.after.ladder.marks, self.after.ladder.priors
        else:
            agents = self.model.agents_at(self.model.length, self.usual_prices)
            self.marks, self.priors = landmarks_of(agents, not self.model.prices), []
            for state, marks in zip(agents.box, self.marks, strict=True):
                stops = [isinstance(agents.end(state, side), Value) for side in (0, 1)]
                self.priors.append(Axis(marks, prior_density(marks, stops)))
        self.known = [[x.axes[k] for x in ladders] for k in range(len(self.marks))]
        self.axes = [
            self._blended(k, [] if self.after else [prior.density])
            for k, prior in enumerate(self.priors)
        ]

    @property
    def usual_prices(self) -> dict[str, float]:
        """Those of a steady state, from which the search for a path starts."""
        if not isinstance(economy := self.model.after, Equilibrium):
            return {}
        cuts = self.after or self.before
        known = economy.central_prices | (cuts.ladder.pilot.model.to_dict() if cuts else {})
        return {name: known[name] for name in economy.prices}

    def _blended(self, k: int, own: Sequence[Density]) -> Axis:
        """Along one state: the steady states' gradings, and these densities of nodes."""
        marks, known = self.marks[k], self.known[k]
        parts = [*((x.density, x.marks) for x in known), *((density, marks) for density in own)]
        more = np.concatenate([x.table[0] for x in (self.priors[k], *known)])
        binds = [True, any(x.binds[1] for x in known)]
        return Axis(marks, partial(_mean_density, parts), more, binds)

    def follow(self, course: Course, path: Path) -> None:
        """Place the nodes where a pilot solution asks for them."""
        for k, (prior, x) in enumerate(zip(self.priors, course.nodes.grid.axes, strict=False)):
            demands = [
                demands_of(step.model, course.nodes.grid, step.v, masses, k)
                for step, masses in list(zip(path.steps, path.masses[1:], strict=True))[::2]
            ]
            usual = [
                np.mean([each / (each @ np.diff(x) or 1) for each in kind], axis=0)
                for kind in zip(*demands, strict=True)
            ]
            self.axes[k] = self._blended(k, [with_pilot(prior, x, usual, self.plan.adaptation)])

    def nodes(self, cells: Shape, halvings: int) -> Nodes:
        """They sit on the breaks, and on the last steady state's exit thresholds."""
        found = []
        for count, axis in zip(cells, self.axes, strict=True):
            pins = [x.at for x in axis.marks.breaks()][: min(MOST_PINS[len(cells)], count // 3)]
            for place in self.after.ladder.pilot.thresholds if self.after else ():
                pins += [place] * all(abs(place - pin) > 1e-6 * abs(pin) for pin in pins)
            pins = sorted(pins[: count // 3])
            found.append(axis.nodes(axis.share_out(count, pins) << halvings, pins))
        return Nodes(self.agents.dimensions, Grid((*found, *self.agents.regimes.values())))

    def _steady_state(self, cuts: Cuts, nodes: Nodes) -> Level:
        ladder, count = cuts.ladder, len(self.marks)
        own, axes = ladder.model, nodes.grid.axes[:count]
        if own.box != self.agents.box:
            nodes = ladder.graded(tuple(x.size for x in axes))
        elif cuts is not self.after:
            nodes = Nodes(own.dimensions, Grid((*axes, *own.regimes.values())))
        try:
            level = cuts.screened(ladder.on(nodes, CLEARING[count]))
        except SolveError as error:
            raise TooCoarse(f"A steady state was lost on a grid of the path. {error}") from None
        if level.masses is None and cuts.screened(ladder.pilot).masses is not None:
            raise TooCoarse(f"A density was lost on a grid of the path. {level.missing_density}")
        return level

    def _first_masses(self, start: Level, nodes: Nodes) -> np.ndarray | None:
        if start.masses is None or start.model.box == self.agents.box:
            return start.masses
        points = dict(zip(start.model.dimensions, start.grid.points, strict=True))
        require_inside(self.model, points, start.masses, NEGLIGIBLE)
        count = len(self.marks)
        return along_axes(
            list(map(_spread, start.grid.axes[:count], nodes.grid.axes)), start.masses
        )

    def terminal(self, agents: Diffusion, nodes: Nodes) -> Guess:
        """On a jump, each side counts by its share of the cell."""
        v, controls = agents.evaluate(TERMINAL, nodes.points), np.zeros(0)
        if any(x.kind == "jump" for marks in self.marks for x in marks.of(TERMINAL)):
            v = nodes.beside(agents.scope, TERMINAL, {})
        if agents.controls:
            hamiltonian = Hamiltonian(agents)
            at = hamiltonian.bounded({name: x.ravel() for name, x in nodes.points.items()})
            names = ["v", *agents.derivatives, *(x.role for x in agents.switches)]
            controls = hamiltonian.first_choice(at | dict.fromkeys(names, np.zeros(v.size)))
        return Guess(np.array(v), controls, False)

    def course(self, nodes: Nodes, dates: np.ndarray) -> tuple[Course, dict[str, Level]]:
        """With the steady states "before" and "after" that there are."""
        found = {x.ladder: x for x in self.steady.values()}
        solved = {ladder: self._steady_state(cuts, nodes) for ladder, cuts in found.items()}
        levels = {end: solved[cuts.ladder] for end, cuts in self.steady.items()}
        if after := levels.get("after"):
            last = Guess(after.v, np.array(list(after.controls.values())), True)
        else:
            last = self.terminal(self.model.agents_at(self.model.length, self.usual_prices), nodes)
        first = self._first_masses(levels["before"], nodes) if self.before else None
        course = Course(self.model, self.marks, self.clock, self.quotes, nodes, dates, first, last)
        return course, levels
