"""Points of a model's box, each in every regime, and the model's functions there."""

from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ....models import Diffusion
from ....problem.hamiltonian import Hamiltonian, Local, Terms
from ....problem.landmarks import Landmarks
from ....problem.lowering import as_declared
from ....problem.sketch import Sketch
from ...core.jets import Jet
from ...core.recipe import Recipe, lattice, to_numpy
from ...declared.lowered import hamiltonian_of
from ...declared.sites import Points
from .grading import Grading
from .ridge import Ridge


class Motion(NamedTuple):
    """The equations' coefficients under some controls, with the regimes along the first axis."""

    payoff: np.ndarray
    discount: np.ndarray
    death: np.ndarray
    drift: list[np.ndarray]
    diffusion: dict[tuple[int, int], np.ndarray]
    """What multiplies each second derivative."""
    switches: np.ndarray
    """The rates from the regime on the first axis to that on the second."""
    controls: dict[str, np.ndarray]

    def factors(self) -> dict[tuple[int, ...], np.ndarray]:
        """What multiplies each derivative in the generator, by the axes along which it is taken."""
        return dict([*(((k,), x) for k, x in enumerate(self.drift)), *self.diffusion.items()])


class Space:
    def __init__(self, recipe: Recipe, marks: Sequence[Landmarks]) -> None:
        self.recipe, self.tensor = recipe, recipe.tensor
        self.model: Diffusion = recipe.model
        model, self.count = self.model, len(marks)
        self.still = list(map(model.is_still, model.continuous))
        self.hamiltonian = hamiltonian_of(model)
        self.regimes = list(product(*(range(x.size) for x in model.regimes.values())))
        self.farthest = self.hamiltonian.farthest if self.hamiltonian else 1e4
        """How far a control with no bound may go."""
        pressed = [[self._is_pressed(state, side) for side in (0, 1)] for state in model.box]
        self.gradings = list(map(Grading, marks, self.still, pressed))
        needs = set[str]().union(*model.scope.needs.values())
        bent = {x for name in needs if len(x := model.derivatives.get(name, ())) > 1}
        is_crossed = (model.correlation and not any(self.still)) or bent & {(0, 1), (1, 0)}
        curved = [k for k in range(self.count) if is_crossed or not self.still[k] or (k, k) in bent]
        # Jets carry no mixed derivative, so that comes from a third direction, the diagonal.
        self.curved = [(k,) for k in curved] + [(0, 1)] * bool(is_crossed)
        self.directions = [(k,) for k in range(self.count) if k not in curved] + self.curved
        self.ridges = []
        for axis, state in enumerate(model.continuous):
            if self.still[axis] and self.count == 2 and not model.is_steered(f"drift['{state}']"):
                self.ridges.append(Ridge(Sketch(as_declared(model)), self.gradings, axis, 0.01))

    def _is_pressed(self, state: str, side: int) -> bool:
        """Whether agents who cared for the present payoff alone would break a constraint."""
        model, role, hamiltonian = self.model, f"drift['{state}']", self.hamiltonian
        if not (model.constrains(state, side) and hamiltonian and role in hamiltonian.row):
            return False
        points = [
            np.linspace(*ends, 7) if x != state else np.full(7, ends[side])
            for x, ends in model.box.items()
        ]
        terms = hamiltonian.best(*Place(self, points).first_choice, reach=self.farthest)
        return bool(((1 - 2 * side) * terms[hamiltonian.row[role]] < 0).any())

    def states_at(self, points: Points) -> dict[str, np.ndarray]:
        """What the model's functions are called with, in every regime in turn."""
        model, regimes = self.model, self.regimes
        found = {
            state: np.tile(x, len(regimes)) for state, x in zip(model.box, points, strict=False)
        }
        for k, (state, values) in enumerate(model.regimes.items()):
            found[state] = np.repeat([values[each[k]] for each in regimes], points[0].size)
        return found

    def draw(self, count: int, rng: np.random.Generator) -> list[np.ndarray]:
        ridges = [x for x in self.ridges if x.crossed.any()]
        shares = lattice(count - count // 4 * len(ridges), rng, self.count)
        parts = [[grading.place(x) for grading, x in zip(self.gradings, shares, strict=False)]]
        parts += [ridge.beside(lattice(count // 4, rng)) for ridge in ridges]
        return list(np.concatenate(parts, axis=1))

    def wall(self, axis: int, side: int, count: int, rng: np.random.Generator) -> list[np.ndarray]:
        shares = lattice(count if self.count > 1 else 1, rng, 1)[0]
        found = [grading.place(shares) for grading in self.gradings]
        found[axis] = np.full(shares.size, self.gradings[axis].marks.ends[side].at)
        return found

    def corners(self) -> list[np.ndarray]:
        """Of the box, along every axis."""
        return list(np.transpose(list(product(*((x.low, x.high) for x in self.gradings)))))

    def _moves(self) -> np.ndarray:
        """Each direction's move along each state, in units of the ranges."""
        return np.array(
            [
                [x.span * (k in each) for k, x in enumerate(self.gradings)]
                for each in self.directions
            ]
        )

    def _jet(self, value: np.ndarray, first: np.ndarray, second: np.ndarray) -> Jet:
        return Jet(*map(self.tensor, (value, first, second[len(first) - len(self.curved) :])))

    def by_differences(self, function: Callable[[Points], np.ndarray], points: Points) -> Jet:
        """The jet of a function that can only be called."""
        step, found = 1e-5, []
        centre = [
            x.clip(g.low + step * g.span, g.high - step * g.span)
            for x, g in zip(points, self.gradings, strict=True)
        ]
        middle = function(centre)
        shifts = [(x - y) / g.span for x, y, g in zip(points, centre, self.gradings, strict=True)]
        for axes, move in zip(self.directions, self._moves() * step * 0.999, strict=True):
            below, above = (
                function([x + sign * d for x, d in zip(centre, move, strict=True)])
                for sign in (-1, 1)
            )
            bend = (above - 2 * middle + below) / (0.999 * step) ** 2
            # On an end, the slope is carried back from the centre.
            back = bend * shifts[axes[0]] * (len(axes) == 1)
            found.append([(above - below) / (2 * 0.999 * step) + back, bend])
        return self._jet(function(points), *np.swapaxes(found, 0, 1))

    def coordinate(self, axis: int, points: Points) -> Jet:
        first = np.repeat(self._moves()[:, [axis]], points[axis].size, 1)
        return self._jet(points[axis], first, 0 * first)

    def inputs(self, points: Points) -> list[Jet]:
        found = []
        for axis, grading in enumerate(self.gradings[: self.count]):
            found += grading.value_inputs(self.coordinate(axis, points))
        for ridge in self.ridges:
            drift = self.by_differences(ridge.at, points)
            found.append((drift / ridge.blur).asinh() * 0.4)
        return found

    def derivatives(self, jet: Jet) -> dict[tuple[int, ...], Tensor]:
        """By the axes along which each is taken."""
        spans = [grading.span for grading in self.gradings]
        found: dict[tuple[int, ...], Tensor] = {(): jet.value}
        found |= {
            x: d / spans[x[0]]
            for x, d in zip(self.directions, jet.first, strict=True)
            if len(x) == 1
        }
        for x, bend in zip(self.curved, jet.second, strict=True):
            if len(x) > 1:
                bend = (bend - jet.second[0] - jet.second[1]) / 2
            found[x[0], x[-1]] = bend / (spans[x[0]] * spans[x[-1]])
        return found

    def named(self, v: Jet) -> dict[str, np.ndarray]:
        """v and its derivatives, under the names that functions take them by."""
        found = {axes: to_numpy(x) for axes, x in self.derivatives(v).items()}
        names = {name: tuple(sorted(axes)) for name, axes in self.model.derivatives.items()}
        return {name: found[axes] for name, axes in ({"v": ()} | names).items() if axes in found}


class Place:
    """Some points, and all there that the weights do not change."""

    def __init__(self, space: Space, points: Points) -> None:
        self.space, self.model, self.points = space, space.model, points
        self.shape = len(space.regimes), points[0].size
        self.states, self._known = space.states_at(points), dict[str, np.ndarray]()

    @cached_property
    def inputs(self) -> list[Jet]:
        return self.space.inputs(self.points)

    def function(self, role: str, **given: np.ndarray) -> np.ndarray:
        at = self.states | {name: x.ravel() for name, x in given.items()}
        return self.model.evaluate(role, at).reshape(self.shape)

    @cached_property
    def exit_value(self) -> Jet:
        def values(points: Points) -> np.ndarray:
            return self.model.evaluate("exit_value", self.space.states_at(points)).reshape(
                self.shape
            )

        return self.space.by_differences(values, self.points)

    @cached_property
    def links(self) -> list[tuple[str, int, int]]:
        """Each jump between two regimes, with the role of its rate."""
        regimes, found = self.space.regimes, []
        for each in self.model.switches:
            k = list(self.model.regimes).index(each.state)
            for start in (x for x in regimes if x[k] == each.start):
                end = (*start[:k], each.end, *start[k + 1 :])
                found.append((each.role, regimes.index(start), regimes.index(end)))
        return found

    @cached_property
    def first_choice(self) -> tuple[Local, np.ndarray]:
        """The points under a flat v, and controls at which the model's functions are finite."""
        hamiltonian = self.space.hamiltonian
        assert hamiltonian
        names = [
            "v",
            *self.model.derivatives,
            *(x for x, _, _ in self.links if x in hamiltonian.row),
        ]
        at = hamiltonian.bounded(self.states) | dict.fromkeys(names, np.zeros(np.prod(self.shape)))
        return at, hamiltonian.first_choice(at)

    def local(self, hamiltonian: Hamiltonian, v: Jet) -> Local:
        found = self.space.named(v)
        at = self.first_choice[0] | {name: x.ravel() for name, x in found.items()}
        for role, start, end in (x for x in self.links if x[0] in hamiltonian.row):
            at[role] = at[role].copy()
            at[role].reshape(self.shape)[start] = found["v"][end] - found["v"][start]
        return at

    def motion(self, terms: Terms | None) -> Motion:
        model, rows = self.model, self.space.hamiltonian.row if self.space.hamiltonian else {}

        def term(role: str) -> np.ndarray:
            if terms is not None and role in rows:
                return model.checked(role, terms[rows[role]], self.states).reshape(self.shape)
            if role not in self._known:
                self._known[role] = (
                    self.function(role) if role in model.scope.needs else np.zeros(self.shape)
                )
            return self._known[role]

        shocks = {
            k: term(f"volatility['{x}']")
            for k, x in enumerate(model.box)
            if not self.space.still[k]
        }
        diffusion = {(k, k): x**2 / 2 for k, x in shocks.items()}
        if model.correlation and len(shocks) == 2:
            diffusion[0, 1] = term("correlation") * shocks[0] * shocks[1]
        switches = np.zeros((self.shape[0], *self.shape))
        for role, start, end in self.links:
            switches[start, end] = term(role)[start]
        drift = [term(f"drift['{x}']") for x in model.box]
        # Time may be one more axis.
        drift += [np.ones(self.shape)] * (len(self.points) - len(drift))
        controls = {name: term(name) for name in model.controls}
        return Motion(
            term("payoff"), term("discount"), term("death"), drift, diffusion, switches, controls
        )
