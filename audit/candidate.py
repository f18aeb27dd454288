"""What the audit is given, and the points at which it reads that."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..fd.core.grid import Grid
from ..models import CannotJudge
from ..models.declared.functions import Points, describe_point
from ..models.moments import on_nodes
from ..models.quadrature import gauss_rule
from ..numerics.projection import along_axes, sharing
from ..problem import Problem
from ..problem.landmarks import Landmarks

Fields = Mapping[str, np.ndarray]

OPENING = "The audit cannot judge this candidate: "
GAUSS_POINTS = 3
"""In each cell. They make integrals exact to about twelve digits where the candidate is smooth."""
END_HALVINGS = 30
"""The cell on each end is cut in halves so often, since a density may be infinite there."""


class Candidate(NamedTuple):
    """A solution in one continuous state. Arrays have that axis first, and then any regimes."""

    at: Callable[[np.ndarray], Fields]
    """At increasing values of the state: v and its derivatives; and any of the controls, `exits`
    and g."""
    atoms: Mapping[str, np.ndarray] = {}
    """The mass on each end in each regime, by the name of its scalar. g leaves it out."""
    thresholds: Sequence[float] = ()
    """Where exit begins or ends."""
    box: tuple[float, float] | None = None
    """Where it can be read, if that is beyond the declared cuts of an infinite range."""

    def without_density(self) -> "Candidate":
        return Candidate(
            lambda x: {name: each for name, each in self.at(x).items() if name != "g"},
            thresholds=self.thresholds,
            box=self.box,
        )


class Sample:
    """The candidate at the nodes of a mesh, and at the points of a quadrature between them."""

    def __init__(
        self, problem: Problem, marks: Landmarks, grid: Grid, candidate: Candidate
    ) -> None:
        self.nodes = nodes = grid.axes[0]
        between, weights = gauss_rule(_with_short_ends(nodes, marks), GAUSS_POINTS)
        # On a jump, the candidate and the model's functions must be read on the same side.
        beside = nodes.copy()
        for jump in (x for x in marks.breaks() if x.kind == "jump"):
            beside[nodes == jump.at] += jump.width
        self.x, places = np.unique(np.append(beside, between), return_inverse=True)
        self.at_nodes = places[: nodes.size]
        """The nodes' places among the points. They have no weight."""
        self.weights = np.bincount(places[nodes.size :], weights, self.x.size)
        self.axes = dict(zip(problem.dimensions, (self.x, *grid.axes[1:]), strict=True))
        self.points: Points = on_nodes(self.axes)
        self.fields = dict(candidate.at(self.x))
        if not (is_finite := np.isfinite(v := self.fields["v"])).all():
            place = describe_point(self.points, int(is_finite.argmin()))
            raise CannotJudge(f"{OPENING}its value is not finite at {place}.")
        self.fields.setdefault("exits", np.zeros(v.shape, bool))
        if problem.has_zero_volatility[0]:
            self.fields[problem.derivative(0, 0)] = np.zeros(v.shape)

    def along(self, values: np.ndarray) -> np.ndarray:
        """An array along the state, shaped to broadcast over the regimes."""
        return values.reshape(-1, *[1] * (len(self.axes) - 1))

    def integrals(self, values: np.ndarray) -> np.ndarray:
        """What each point adds to the integral of a function."""
        weights = self.along(self.weights)
        return np.where(weights > 0, weights * values, 0.0)

    def around_nodes(self, integrals: np.ndarray) -> np.ndarray:
        """Their sums under each node's hat function, which is one there and zero at the others."""
        return along_axes([sharing(self.nodes, self.x)], integrals)

    def in_cells(self, integrals: np.ndarray) -> np.ndarray:
        """Their sums between each node and the next."""
        return np.add.reduceat(integrals, self.at_nodes[:-1])

    def shared_in_cells(self, integrals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Those sums in two parts: under the hats of each cell's lower and upper node."""
        cells = np.searchsorted(self.nodes, self.x, "right").clip(1, self.nodes.size - 1) - 1
        shares = self.along((self.x - self.nodes[cells]) / np.diff(self.nodes)[cells])
        return self.in_cells(integrals * (1 - shares)), self.in_cells(integrals * shares)


def _with_short_ends(nodes: np.ndarray, marks: Landmarks) -> np.ndarray:
    edges = [nodes]
    for end, beside in zip(marks.ends, nodes[[1, -2]], strict=True):
        distances = abs(beside - end.at) / 2 ** np.arange(1, END_HALVINGS + 1)
        # The first of Gauss's points is at a ninth of its piece.
        edges.append(end.at + end.inward * distances[distances > 10 * end.closest])
    return np.unique(np.concatenate(edges))
