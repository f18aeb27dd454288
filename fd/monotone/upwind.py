"""The controls at each node, from the differences of v that the chain itself would use.

Where diffusion dominates a cell, that is the central one. Elsewhere it is the one on the side
toward which the state then drifts, and if neither side agrees with its own drift, the state stands
still.
"""

from functools import cached_property

import numpy as np

from ...problem.hamiltonian import Local, Terms, part
from ...problem.maximum import usual_sizes
from ...problem.upwinding import Upwinding
from .scheme import Scheme, edge

STEEP = 0.2
"""A control that changes by this share from node to node may have no finite limit."""


class Upwind(Upwinding):
    def __init__(self, scheme: Scheme) -> None:
        super().__init__(problem := scheme.problem)
        self.scheme, hamiltonian = scheme, self.hamiltonian
        self.careful = True
        self.fixed = hamiltonian.bounded({k: x.ravel() for k, x in scheme.nodes.points.items()})
        count = len(problem.states)
        self.steps = [np.diff(x, axis=k) for k, x in enumerate(scheme.grid.points[:count])]
        taken = [term.axes for name, term in problem.terms.items() if name in hamiltonian.reads]
        self.crossed = {axes for axes in taken if len(set(axes)) > 1}
        self.needed = {k for axes in taken for k in axes} | {*self.axes}
        self.curved = {axes[0] for axes in taken if len(axes) > 1}
        # Where one state stands still, the slope along any other is the central one.
        one_sided = {k for k in self.axes if problem.has_zero_volatility[k]}
        one_sided = one_sided if len(self.axes) == 1 else set()
        self.central_axes = self.needed - one_sided | self.curved | {*sum(self.crossed, ())}
        self.on_constraint = np.zeros(scheme.forced.size, bool)
        for axis in self.axes:
            inward = np.zeros(scheme.grid.shape)
            for side, end in enumerate(problem.intervals[axis].ends):
                inward[edge(axis, side)] = (1 - 2 * side) * (end.kind == "constraint")
            self.fixed[f"inward {axis}"] = inward.ravel()
            self.on_constraint |= inward.ravel() != 0
            if not problem.has_zero_volatility[axis]:
                for name, steps in zip(("behind", "ahead"), scheme.grid.steps[axis], strict=True):
                    self.fixed[f"cell {name} {axis}"] = np.full(inward.shape, steps).ravel()
                if self.rows[axis][1] is None:
                    volatility = scheme.fixed[scheme.motion[axis][1].label]
                    self.fixed[f"volatility {axis}"] = volatility.ravel()

    @staticmethod
    def _beside(on_cells: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray]:
        """The values behind and ahead of each node. An end has one cell, which stands for both."""
        first, last = on_cells[edge(axis, 0)], on_cells[edge(axis, 1)]
        return np.concatenate([first, on_cells], axis), np.concatenate([on_cells, last], axis)

    def _differences(self, v: np.ndarray, axis: int, is_central: bool) -> Local:
        scheme, problem = self.scheme, self.problem
        behind, ahead = self._beside(np.diff(v, axis=axis) / self.steps[axis], axis)
        behind, ahead = scheme.to_choose_by(axis, behind, ahead)
        given = [k for k, end in enumerate(problem.intervals[axis].ends) if end.kind == "slope"]
        for side in given:
            (behind, ahead)[side][edge(axis, side)] = scheme.slope(axis, side, v[edge(axis, side)])
        local = {f"behind {axis}": behind, f"ahead {axis}": ahead} if axis in self.axes else {}
        if not (is_central or axis in self.central_axes):
            return local
        before, after = self._beside(self.steps[axis], axis)
        for side in given:
            (before, after)[side][edge(axis, side)] = 0
        local |= {problem.derivative(axis): (ahead * before + behind * after) / (before + after)}
        if axis in self.curved:
            local[problem.derivative(axis, axis)] = bend = 2 * (ahead - behind) / (before + after)
            for side in {0, 1} - set(given):
                bend[edge(axis, side)] = bend[edge(axis, side, 1)]
        return local

    def local(self, v: np.ndarray, is_central: bool = True) -> Local:
        """All that the Hamiltonian reads. Unless `is_central`, only what `best` needs of it."""
        problem, axes, local = self.problem, self.scheme.grid.axes, {"v": v}
        for axis in self.needed:
            local |= self._differences(v, axis, is_central)
        for i, j in self.crossed:
            local[problem.derivative(i, j)] = (
                np.gradient(local[problem.derivative(i)], axes[j], axis=j)
                + np.gradient(local[problem.derivative(j)], axes[i], axis=i)
            ) / 2
        for state, start, end, rate in problem.process.switches:
            if rate.label in self.hamiltonian.row:
                local[rate.label] = gain = np.zeros(v.shape)
                by_regime = v.swapaxes(0, axis := problem.dimensions.index(state))
                gain.swapaxes(0, axis)[start] = by_regime[end] - by_regime[start]
        local |= self.scheme.gains(v)
        at = self.fixed | {name: x.ravel() for name, x in local.items()}
        return self.without_risk_on_constraints(at)

    def note_sizes(self, controls: np.ndarray) -> None:
        """Those far beyond the first cuts say nothing of the size of a control near the focus."""
        if not (is_near := self.scheme.is_near.ravel()).all():
            self.hamiltonian.usual = usual_sizes(controls[:, is_near])

    @cached_property
    def _insides(self) -> np.ndarray:
        """For each node, the nearest one that is not on an end where paths stop."""
        places = np.indices(shape := self.scheme.grid.shape)
        for axis, side, end in self.problem.ends:
            if end.kind == "value":
                places[axis][edge(axis, side)] += 1 - 2 * side
        return np.ravel_multi_index(tuple(places), shape).ravel()

    def choice(self, at: Local, near: np.ndarray) -> Terms:
        """At every node. Where paths stop, nothing is maximised: the next node's choice holds."""
        if not (stops := self.scheme.forced.ravel()).any():
            return self.best(at, near)
        terms, k = np.empty((len(self.hamiltonian.row) + 1, stops.size)), np.flatnonzero(~stops)
        terms[:, k] = self.best(part(at, k), near[:, k])
        return terms[:, self._insides]

    def best(self, at: Local, near: np.ndarray, depth: int = 0) -> Terms:
        if depth == len(self.axes):
            return self.hamiltonian.best(at, near, self.careful)
        drift, volatility = self.rows[axis := self.axes[depth]]
        if drift is None:
            return self.best(at, near, depth + 1)
        if self.problem.has_zero_volatility[axis]:
            return self.one_sided(at, near, depth)
        terms = self.best(at, near, depth + 1)
        variance = (at[f"volatility {axis}"] if volatility is None else terms[volatility]) ** 2
        speed = terms[drift]
        pull = np.maximum(speed * at[f"cell ahead {axis}"], -speed * at[f"cell behind {axis}"])
        if (rest := np.flatnonzero((variance < pull) | (at[f"inward {axis}"] != 0))).size:
            terms[:, rest] = self.one_sided(part(at, rest), near[:, rest], depth)
        return terms

    def on_constraints(self, v: np.ndarray, controls: np.ndarray) -> np.ndarray:
        """These controls, with the best for v on each constraint."""
        flat, k = controls.reshape(len(controls), -1).copy(), np.flatnonzero(self.on_constraint)
        if k.size:
            flat[:, k] = self.best(part(self.local(v), k), flat[:, k])[: len(flat)]
        return flat.reshape(controls.shape)

    def central(self, v: np.ndarray, controls: np.ndarray) -> np.ndarray:
        """The controls by central differences, but on a constraint.

        The chain's own have an error that jumps where a drift turns, which spoils extrapolation.
        """
        flat = controls.reshape(len(controls), -1)
        self.note_sizes(flat)
        central, k = flat.copy(), np.flatnonzero(~(self.on_constraint | self.scheme.forced.ravel()))
        central[:, k] = self.hamiltonian.best(part(self.local(v), k), flat[:, k])[: len(flat)]
        found = central.reshape(controls.shape)
        for axis, side, end in self.problem.ends:
            if end.kind == "value":
                x = self.scheme.grid.axes[axis][:: 1 - 2 * side]
                on_end, beside, next_one = (found[:, *edge(axis, side, k)] for k in range(3))
                # The limit from inside, along a straight line unless the control is too steep.
                change = (beside - next_one) * (x[1] - x[0]) / (x[2] - x[1])
                on_end[...] = beside + change * (np.abs(change) < STEEP * np.abs(beside))
        return central.clip(*self.hamiltonian.bounds(self.fixed)).reshape(controls.shape)
