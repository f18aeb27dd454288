"""The correction of a solution of any system of equations, by the high-order scheme.

Newton's method starts from the candidate. Its first step solves the linearised equations, with the
candidate's residual as their source. At fourth order the mesh's own error is small enough as it is,
so this scheme is not shifted, and the candidate need give no derivatives.
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from math import prod
from typing import NamedTuple

import numpy as np
import xarray as xr

from ..data import datasets
from ..data.answers import unknowns
from ..data.mesh import relative_l2
from ..fd.high_order.grids import Grids, Level
from ..fd.high_order.scheme import Scheme, Solution
from ..fd.high_order.search import Solved
from ..models import CannotJudge, NotConverged, SolveError
from ..models.declared.functions import Term
from ..models.quadrature import trapezoid_weights
from ..numerics.refinement import extrapolated
from ..problem import Problem
from ..problem.system import faults
from .candidate import OPENING

HALVINGS = {1: 3, 2: 2}
"""Of the steps of the scheme's coarsest grid, by the number of states."""
MOST_UNKNOWNS = 50_000
"""Nodes times unknown functions, beyond which a second halving would take over some seconds."""
SLOWEST_MODES = 6
"""Only these are looked at. In the fast ones, diffusion outweighs any feedback."""
NO_GROWTH = 1e-6
"""A rate of growth below this share of the slowest rate is rounding."""
OTHER_ROOT = (
    "The network is near an unstable root of the equations: stepping back in time leads away from "
    "it, to another root. The errors are measured from that one. Try another guess or seed."
)


class SystemCandidate(NamedTuple):
    values_on: Callable[[Sequence[np.ndarray]], np.ndarray]
    """The unknown functions on a tensor grid of the unit box, with one layer for each."""
    numbers: Mapping[str, float]

    def start(self, axes: list[np.ndarray]) -> Solution:
        if not np.isfinite(values := self.values_on(axes)).all():
            raise CannotJudge(f"{OPENING}it is not finite everywhere in the box.")
        return Solution(axes, values, dict(self.numbers))


def _is_unstable(solved: Solved) -> bool:
    """Whether a small change from this root grows when stepping back in time, M du/dt = F(u).

    M has the sign that makes each differential equation a backward one, and is zero in the other
    rows. The rates of growth solve J x = rate M x. Those nearest to zero give the largest
    eigenvalues of the inverse of J times M, which Arnoldi's method finds.
    """
    from scipy.sparse.linalg import LinearOperator, eigs, splu

    scheme, point, _ = solved
    signs, size = np.sign(scheme.inertia(point)), point.x.size
    if np.count_nonzero(signs) <= SLOWEST_MODES + 1:
        return False
    try:
        factors = splu(scheme.jacobian(point))
        step = LinearOperator((size, size), lambda x: factors.solve(signs * x), dtype=float)
        inverses = eigs(step, SLOWEST_MODES, v0=np.cos(np.arange(size)), tol=NO_GROWTH)[0]
    except RuntimeError:
        return False  # J is singular to rounding, or the modes cannot be told apart.
    return bool((inverses.real > NO_GROWTH * np.abs(inverses).max()).any())


class SystemCorrector:
    def __init__(self, problem: Problem, candidate: SystemCandidate) -> None:
        self.candidate, self.caveats = candidate, list[str]()
        try:
            self.grids = Grids(problem, start=candidate.start)
        except NotConverged:
            # No root is near the candidate, so it is measured from the one that the guess leads to.
            self.grids = Grids(problem)
        if _is_unstable(self.grids.pilot):
            # Some equations have only such a root, and it then stands.
            with suppress(SolveError):
                if not _is_unstable((other := Grids(problem)).pilot):
                    self.grids, self.caveats = other, [OTHER_ROOT]
        grids, count = self.grids, len(self.grids.equations.unknowns)
        sizes = [tuple(n << k for n in grids.cells) for k in range(HALVINGS[len(grids.cells)] + 1)]
        sizes = sizes[:2] + [x for x in sizes[2:] if count * prod(x) <= MOST_UNKNOWNS]
        levels = extrapolated(grids.solutions(sizes), lambda x, y, order: y.extrapolated(x, order))
        *_, self.coarse, self.fine = levels
        self.left_open = self._at_open_ends()
        """By how much the equations themselves leave the unknown functions undecided."""

    def _at_open_ends(self) -> float:
        """The solutions that are smooth there differ a little. If much, a condition is missing."""
        if not (closures := self.fine.solved.scheme.closures):
            return 0.0
        own, axes = Level.of(self.fine.solved), self.fine.axes
        names, roots = self.grids.equations.unknowns, np.sqrt(trapezoid_weights(axes))
        terms, gap = own.terms_on(axes), np.inf
        for rival in (x.terms_on(axes) for x in self.grids.rivals(self.fine)):
            gaps = (relative_l2(roots * rival[Term(x)], roots * terms[Term(x)]) for x in names)
            gap = min(gap, max(gaps))
        states = dict.fromkeys(self.grids.equations.problem.states[axis] for axis, *_ in closures)
        self.caveats += filter(None, [faults.open_end(list(states), gap)])
        return 2 * gap

    def dataset(self, axes: list[np.ndarray], density_cells: int) -> xr.Dataset:
        """The corrected solution on a grid of the unit box, with its density and moments."""
        level, equations = self.fine, self.grids.equations
        degenerate = self.grids.marks[0].degenerate
        answer = unknowns.answer(
            equations,
            level.terms_on,
            level.numbers,
            axes,
            density_cells,
            degenerate,
            level.margins(),
        )
        return datasets.assemble(equations.problem.model, answer)

    def errors(self, level: Level) -> dict[str, float]:
        """The candidate's relative distance from a level, in each function and each number."""
        equations, numbers = self.grids.equations, self.candidate.numbers
        own, theirs = list[np.ndarray](), list[np.ndarray]()
        ranges = (equations.ranges(x) for x in (numbers, level.numbers))
        # A free boundary ends the two at different places, so they are compared where both are.
        for shares, first, second in zip(self.fine.axes, *ranges, strict=True):
            (low, high) = max(first[0], second[0]), min(first[1], second[1])
            for found, (start, end) in ((own, first), (theirs, second)):
                found.append(((low - start + shares * (high - low)) / (end - start)).clip(0, 1))
        roots, terms = np.sqrt(trapezoid_weights(self.fine.axes)), level.terms_on(theirs)
        errors = {}
        for name, values in zip(equations.unknowns, self.candidate.values_on(own), strict=True):
            errors[name] = relative_l2(roots * values, roots * terms[Term(name)])
        for (name, x), guess in zip(level.numbers.items(), equations.number_sizes, strict=True):
            errors[name] = abs(numbers[name] - x) / (abs(x) if abs(x) > 1e-6 * guess else guess)
        return {name: float(x) for name, x in errors.items()}

    def residual(self) -> float:
        """The worst equation's root mean square at the candidate, over that of its terms."""
        equations, axes = self.grids.equations, self.coarse.axes
        if not (point := Scheme(equations, self.candidate.start(axes), accurate=True).origin()):
            return np.inf
        terms, found, worst = point.context.terms, point.context.found, 0.0
        for linear in (found[x.label] for x in equations.inside.values()):
            size = sum(np.abs(x * terms[k]) for k, x in linear.slopes.items() if k in terms)
            gap, size = (np.nansum(trapezoid_weights(axes) * x**2) for x in (linear.value, size))
            worst = max(worst, float(np.sqrt(gap / (size or 1.0))))
        return worst
