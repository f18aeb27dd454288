"""The agents' choices at some points, and the coefficients that the equations then have."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import chain, repeat
from typing import Any, NamedTuple

import numpy as np

from ....models.declared.functions import Points, Term
from ....models.moments import on_nodes
from ....problem import Fields, Problem, linearize
from ....problem.derivatives import gradient
from ....problem.evaluation import Program, Reader
from ....problem.expressions import symbol
from ....problem.form import Formula
from ....problem.hamiltonian import REACH, Hamiltonian, Local, part
from ....problem.landmarks import Landmarks
from ....problem.linearization import local_of
from ....problem.marks import marks_for
from ....problem.maximum import usual_sizes
from ....problem.scan import Feature
from ....problem.standstill import staying
from .. import scales
from ..motion import Motion
from ..start import standing

LONG_REACH = 1e8
"""Times the size of the box: how far a control at zero may go at once, in its usual sizes. If it
were held back at some points only, the policy would have kinks that no piece expects."""


class Policy(NamedTuple):
    """The controls as they were last chosen. The next choice is sought near them."""

    x: np.ndarray
    controls: np.ndarray
    """(controls, points, regimes)."""

    def at(self, x: np.ndarray) -> np.ndarray:
        """At the nearest points. A mean across a jump would be worse than either side."""
        above = np.searchsorted(self.x, x).clip(1, self.x.size - 1)
        return self.controls[:, above - (x - self.x[above - 1] < self.x[above] - x)]


class Agents:
    """A problem of one continuous state, at given prices and with its cuts in one place."""

    def __init__(self, problem: Problem, like: "Agents | None" = None) -> None:
        """The landmarks, and all that follows from them, may come from agents who are `like`."""
        assert problem.objective
        self.problem, self.objective = problem, problem.objective
        (self.interval,) = problem.intervals
        self.marks: Landmarks = like.marks if like else marks_for(problem, not problem.prices)[0]
        self.breaks: list[Feature] = like.breaks if like else self.marks.breaks()
        self.regimes = {name: x.ravel() for name, x in on_nodes(problem.regimes).items()}
        self.count = int(np.prod([x.size for x in problem.regimes.values()]))
        """Of the combinations of regimes."""
        self._kept: dict[Any, Any] = like._kept if like else {}
        self.may_stop = bool(self.objective.exit_value or problem.process.impulses)
        """Whether there is a set on which agents exit, or make an impulse."""
        self.slope, self.bend = problem.derivative(0), problem.derivative(0, 0)

    @cached_property
    def hamiltonian(self) -> Hamiltonian:
        return Hamiltonian(self.problem)

    def remembered(self, key: Any, make: Callable[[], Any]) -> Any:
        if key not in self._kept:
            self._kept[key] = make()
        return self._kept[key]

    def length_at(self, side: int) -> float:
        """The distance over which the model's functions change, beside one end."""
        return scales.length_at(self.interval, self.marks, side)

    def span(self, x: np.ndarray) -> np.ndarray:
        """The same at any points."""
        return scales.span(self.interval, self.marks, x)

    def points(self, x: np.ndarray) -> Points:
        arrays = np.broadcast_arrays(x[..., None], *self.regimes.values())
        return dict(zip(self.problem.dimensions, arrays, strict=True))

    def values(self, formula: Formula | None, x: np.ndarray, **more: np.ndarray) -> np.ndarray:
        """One of the model's functions in every regime; or zeros, if there is no such function."""
        if formula is None:
            return np.zeros((*x.shape, self.count))
        return self.problem.evaluate(formula, {**self.points(x), **more})

    def exit_value(self, x: np.ndarray) -> np.ndarray:
        """With its two derivatives; or zeros, if agents cannot exit."""
        found = np.zeros((3, *x.shape, self.count))
        if formula := self.objective.exit_value:

            def program() -> Program:
                (slope,) = gradient(formula.expr, state := [symbol(self.interval.name)])
                return Program([formula.expr, slope, *gradient(slope, state)])

            own = self.problem.remembered("exit value", program)
            found[0], found[1], found[2] = own(self.points(x), self.problem.values)
        return found

    def named(self, controls: np.ndarray) -> dict[str, np.ndarray]:
        return dict(zip(self.problem.controls, controls, strict=True))

    def derivatives(self, v: np.ndarray) -> dict[str, np.ndarray]:
        return dict(zip(("v", self.slope, self.bend), v, strict=True))

    def regime(self, point: Sequence[np.ndarray]) -> np.ndarray:
        axes = self.problem.regimes.values()
        places = [np.searchsorted(axis, x) for axis, x in zip(axes, point[1:], strict=True)]
        return np.ravel_multi_index(np.broadcast_arrays(*places), [x.size for x in axes])

    def _reader(self, v: np.ndarray) -> Reader:
        """Reads v at the same points, in the regimes that switches lead to."""
        return lambda _, point: np.take_along_axis(
            v, np.broadcast_to(self.regime(point), v.shape), -1
        )

    def local(self, x: np.ndarray, v: np.ndarray) -> Local:
        """After v and its derivatives, `v` may have the gain from each jump, or else that is 0."""
        gains = chain(v[3:], repeat(0 * v[0]))
        given = {**self.points(x), **self.derivatives(v[:3])}
        given |= zip((each.gain for each in self.problem.process.jumps), gains, strict=False)
        return local_of(self.hamiltonian, given, self._reader(v[0]))

    def _best(self, at: Local, near: np.ndarray, reach: float) -> np.ndarray:
        """A control at zero has no size to go by, so it goes straight to its maximum, if any."""
        hamiltonian, count = self.hamiltonian, len(near)
        found = hamiltonian.best(at, near, reach=reach)
        if (
            k := np.flatnonzero(
                (hamiltonian.held_back(at, found, near, reach) & (near == 0)).any(axis=0)
            )
        ).size:
            reach = LONG_REACH * hamiltonian.box_size
            far = hamiltonian.best(here := part(at, k), near[:, k], reach=reach)
            is_held = hamiltonian.held_back(here, far, near[:, k], reach).any(axis=0)
            found[:, k] = np.where(is_held, found[:, k], far)
        return found[:count]

    def controls(
        self,
        x: np.ndarray,
        v: np.ndarray,
        near: np.ndarray,
        improves: bool = True,
        reach: float = REACH,
    ) -> np.ndarray:
        """The best that are not too far from those `near`; or else those, if they are feasible."""
        if not self.problem.controls:
            return near
        hamiltonian, at = self.hamiltonian, self.local(x, v)
        chosen = near.reshape(len(near), -1).clip(*hamiltonian.bounds(at))
        is_near = np.abs(at[self.interval.name] - np.mean(self.interval.focus)) <= np.ptp(
            self.interval.focus
        )
        hamiltonian.usual = usual_sizes(chosen[:, is_near] if is_near.any() else chosen)
        if improves:
            chosen = self._best(at, chosen, reach)
        for _, side, end in self.problem.ends:
            k = np.flatnonzero(at[self.interval.name] == self.interval.box[side])
            if end.kind == "constraint" and not end.is_cut and k.size:
                chosen[:, k] = staying(hamiltonian, part(at, k), chosen[:, k], 0, side)
        return chosen.reshape(near.shape)

    def kept_inside(
        self, x: np.ndarray, v: np.ndarray, controls: np.ndarray, side: int
    ) -> np.ndarray:
        """The best that do not take the state past these points, on the way to one end."""
        flat = controls.reshape(len(controls), -1)
        return staying(self.hamiltonian, self.local(x, v), flat, 0, side).reshape(controls.shape)

    def has_several_peaks(self, x: np.ndarray, v: np.ndarray, controls: np.ndarray) -> bool:
        if not (self.problem.controls and self.hamiltonian.may_jump):
            return False
        return self.hamiltonian.has_several_peaks(
            self.local(x, v), controls.reshape(len(controls), -1)
        )

    def motion(self, x: np.ndarray, controls: np.ndarray) -> Motion:
        """The HJB equation is linear once the controls are held, so it is linearised at v = 0.

        The terms of jumps are left out.
        """
        problem, zero = self.problem, np.zeros((*x.shape, self.count))
        here = dict.fromkeys([*problem.terms, *(x.gain for x in problem.process.jumps)], zero)
        here |= self.named(controls)
        fields = Fields(here, lambda *_: zero)
        (residual,) = linearize(problem, fields, self.points(x), self._staying).values()
        drift, diffusion = (
            zero - residual.slopes.get(Term("v", (0,) * order), 0.0) for order in (1, 2)
        )
        switches, identity = np.zeros((*zero.shape, self.count)), np.eye(self.count)
        for _, point, slope in residual.elsewhere:
            switches -= (slope + zero)[..., None] * identity[self.regime(point)]
        leaving = switches.sum(axis=-1)
        switches -= leaving[..., None] * identity
        # The rate is read by itself: as a difference, it would be lost beside fast switches.
        discount, death = (
            self.values(formula, x, **self.named(controls))
            for formula in (self.objective.discount, problem.process.death)
        )
        return Motion(zero - residual.value, drift, diffusion, discount + death, switches)

    @cached_property
    def _staying(self) -> Any:
        (hjb,) = (x for x in self.problem.equations if x.field == "v" and not x.end)
        return self.problem.remembered("staying", lambda: [replace(hjb, branches=hjb.branches[:1])])

    def require_valid(self, x: np.ndarray, controls: np.ndarray) -> None:
        """Name any function that is not finite, or is impossible, at one of these points."""
        for formula in self.problem.coefficients():
            self.problem.checked(formula, {**self.points(x), **self.named(controls)})


def first_controls(agents: Agents, x: np.ndarray) -> np.ndarray:
    """Those from which policy iteration starts."""
    problem = agents.problem
    if not problem.controls:
        return np.zeros((0, *x.shape, agents.count))
    sides = [side for _, side, end in problem.ends if end.kind == "constraint" and not end.is_cut]
    points = np.append(x, [agents.interval.box[side] for side in sides])
    limits, shape = (
        {2 * side - 1: k for k, side in enumerate(sides, x.size)},
        (points.size, agents.count),
    )
    at, span = agents.local(points, np.zeros((3, *shape))), agents.span(points)[:, None]
    found = standing(agents.hamiltonian, at, 0, np.broadcast_to(span, shape), limits)
    return found.reshape(-1, *shape)[:, : x.size].reshape(-1, *x.shape, agents.count)
