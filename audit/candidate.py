"""What the audit is given, and the points at which it reads that."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..fd.core.grid import Grid
from ..models import CannotJudge
from ..models.declared.functions import Points, describe_point
from ..models.moments import on_nodes
from ..models.quadrature import gauss_rule
from ..numerics.projection import along_axis, sharing
from ..problem import Problem
from ..problem.evaluation import Program
from ..problem.landmarks import Landmarks
from ..problem.operators import action_gains
from . import jumps

Fields = Mapping[str, np.ndarray]

OPENING = "The audit cannot judge this candidate: "
ON_BREAKS = "atoms on breaks of the first state", "atoms on breaks of the second state"
"""The names of two fields. Each is a density along the other state, and zero off the breaks."""
GAUSS_POINTS = {1: 3, 2: 2}
"""In each cell, by the number of states. Three make integrals exact to about twelve digits where
the candidate is smooth."""
END_HALVINGS = {1: 30, 2: 6}
"""The cell on each end is cut in halves so often, since a density may be infinite there."""


class Candidate(NamedTuple):
    """A solution in one or two continuous states. Arrays have their axes, and then any regimes."""

    at: Callable[..., Fields]
    """From increasing values of each state: v and its derivatives; and any of the controls, `exits`
    and g. In two states, also each atom, as a density along its end, and any `ON_BREAKS`."""
    atoms: Mapping[str, np.ndarray] = {}
    """In one state, the mass on each end in each regime, by its scalar's name. g leaves it out."""
    thresholds: Sequence[float] = ()
    """In one state, where exit, an impulse or a push begins or ends."""
    box: Sequence[tuple[float, float]] | None = None
    """Where it can be read, if that is beyond the declared cuts of an infinite range."""
    edges: Sequence[np.ndarray] = ()
    """Along each state, places at which it may not be smooth. No rule of quadrature crosses one."""

    def without_density(self) -> "Candidate":
        def at(*axes: np.ndarray) -> Fields:
            return {name: x for name, x in self.at(*axes).items() if name != "g"}

        return self._replace(at=at, atoms={})


def finite(values: np.ndarray) -> np.ndarray:
    """With zero for the rest. On a singular end, a right v may have no finite derivative."""
    return np.nan_to_num(values, posinf=0, neginf=0)


class Line:
    """Along one state: the nodes of a mesh, and the points of a quadrature between them."""

    def __init__(self, nodes: np.ndarray, marks: Landmarks, edges: np.ndarray, states: int) -> None:
        self.nodes, self.steps = nodes, np.diff(nodes)
        borders = np.union1d(
            _with_short_ends(nodes, marks, END_HALVINGS[states]), edges.clip(*nodes[[0, -1]])
        )
        between, weights = gauss_rule(borders, GAUSS_POINTS[states])
        # On a jump, the candidate and the model's functions must be read on the same side.
        beside = nodes.copy()
        for jump in (x for x in marks.breaks() if x.kind == "jump"):
            beside[nodes == jump.at] += jump.width
        self.x, places = np.unique(np.append(beside, between), return_inverse=True)
        self.at_nodes = places[: nodes.size]
        """The nodes' places among the points. They have no weight."""
        self.weights = np.bincount(places[nodes.size :], weights, self.x.size)
        self.hats = sharing(nodes, self.x)
        """Each node's function, which is one there and zero at the other nodes."""
        self.cells = np.searchsorted(nodes, self.x, "right").clip(1, nodes.size - 1) - 1
        self.shares = (self.x - nodes[self.cells]) / self.steps[self.cells]
        """Of the way across its cell, for each point."""


