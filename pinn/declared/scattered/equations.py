"""A `Diffusion`'s equations at points that have a row each, and a regime each."""

from collections.abc import Sequence
from copy import copy
from functools import cached_property, partial
from itertools import product
from typing import NamedTuple

import numpy as np

from ....models import Diffusion, Value
from ....models.declared.diffusion import control_role
from ....numerics.paths import Correlations
from ....problem.hamiltonian import REACH, Local
from ....problem.standstill import best_feasible
from ..lowered import hamiltonian_of
from .derivatives import Derivatives, by_differences

DIFFERENCE = 1e-4


class Motion(NamedTuple):
    """The equations' coefficients at some points, under the controls there."""

    payoff: np.ndarray
    rate: np.ndarray
    """Of discount and death."""
    drift: np.ndarray
    volatility: np.ndarray
    correlations: Correlations
    switches: np.ndarray
    """The rate to each regime."""
    controls: dict[str, np.ndarray]
    runaway: np.ndarray
    """Where a control has no best value."""


class Linear(NamedTuple):
    """A condition's gap at each point, and how it changes with v and its derivatives."""

    gap: np.ndarray
    values: np.ndarray
    """With v in each regime."""
    first: np.ndarray
    second: np.ndarray

    def change(self, v: Derivatives, regime: np.ndarray) -> np.ndarray:
        _, first, second = v.own(regime)
        pairs = (self.values, v.value.T), (self.first, first), (self.second, second)
        return np.sum([np.einsum("nk,nk->n", *pair) for pair in pairs], axis=0)


