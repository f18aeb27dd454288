"""What fresh points say about a `System`'s network: its residuals, and what those cannot show."""

import numpy as np
import torch

from ....problem.system import faults
from ....problem.system.ends import FAR_ORDER
from ....problem.system.survey import guessed_terms
from ...core.network import Weights
from ...core.recipe import root_mean_square
from .functions import ZERO, Functions
from .rows import Problem, closures_at
from .sensitivity import Sensitivity, sensitivity

SOLVED = 1e-3


class Checks:
    def __init__(self, functions: Functions) -> None:
        self.functions, self.equations = functions, functions.equations

    def fresh(self, weights: Weights, rng: np.random.Generator, times: int) -> Problem:
        """On so many times the points of training."""
        points = self.functions.space.draw(times * self.functions.recipe.size.points, rng)
        return Problem(self.functions, weights, points, rng)

    @staticmethod
    def _residuals(problem: Problem, weights: Weights) -> dict[str, float]:
        rows, inside = problem.relative(weights).values(), torch.as_tensor(problem.is_inside)
        found = {
            name: float(np.max([root_mean_square(x[holds]) for x in rows]))
            for name, holds in (("equations", inside), ("boundary", ~inside))
        }
        gaps = [abs(float(x)) for x in problem.conditions(weights).values()]
        return found | ({"conditions": float(np.max(gaps))} if gaps else {})

    def residuals(self, weights: Weights, rng: np.random.Generator) -> dict[str, float]:
        """`correction` is the relative move of the unknowns that the linearised rows call for."""
        problem = self.fresh(weights, rng, 6)
        correction = sensitivity(self.functions, problem, weights).distance()
        return self._residuals(problem, weights) | {"correction": correction}

    def misfit(self, weights: Weights) -> float:
        found = self._residuals(self.fresh(weights, np.random.default_rng(0), 3), weights)
        found["boundary"] /= 5
        return float(np.nan_to_num(np.max(list(found.values())), nan=np.inf))

    def step(self, weights: Weights, change: int = 0) -> Sensitivity:
        """Toward the solution; with a `change`, with open ends closed at another order."""
        weights = weights | {"closure": weights["closure"] + change}
        problem = self.fresh(weights, np.random.default_rng(0), 4)
        return sensitivity(self.functions, problem, weights)

    def far_states(self, weights: Weights) -> list[str]:
        """Those with an open end that reaches far into the box."""
        closures = closures_at(self.functions, weights | {"closure": 0 * weights["closure"]})
        axes = {axis for (axis, _, _), x in closures.items() if x.order == FAR_ORDER}
        return [self.equations.states[axis] for axis in sorted(axes)]

    def open_end_caveat(self, weights: Weights) -> str | None:
        if not (states := self.far_states(weights)) or not self.misfit(weights) < SOLVED:
            return None
        own, *rivals = (self.step(weights, change) for change in (0, 1, -1))
        return faults.open_end(states, min(map(own.distance, rivals)))

    def pole_caveat(self, weights: Weights) -> str | None:
        """Beside a pole an equation's terms are so large that any relative residual is small."""
        equations, points = self.equations, self.functions.survey.points
        numbers, mixed = self.functions.floats(weights), []
        for terms in (
            self.functions.plain(weights, points),
            guessed_terms(equations, points, numbers),
        ):
            found = equations.linearised(equations.parts, points, terms, numbers, with_slopes=False)
            mixed.append(sum(np.min(x) < 0 < np.max(x) for x in found.divisors))
        if mixed[0] <= mixed[1]:
            return None
        return (
            "Something that the equations divide by changes its sign inside the box, as it does "
            "not at the guess. The network may be on a wrong branch: check it against fd."
        )

    def size_caveat(self, weights: Weights) -> str | None:
        sizes = zip(
            self.functions.largest(weights).items(), self.equations.guessed_sizes, strict=True
        )
        if not (small := [name for (name, x), guess in sizes if x <= ZERO * guess]):
            return None
        return (
            f"{' and '.join(small)} came out under {ZERO:g} of the guess, and may be right only to "
            "that scale. Unless zero is meant, give a guess of the right size."
        )
