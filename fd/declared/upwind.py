"""The controls at each node, from the differences of v that the chain itself would use.

Where diffusion dominates a cell, that is the central one. Elsewhere it is the one on the side
toward which the state then drifts, and if neither side agrees with its own drift, the state stands
still.
"""

from functools import partial

import numpy as np

from ...models.declared.hamiltonian import Hamiltonian, Local, Terms, part
from ...models.declared.standstill import Response, Standstill, shun_risk
from .scheme import Scheme, edge


class Upwind:
    def __init__(self, scheme: Scheme, hamiltonian: Hamiltonian) -> None:
        self.scheme, self.hamiltonian, model = scheme, hamiltonian, scheme.model
        self.axes = [k for k, steered in enumerate(scheme.steered) if steered]
        self.careful = True
        self.fixed = hamiltonian.bounded({k: x.ravel() for k, x in scheme.nodes.points.items()})
        self.steps = [
            np.diff(x, axis=k) for k, x in enumerate(scheme.grid.points[: len(model.box)])
        ]
        used = set[str]().union(*(x for k, x in model.scope.needs.items() if "controls" in k))
        self.crossed = {pair for pair, role in model.pairs.items() if role in hamiltonian.roles}
        taken = [model.derivatives.get(name, ()) for name in used]
        self.crossed |= {(min(k), max(k)) for k in taken if len(set(k)) > 1}
        self.needed = {k for axes in taken for k in axes} | {*self.axes}
        self.curved = {k[0] for k in taken if len(k) > 1}
        self.curved |= {k for k in self.axes if not scheme.still[k]}
        self.on_constraint = np.zeros(scheme.forced.size, bool)
        self.curved.update(*self.crossed)
        self.needed.update(*self.crossed)
        for axis in self.axes:
            state, inward = model.continuous[axis], np.zeros(scheme.grid.shape)
            for side in (side for side in (0, 1) if model.constrains(state, side)):
                inward[edge(axis, side)] = 1 - 2 * side
            self.fixed[f"inward {axis}"] = inward.ravel()
            self.on_constraint |= inward.ravel() != 0
            if not scheme.still[axis]:
                behind, ahead = self._beside(self.steps[axis] + 0 * inward[edge(axis, 0)], axis)
                self.fixed |= {
                    f"cell behind {axis}": behind.ravel(),
                    f"cell ahead {axis}": ahead.ravel(),
                }
                if (role := scheme.motion[axis][1]) not in hamiltonian.row:
                    self.fixed[f"volatility {axis}"] = scheme.fixed[role].ravel()

    @staticmethod
    def _beside(on_cells: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray]:
        """The values behind and ahead of each node. An end has one cell, which stands for both."""
        first, last = on_cells[edge(axis, 0)], on_cells[edge(axis, 1)]
        return np.concatenate([first, on_cells], axis), np.concatenate([on_cells, last], axis)

    def _differences(self, v: np.ndarray, axis: int) -> Local:
        scheme, state = self.scheme, self.scheme.model.continuous[axis]
        behind, ahead = self._beside(np.diff(v, axis=axis) / self.steps[axis], axis)
        before, after = self._beside(self.steps[axis], axis)
        given = [side for side in (0, 1) if not scheme.model.constrains(state, side)]
        given = [side for side in given if not scheme.forced[edge(axis, side)].all()]
        for side in given:
            (behind, ahead)[side][edge(axis, side)] = scheme.slope(axis, side, v[edge(axis, side)])
            (before, after)[side][edge(axis, side)] = 0
        found = {f"v_{state}": (ahead * before + behind * after) / (before + after)}
        if axis in self.curved:
            found[f"v_{state}{state}"] = bend = 2 * (ahead - behind) / (before + after)
            for side in {0, 1} - set(given):
                bend[edge(axis, side)] = bend[edge(axis, side, 1)]
        return (
            found | {f"behind {axis}": behind, f"ahead {axis}": ahead}
            if axis in self.axes
            else found
        )

    def local(self, v: np.ndarray) -> Local:
        """All that the Hamiltonian reads, with central differences."""
        model, found = self.scheme.model, {"v": v}
        for axis in self.needed:
            found |= self._differences(v, axis)
        for i, j in self.crossed:
            first, second = model.continuous[i], model.continuous[j]
            found[f"v_{first}{second}"] = found[f"v_{second}{first}"] = (
                np.gradient(found[f"v_{first}"], self.scheme.grid.axes[j], axis=j)
                + np.gradient(found[f"v_{second}"], self.scheme.grid.axes[i], axis=i)
            ) / 2
        for each in (x for x in model.switches if x.role in self.hamiltonian.row):
            axis = model.dimensions.index(each.state)
            found[each.role] = gain = np.zeros(v.shape)
            gain.swapaxes(0, axis)[each.start] = np.subtract(
                *v.swapaxes(0, axis)[[each.end, each.start]]
            )
        at = self.fixed | {name: x.ravel() for name, x in found.items()}
        for axis in (k for k in self.axes if self.scheme.motion[k][1] in self.hamiltonian.row):
            state, on_end = model.continuous[axis], at[f"inward {axis}"] != 0
            at[f"v_{state}{state}"] = shun_risk(self.hamiltonian, at, state, on_end)
        return at

    def best(self, at: Local, near: np.ndarray, depth: int = 0) -> Terms:
        """The choice, given the slopes in `at` along the first `depth` of the steered axes."""
        if depth == len(self.axes):
            return self.hamiltonian.best(at, near, self.careful)
        axis, row = self.axes[depth], self.hamiltonian.row
        drift, volatility = self.scheme.motion[axis]
        if drift not in row:
            return self.best(at, near, depth + 1)
        if self.scheme.still[axis]:
            return self._one_sided(at, near, depth)
        terms = self.best(at, near, depth + 1)
        variance = (terms[row[volatility]] if volatility in row else at[f"volatility {axis}"]) ** 2
        speed = terms[row[drift]]
        pull = np.maximum(speed * at[f"cell ahead {axis}"], -speed * at[f"cell behind {axis}"])
        if (rest := np.flatnonzero((variance < pull) | (at[f"inward {axis}"] != 0))).size:
            terms[:, rest] = self._one_sided(part(at, rest), near[:, rest], depth)
        return terms

    def _standstill(self, depth: int) -> Standstill:
        state = self.scheme.model.continuous[self.axes[depth]]
        return Standstill(self.hamiltonian, state, partial(self.best, depth=depth + 1))

    def _one_sided(self, at: Local, near: np.ndarray, depth: int) -> Terms:
        axis, standstill, count = self.axes[depth], self._standstill(depth), near.shape[1]
        inward, behind, ahead = (at[f"{name} {axis}"] for name in ("inward", "behind", "ahead"))
        both = {name: np.concatenate([x, x]) for name, x in at.items()}
        slopes = both[standstill.slope] = np.concatenate([behind, ahead])
        # On a constraint the outer side has no slope, so it starts the search for the multiplier.
        if (walls := np.flatnonzero(inward)).size:
            outer = walls + count * (inward[walls] < 0)
            slopes[outer] *= 4.0 ** np.sign(inward[walls] * slopes[outer])
        terms = self.best(both, np.concatenate([near, near], axis=1), depth + 1)
        down, up = terms[:, :count], terms[:, count:]
        falls, rises = (
            (down[standstill.row] < 0) & (inward <= 0),
            (up[standstill.row] > 0) & (inward >= 0),
        )
        found = np.where(rises & ~(falls & (down[-1] > up[-1])), up, down)
        if (k := np.flatnonzero(~(falls | rises))).size:
            here, rounds = part(at, k), (len(near) > 1) * (15 if inward[k].any() else 0)
            sides = [Response(slopes[j], terms[:, j]) for j in (k, k + count)]
            found[:, k] = self._still(standstill, here, sides, rounds)
        return found

    def _still(
        self, standstill: Standstill, at: Local, sides: list[Response], rounds: int
    ) -> Terms:
        for side, sign in enumerate((1.0, -1.0)):
            if not (sign * sides[side].terms[standstill.row] >= 0).all():
                sides[side] = standstill.turned(at, sides[side], np.full(len(at["v"]), sign))
        return standstill.between(at, sides[0], sides[1], rounds).terms

    def feasible(self, at: Local, controls: np.ndarray) -> Terms:
        """These controls; but where they would break a constraint, the best that keep to it."""
        terms, row = self.hamiltonian.terms(at, controls), self.hamiltonian.row
        breaks = np.zeros(controls.shape[1], bool)
        for axis in (k for k in self.axes if self.scheme.motion[k][0] in row):
            breaks |= at[f"inward {axis}"] * terms[row[self.scheme.motion[axis][0]]] < 0
        if (k := np.flatnonzero(breaks)).size:
            terms[:, k] = self.best(part(at, k), controls[:, k])
        return terms