class Equations:
    def __init__(self, model: Diffusion) -> None:
        self.model, self.count, names = model, len(model.continuous), model.continuous
        self.ends, self.focus = (
            np.transpose([box[x] for x in names]) for box in (model.extent, model.focus_box)
        )
        self.widths = self.focus[1] - self.focus[0]
        self.is_unbounded = bool(np.isinf(self.ends).any())
        self.regimes = list(product(*(range(x.size) for x in model.regimes.values())))
        self.hamiltonian = hamiltonian_of(model)
        used = {model.derivatives.get(x, ()) for needs in model.scope.needs.values() for x in needs}
        bent = {(min(x), max(x)) for x in used if len(x) > 1}
        own = {(k, k) for k, state in enumerate(names) if not model.is_still(state)}
        self.pairs = sorted({*own, *bent, *model.pairs})
        """The second derivatives that the equations take."""
        self.roles = [[f"{kind}['{x}']" for x in names] for kind in ("drift", "volatility")]
        self.control_order = 1 + bool(bent or any(map(model.is_steered, self.roles[1])))
        self.stops = np.array(
            [[isinstance(model.end(x, side), Value) for x in names] for side in (0, 1)]
        )
        self.links = [
            (switch.role, start, self.regimes.index((*each[:k], switch.end, *each[k + 1 :])))
            for switch in model.switches
            for k in [list(model.regimes).index(switch.state)]
            for start, each in enumerate(self.regimes)
            if each[k] == switch.start
        ]
        """Each jump between two regimes, with the role of its rate."""
        self.plain = np.zeros((0, 2))

    def around(self, plain: np.ndarray) -> "Equations":
        """With controls that keep within their reach of a plain policy, and follow it without v.

        It has a row for each control: a size, and the state that multiplies it, or -1.
        """
        found = copy(self)
        found.plain = plain
        return found

    def plain_controls(self, x: np.ndarray) -> np.ndarray:
        sizes, states = self.plain[:, :1], self.plain[:, 1].astype(int)
        return sizes * np.where(states[:, None] < 0, 1, x.T[states])

    def _near_plain(self, at: Local, x: np.ndarray, reach: float) -> np.ndarray:
        """The plain policy. The bounds in `at` close in on a control that grows with a state."""
        assert self.hamiltonian
        found = self.plain_controls(x).clip(*self.hamiltonian.bounds(at))
        for name, state, own in zip(self.model.controls, self.plain[:, 1], found, strict=True):
            if state >= 0 and reach < np.inf:
                low, high = (control_role(name, end) for end in ("low", "high"))
                near = np.sort([own / (1 + reach), own * (1 + reach)], axis=0)
                at[low], at[high] = np.maximum(at[low], near[0]), np.minimum(at[high], near[1])
        return found

    @cached_property
    def is_geometric(self) -> np.ndarray:
        """For each state, whether zero is a lower end that paths only ever come closer to."""
        model, (low, high) = self.model, self.focus
        found = self.ends[0] == 0
        for axis in np.flatnonzero(found):
            x, role = np.tile((low + high) / 2, (2, 1)), self.roles[1][axis]
            x[0, axis] = 0
            at = self.named(x, np.zeros(2, int)) | dict.fromkeys(model.controls, np.ones(2))
            on_end, inside = model.scope.evaluate(role, at)
            found[axis] = (inside and not on_end) or model.is_cut(model.continuous[axis], 0)
        return found

    def lengths(self, x: np.ndarray) -> np.ndarray:
        """A distance along each state over which little should change."""
        outside = np.maximum(self.focus[0] - x, x - self.focus[1]).clip(0)
        least = np.where(self.ends[0] > 0, 0, np.where(self.is_geometric, 1e-6, np.inf))
        return np.minimum(self.widths + outside, np.abs(x) + least * self.widths)

    def named(self, x: np.ndarray, regime: np.ndarray) -> dict[str, np.ndarray]:
        """The states, as the model's functions take them."""
        model = self.model
        found = dict(zip(model.continuous, x.T, strict=True))
        for k, (state, values) in enumerate(model.regimes.items()):
            found[state] = np.asarray(values)[np.array(self.regimes)[regime, k]]
        for name, states in model.vectors.items():
            first = model.continuous.index(states[0])
            found[name] = x[:, first : first + len(states)]
        return found

    def with_value(self, x: np.ndarray, regime: np.ndarray, v: Derivatives) -> Local:
        """The states, with v and its derivatives."""
        value, first, second = v.own(regime)
        orders: list[tuple[int, ...]] = [*((k,) for k in range(self.count)), *self.pairs]
        columns = dict(zip(orders, [*first.T, *second.T], strict=True))
        zero, names = 0 * value, self.model.derivatives.items()
        found = {name: columns.get(tuple(sorted(axes)), zero) for name, axes in names}
        return self.named(x, regime) | {"v": value} | found

    def values(self, roles: Sequence[str], at: Local) -> np.ndarray:
        """Some functions, a row for each; a failure, or a value that is impossible, is named."""
        model, found = self.model, np.empty((len(roles), len(at[self.model.continuous[0]])))
        with np.errstate(all="ignore"):
            model.scope.fill(found, roles, at)
        if not np.isfinite(found).all():
            plain = {name: at[name] for name in (*model.states, "v", *model.controls) if name in at}
            model.evaluate(roles[int(np.isfinite(found).all(axis=1).argmin())], plain)
        return found

    def in_every_regime(self, role: str, x: np.ndarray) -> np.ndarray:
        regimes = (np.full(len(x), k) for k in range(len(self.regimes)))
        return np.concatenate([self.values([role], self.named(x, each)) for each in regimes])

    def differentiated(self, role: str, x: np.ndarray, stride: float = 1.0) -> Derivatives:
        steps = stride * DIFFERENCE * self.lengths(x)
        return by_differences(partial(self.in_every_regime, role), x, steps, self.ends, self.pairs)

    def _controls(
        self, x: np.ndarray, regime: np.ndarray, v: Derivatives, reach: float
    ) -> tuple[np.ndarray, np.ndarray]:
        hamiltonian = self.hamiltonian
        assert hamiltonian
        at = hamiltonian.bounded(self.with_value(x, regime, v))
        for role, start, end in (link for link in self.links if link[0] in hamiltonian.row):
            at[role] = np.where(regime == start, v.value[end] - v.value[start], at.get(role, 0.0))
        first = self._near_plain(at, x, reach) if self.plain.size else hamiltonian.first_choice(at)
        if not (reach := min(reach, hamiltonian.farthest)):
            return first, np.zeros(len(x), bool)
        terms, held = best_feasible(hamiltonian, at, first, reach)
        return terms[: len(first)], held

    def flat(self, x: np.ndarray) -> Derivatives:
        """The function that is zero everywhere."""
        shape = len(self.regimes), len(x)
        return Derivatives(*(np.zeros((*shape, *n)) for n in ((), [self.count], [len(self.pairs)])))

    def motion(
        self, x: np.ndarray, regime: np.ndarray, v: Derivatives | None, reach: float = np.inf
    ) -> Motion:
        """Under the controls that v implies, within a reach; without v, plain or myopic."""
        model, at, count = self.model, self.named(x, regime), self.count
        controls, runaway = np.zeros((0, len(x))), np.zeros(len(x), bool)
        if self.hamiltonian:
            reach = reach if v else REACH * (not self.plain.size)
            controls, runaway = self._controls(x, regime, v or self.flat(x), reach)
        chosen = dict(zip(model.controls, controls, strict=False))
        others = ["payoff", "discount", *model.pairs.values(), *(x.role for x in model.switches)]
        others += ["death"] * (model.death is not None)
        rows = self.values([*self.roles[0], *self.roles[1], *others], at | chosen)
        states = {name: at[name] for name in model.states}
        terms = {
            k: model.checked(k, x, states) for k, x in zip(others, rows[2 * count :], strict=True)
        }
        switches = np.zeros((len(x), len(self.regimes)))
        for role, start, end in self.links:
            switches[:, end] += terms[role] * (regime == start)
        return Motion(
            terms["payoff"],
            terms["discount"] + terms.get("death", 0.0),
            rows[:count].T,
            rows[count : 2 * count].T,
            {pair: terms[role] for pair, role in model.pairs.items()},
            switches,
            chosen,
            runaway,
        )

    def operator(self, motion: Motion, regime: np.ndarray) -> Linear:
        """payoff + A v - discount v, at v = 0."""
        values = motion.switches.copy()
        values[np.arange(regime.size), regime] -= motion.rate + motion.switches.sum(axis=1)
        one, other = np.array(self.pairs, int).reshape(-1, 2).T
        second = motion.volatility[:, one] * motion.volatility[:, other] * (one == other) / 2
        for (i, j), shared in motion.correlations.items():
            product = shared * motion.volatility[:, i] * motion.volatility[:, j]
            second[:, self.pairs.index((i, j))] = product
        return Linear(motion.payoff, values, motion.drift, second)

    def hjb(self, motion: Motion, regime: np.ndarray, v: Derivatives) -> Linear:
        found = self.operator(motion, regime)
        return found._replace(gap=found.gap + found.change(v, regime))

    def on_ends(
        self, x: np.ndarray, regime: np.ndarray, walls: np.ndarray, v: Derivatives
    ) -> Linear:
        """A given value less v; or a given slope less v's, taken outward.

        `walls` numbers each point's end: twice the place of its state, plus one for the upper.
        """
        value, first, second = v.own(regime)
        found = Linear(0 * value, 0 * v.value.T, 0 * first, 0 * second)
        for wall in np.unique(walls):
            (axis, side), k = divmod(int(wall), 2), np.flatnonzero(walls == wall)
            role, outward = self.model.end_role(self.model.continuous[axis], side), 2 * side - 1
            at = self.named(x[k], regime[k])
            given = self.values([role], at | {"v": value[k]})[0]
            if self.stops[side, axis]:
                found.gap[k], found.values[k, regime[k]] = given - value[k], -1
                continue
            found.gap[k], found.first[k, axis] = outward * (given - first[k, axis]), -outward
            if "v" in self.model.scope.needs[role]:
                step = DIFFERENCE * np.where(value[k] == 0, 1, value[k])
                above, below = (
                    self.values([role], at | {"v": value[k] + d}) for d in (step, -step)
                )
                found.values[k, regime[k]] = outward * (above - below)[0] / (2 * step)
        return found

    def reach(self, motion: Motion, walls: np.ndarray, rate: float) -> np.ndarray:
        """How far an end pushes a path that starts on it, in all. Zero where it has no say."""
        points, (axis, side) = np.arange(walls.size), np.divmod(walls, 2)
        drift, variance = (
            (2 * side - 1) * motion.drift[points, axis],
            motion.volatility[points, axis] ** 2,
        )
        return (drift + np.sqrt(drift**2 + 2 * rate * variance)) / (2 * rate)
