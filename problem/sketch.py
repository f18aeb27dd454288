"""A problem's functions of its continuous states alone, which is where its landmarks are read."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import product

import numpy as np

from ..models.arrays import Array
from ..models.declared.functions import Points
from .expressions import degree_of
from .form import Formula, Problem
from .hamiltonian import Hamiltonian

INSIDE = {1: 256, 2: 256, 3: 32}
"""Points along each state at which a volatility is looked at, by the number of states."""


class Sketch:
    """Controls are held at plain values. Regimes are blended, so that each one's breaks show."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.coefficients = problem, list(problem.coefficients())
        self.focus = {x.name: x.focus for x in problem.intervals}
        self.hamiltonian = Hamiltonian(problem) if problem.controls else None

    def _filled(self, formula: Formula, points: Mapping[str, Array]) -> Iterator[dict[str, Array]]:
        """The points in each regime that matters, with any controls that the function needs."""
        regimes, shape = self.problem.regimes, np.shape(next(iter(points.values())))
        is_controlled = self.problem.depends_on_control(formula)
        is_same = not is_controlled and formula.reads.isdisjoint(regimes)
        for values in list(product(*regimes.values()))[: 1 if is_same else None]:
            at = {**points} | {x: np.full(shape, k) for x, k in zip(regimes, values, strict=True)}
            if self.hamiltonian and is_controlled:
                plain = self.hamiltonian.bounded({name: np.asarray(x) for name, x in at.items()})
                at |= zip(self.problem.controls, self.hamiltonian.plain_choice(plain), strict=True)
            yield at

    def call(self, formula: Formula, points: Mapping[str, Array]) -> None:
        for at in self._filled(formula, points):
            formula.program(at, self.problem.values)

    def evaluate(self, formula: Formula, points: Points) -> np.ndarray:
        problem, parts = self.problem, []
        for at in self._filled(formula, points):
            if formula in self.coefficients and not problem.depends_on_control(formula):
                parts.append(problem.checked(formula, at))
            else:
                # A moment need be finite only where there is mass, and a payoff where it is chosen.
                values = problem.evaluate(formula, at)
                parts.append(np.where(np.isfinite(values), values, 0))
        if len(parts) == 1:
            return parts[0]
        # Under unequal weights, two regimes' breaks cannot cancel.
        return np.average(parts, 0, np.sqrt(2 + np.arange(len(parts))))

    def is_parabola(self, formula: Formula, states: Sequence[str]) -> bool:
        """Whether a function is a polynomial of low degree in these states, and so has no feature.

        A control is held within bounds that may themselves have a kink.
        """
        controls = (x for name, x in self.problem.controls.items() if name in formula.reads)
        if any(bound and self.problem.varies(bound) for x in controls for bound in x[:2]):
            return False
        return all(degree_of(formula.expr, state) <= 2 for state in states)

    def is_never_zero(self, formula: Formula, samples: Callable[[str], np.ndarray]) -> bool:
        """Inside the box. `samples` gives many points along a state."""
        problem = self.problem
        if not problem.varies(formula):
            return bool(problem.evaluate(formula, {}))
        count = INSIDE[len(problem.states)]
        axes = [x[:: x.size // count] for x in map(samples, problem.states)]
        points = dict(zip(problem.states, np.meshgrid(*axes, indexing="ij"), strict=True))
        return all(problem.evaluate(formula, at).all() for at in self._filled(formula, points))