class Sample:
    """The candidate at all the points of its lines."""

    def __init__(
        self, problem: Problem, marks: Sequence[Landmarks], grid: Grid, candidate: Candidate
    ) -> None:
        count, edges = len(marks), candidate.edges or [np.zeros(0)] * len(marks)
        self.lines = [Line(*own, count) for own in zip(grid.axes, marks, edges, strict=False)]
        x = [line.x for line in self.lines]
        self.at_nodes = np.ix_(*(line.at_nodes for line in self.lines))
        self.axes = dict(zip(problem.dimensions, (*x, *grid.axes[count:]), strict=True))
        self.points: Points = on_nodes(self.axes)
        self.fields = dict(candidate.at(*x))
        self.fields |= {name: atom[None] for name, atom in candidate.atoms.items()}
        if not (is_finite := np.isfinite(v := self.fields["v"])).all():
            place = describe_point(self.points, int(is_finite.argmin()))
            raise CannotJudge(f"{OPENING}its value is not finite at {place}.")
        self.problem = problem
        for name in ("exits", *(x.name for x in problem.process.actions)):
            self.fields.setdefault(name, np.zeros(v.shape, bool))
        for name, term in problem.terms.items():
            # A derivative that the equation does not read may be missing, or infinite.
            if len(term.axes) > 1 and any(problem.has_zero_volatility[k] for k in term.axes):
                self.fields[name] = np.zeros(v.shape)
            self.fields.setdefault(name, np.zeros(v.shape))

    @cached_property
    def jump_gains(self) -> dict[str, np.ndarray]:
        """What each jump adds to v, by its symbol."""
        return {
            x.gain: jumps.gain(self.problem, x, self.axes, self.fields)
            for x in self.problem.process.jumps
        }

    @property
    def action_gains(self) -> list[np.ndarray]:
        """The same for each impulse, and for a push across the focus."""
        problem, impulses = self.problem, self.problem.process.impulses
        given = {x.gain: jumps.gain(problem, x, self.axes, self.fields) for x in impulses}
        gains = Program(action_gains(problem))(
            {**self.points, **self.fields, **given}, problem.values
        )
        width = min(np.ptp(x.focus) for x in problem.intervals)
        return [x * (1.0 if k < len(impulses) else width) for k, x in enumerate(gains)]

    @property
    def does_not_wait(self) -> np.ndarray:
        names = ("exits", *(x.name for x in self.problem.process.actions))
        return np.any([self.fields[name] for name in names], axis=0)

    def along(self, axis: int, values: np.ndarray) -> np.ndarray:
        """An array along one state, shaped to broadcast over the others."""
        return values.reshape([-1 if k == axis else 1 for k in range(len(self.axes))])

    def integrals(self, values: np.ndarray, *axes: int) -> np.ndarray:
        """What each point adds to the integral of a function along some states, by default all."""
        for axis in axes or range(len(self.lines)):
            weights = self.along(axis, self.lines[axis].weights)
            values = np.where(weights > 0, weights * values, 0.0)
        return values

    def around_nodes(self, integrals: np.ndarray, *axes: int) -> np.ndarray:
        """Their sums under each node's hat function, likewise."""
        for axis in axes or range(len(self.lines)):
            integrals = along_axis(axis, self.lines[axis].hats, integrals)
        return integrals

    def in_cells(self, integrals: np.ndarray, axis: int) -> np.ndarray:
        """Their sums between each node and the next."""
        return np.add.reduceat(integrals, self.lines[axis].at_nodes[:-1], axis)

    def others(self, axis: int) -> list[int]:
        return [k for k in range(len(self.lines)) if k != axis]

    def on_lines(self, values: np.ndarray, axis: int) -> np.ndarray:
        """On the lines of nodes that run along one state."""
        for other in self.others(axis):
            values = values.take(self.lines[other].at_nodes, other)
        return values


def _with_short_ends(nodes: np.ndarray, marks: Landmarks, halvings: int) -> np.ndarray:
    edges = [nodes]
    for end, beside in zip(marks.ends, nodes[[1, -2]], strict=True):
        distances = abs(beside - end.at) / 2 ** np.arange(1, halvings + 1)
        # The first of Gauss's points is at a ninth of its piece.
        edges.append(end.at + end.inward * distances[distances > 10 * end.closest])
    return np.unique(np.concatenate(edges))
