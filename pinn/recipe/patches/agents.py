"""A problem of two continuous states, at given prices and with its cuts in one place."""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from ....models.declared.functions import Points
from ....models.moments import on_nodes
from ....problem import Problem
from ....problem.derivatives import gradient
from ....problem.evaluation import Program
from ....problem.expressions import symbol
from ....problem.form import Formula
from ....problem.hamiltonian import Hamiltonian
from ....problem.landmarks import Landmarks
from ....problem.marks import marks_for
from ....problem.scan import Feature
from .. import scales
from ..agents.jumps import with_enough_pieces
from ..pieces import Anchor, Pieces
from ..plan import FOLDS
from .axis import Axis, Form
from .grid import Grid
from .units import Units

MOST_BREAKS = 24
"""That get an edge of their own, along one state. Each costs a whole row of patches."""
BESIDE_A_TRAP, BESIDE_NO_NOISE = 1e-5, 0.05
"""The first pieces shrink toward an end on which all motion stops, and toward any other that has
no noise, to these shares of the length on which the model varies there."""


class Agents:
    def __init__(self, problem: Problem, like: "Agents | None" = None) -> None:
        """The landmarks may come from agents who are `like`."""
        assert problem.objective
        self.problem, self.objective = with_enough_pieces(problem), problem.objective
        self.marks: Sequence[Landmarks] = (
            like.marks if like else marks_for(problem, not problem.prices)
        )
        self.breaks: list[list[Feature]] = (
            like.breaks if like else [x.breaks()[:MOST_BREAKS] for x in self.marks]
        )
        self.terms = {k: x.axes for k, x in problem.terms.items() if {*x.axes} <= {0, 1}}
        """v and its derivatives in the states, by name."""
        self.ends = [x.ends for x in problem.intervals]
        self.regimes = [x.size for x in problem.regimes.values()]
        motions = zip(problem.process.drift, problem.process.volatility, strict=True)
        self.is_steered = [any(map(problem.depends_on_control, x)) for x in motions]
        self.may_oscillate = [
            is_steered or not marks.diffuses
            for is_steered, marks in zip(self.is_steered, self.marks, strict=True)
        ]
        """Along each state. Noise that is not chosen keeps v smooth."""
        self.forms: list[Form] = [
            "joined" if is_steered and is_calm else "weak"
            for is_steered, is_calm in zip(
                self.is_steered, problem.has_zero_volatility, strict=True
            )
        ]
        """Of the derivatives of v."""

    def is_trap(self, axis: int, side: int) -> bool:
        """Whether all motion stops on an end, whatever is chosen."""
        end = self.marks[axis].ends[side]
        is_free = self.problem.intervals[axis].ends[side].kind != "constraint"
        return end.degenerate and end.trap and is_free

    def span(self, axis: int, x: np.ndarray) -> np.ndarray:
        """The distance over which the model's functions change."""
        return scales.span(self.problem.intervals[axis], self.marks[axis], x)

    def on_lines(self, formula: Formula | None, axis: int, x: np.ndarray) -> np.ndarray:
        """A function along one state, with a column for a few places of the other, at rest."""
        places = [np.linspace(*own.focus, 5)[None, 1:-1] for own in self.problem.intervals]
        places[axis] = x[:, None]
        return self.values(formula, self.resting(self.points(places))).reshape(x.size, -1)

    def _anchors(self, axis: int) -> list[Anchor]:
        marks, interval = self.marks[axis], self.problem.intervals[axis]
        found = marks.anchors()
        for side, (end, own) in enumerate(zip(marks.ends, interval.ends, strict=True)):
            length = scales.length_at(interval, marks, side)
            if own.is_cut:
                found += [] if own.is_infinite else [(interval.origin(side), 0.0)]
            elif self.is_trap(axis, side):
                found.append((end.at, BESIDE_A_TRAP * length))
            elif own.kind == "constraint" or (end.degenerate and marks.diffuses):
                found.append((end.at, BESIDE_NO_NOISE * length))
            else:
                found.append((end.at, end.length))
        return found

    @cached_property
    def first_pieces(self) -> tuple[Pieces, ...]:
        """From the model's functions."""
        found = []
        for axis, interval in enumerate(self.problem.intervals):
            joints = [x.at for x in self.breaks[axis]]
            payoffs = partial(self.on_lines, self.objective.payoff, axis)
            for side in (side for k, side, _ in self.problem.cut_ends if k == axis):
                joints += scales.toward_a_cut(interval, side, payoffs)
            found.append(Pieces.graded(interval.box, self._anchors(axis), joints, FOLDS))
        return tuple(found)

    def grid(self, pieces: Sequence[Pieces], units: Units) -> Grid:
        pairs = zip(pieces, self.breaks, strict=True)
        return Grid([Axis(own, units, breaks) for own, breaks in pairs], self.regimes)

    def points(self, x: Sequence[np.ndarray]) -> Points:
        """From the continuous states, in shapes that broadcast. Axes for the regimes are added."""
        regimes = on_nodes(self.problem.regimes).values()
        states = (own[(..., *[None] * len(self.regimes))] for own in x)
        return dict(
            zip(self.problem.dimensions, np.broadcast_arrays(*states, *regimes), strict=True)
        )

    def values(self, formula: Formula | None, points: Points) -> np.ndarray:
        """One of the model's functions; or zeros, if there is no such function."""
        if formula is None:
            return np.zeros(points[self.problem.states[0]].shape)
        return self.problem.evaluate(formula, points)

    def exit_value(self, points: Points) -> dict[str, Any]:
        """With its derivatives, under the names of v's."""
        problem, formula = self.problem, self.objective.exit_value
        assert formula

        def program() -> Program:
            found = [formula.expr] * len(self.terms)
            for k, axes in enumerate(self.terms.values()):
                for axis in axes:
                    (found[k],) = gradient(found[k], [symbol(problem.states[axis])])
            return Program(found)

        own = problem.remembered("exit value", program)
        return dict(zip(self.terms, own(points, problem.values), strict=True))

    def resting(self, points: Points) -> Points:
        """The points, with any controls at which the model's functions are finite."""
        if not self.problem.controls:
            return points
        hamiltonian, shape = Hamiltonian(self.problem), points[self.problem.states[0]].shape
        at = hamiltonian.bounded({name: x.ravel() for name, x in points.items()})
        unread = (hamiltonian.reads | {"v"}) - {*at, *self.problem.controls, *self.problem.values}
        controls = hamiltonian.resting_choice(at | dict.fromkeys(unread, np.zeros(np.prod(shape))))
        return {**points, **dict(zip(hamiltonian.names, controls.reshape(-1, *shape), strict=True))}
