"""The agents' controls at any points, from v's derivatives there."""

from collections.abc import Mapping

import numpy as np

from ....models.declared.functions import Points
from ....problem.hamiltonian import Local, Terms, part
from ....problem.maximum import usual_sizes
from ....problem.upwinding import Upwinding
from .agents import Agents


class Choices(Upwinding):
    def __init__(self, agents: Agents, points: Points, on_ends: Mapping[str, np.ndarray]) -> None:
        """The `points` may lie just beside an end. `on_ends` has their true states."""
        super().__init__(problem := agents.problem)
        self.fixed = self.hamiltonian.bounded({name: x.ravel() for name, x in points.items()})
        self.is_near = np.ones(self.fixed[problem.states[0]].size, bool)
        """To the focus. Far from it, the controls may be of another size."""
        for axis, (name, box, _, focus, ends, *_) in enumerate(problem.intervals):
            x = on_ends[name].ravel()
            self.is_near &= np.abs(x - np.mean(focus)) <= np.ptp(focus)
            is_held = [
                (x == at) & (own.kind == "constraint") for at, own in zip(box, ends, strict=True)
            ]
            self.fixed[f"inward {axis}"] = 1.0 * is_held[0] - is_held[1]

    def local(self, derivatives: Mapping[str, np.ndarray]) -> Local:
        """All that a choice depends on. Where no sides are given, v has one slope."""
        problem, v, found = self.problem, derivatives["v"], dict(derivatives)
        for axis in self.axes:
            for side in ("behind", "ahead"):
                found.setdefault(f"{side} {axis}", found[problem.derivative(axis)])
        for state, start, end, rate in problem.process.switches:
            if rate.label in self.hamiltonian.row:
                axis = problem.dimensions.index(state) - len(problem.dimensions)
                found[rate.label] = gain = np.zeros(v.shape)
                gain.swapaxes(0, axis)[start] = (
                    v.swapaxes(0, axis)[end] - v.swapaxes(0, axis)[start]
                )
        at = self.fixed | {name: x.ravel() for name, x in found.items()}
        return self.without_risk_on_constraints(at)

    def best(self, at: Local, near: np.ndarray, depth: int = 0) -> Terms:
        if depth == len(self.axes):
            return self.hamiltonian.best(at, near)
        if self.rows[axis := self.axes[depth]][0] is None:
            return self.best(at, near, depth + 1)
        has_sides = (at[f"behind {axis}"] != at[f"ahead {axis}"]) | (at[f"inward {axis}"] != 0)
        terms = np.empty((len(self.hamiltonian.row) + 1, has_sides.size))
        if (k := np.flatnonzero(has_sides)).size:
            terms[:, k] = self.one_sided(part(at, k), near[:, k], depth)
        if (k := np.flatnonzero(~has_sides)).size:
            terms[:, k] = self.best(part(at, k), near[:, k], depth + 1)
        return terms

    def improved(self, at: Local, near: np.ndarray, is_kept: np.ndarray) -> Terms:
        """The best that are not too far from those `near`, except where those are to be kept."""
        near = near.reshape(len(near), -1).clip(*self.hamiltonian.bounds(at))
        self.hamiltonian.usual = usual_sizes(near[:, self.is_near] if self.is_near.any() else near)
        terms = self.hamiltonian.terms(at, near)
        if (k := np.flatnonzero(~is_kept)).size:
            terms[:, k] = self.best(part(at, k), near[:, k])
        return terms
