"""The economy at one date, where networks on pieces hold v and the distribution.

v is that of the steady state's networks, plus a change. The change has the weak form of the recipe
for two states, and the forward equation is its transpose, so no mass is made or lost. An output
layer is held as the network's values at Lobatto's points, and that of g as masses there.
"""

from collections.abc import Collection, Iterator
from functools import cached_property

import numpy as np
from scipy.linalg import solve_banded
from scipy.sparse import csr_array, dia_array

from ....data.answers import agents as results
from ....data.answers.dates import PRICE_STEP
from ....numerics.aggregate.economy import Economy, Policy, State
from ....problem import Problem, prices
from ..agents.choices import Agents
from ..agents.output import Solution
from ..patches.axis import Axis
from .nodes import Nodes, best_controls

POLE, RESIDUE = (2 - 2**0.5 * 1j) / 6, 1 + 8**0.5 * 1j
"""exp(z) is the real part of RESIDUE / (1 - POLE z), to third order. That is Padé's approximant of
degrees 1 and 2, which damps the fastest motions."""
FOR_GOOD, SETTLING_STEPS = 1e4, 6
"""Such steps, of so many of the agents' mean lives, lead to the stationary masses."""
MASS_STEP = 1e-6
"""For a statistic's slopes, as a share of the whole mass."""


def _banded(matrix: csr_array, reach: int) -> np.ndarray:
    """The row k holds the entries (i, i + k - reach), for each i."""
    found, entries = np.zeros((2 * reach + 1, matrix.shape[0])), matrix.tocoo()
    np.add.at(found, (entries.col - entries.row + reach, entries.row), entries.data)
    return found


class NetworkPolicy(Policy):
    def __init__(
        self, economy: "NetworkEconomy", problem: Problem, v: np.ndarray, near: np.ndarray
    ) -> None:
        """The controls are sought `near` others."""
        self.economy, self.problem, self.v = economy, problem, v
        self.agents = agents = Agents(problem, economy.agents)
        x, self.change = economy.axis.beside, v - economy.usual[0]
        jet = economy.usual + [self.change, *(each @ self.change for each in economy.derivatives)]
        self.controls = best_controls(agents, x, jet, near)
        self.fields = agents.derivatives(jet) | agents.named(self.controls)
        self.motion = agents.motion(x, self.controls)
        self.death = agents.values(problem.process.death, x, **self.fields)

    @cached_property
    def bands(self) -> np.ndarray:
        """Of A, with the regimes varying fastest. The row k has the entries (i, i + k - reach)."""
        (_, drift, diffusion, _, switches), count = self.motion, self.agents.count
        behind, ahead, bend = self.economy.stencils[..., None]
        found = np.zeros((2 * self.economy.reach + 1, *drift.shape))
        found[::count] = behind * np.minimum(drift, 0) + ahead * np.maximum(drift, 0)
        found[::count] += bend * diffusion
        start, end = np.indices((count, count)).reshape(2, -1)
        found[self.economy.reach + end - start, :, start] += switches[:, start, end].T
        return found.reshape(len(found), -1)

    @cached_property
    def transposed(self) -> dia_array:
        offsets = self.economy.reach - np.arange(len(self.bands))
        return dia_array((self.bands, offsets), (self.v.size,) * 2)

    @cached_property
    def entrants(self) -> np.ndarray:
        axis, agents = self.economy.axis, self.agents
        found = agents.values(self.problem.entry_density, axis.beside) * axis.weights[:, None]
        for at, rate in self.problem.entry_points():
            point = [np.array(x) for x in at.values()]
            found[:, agents.regime(point)] += rate * self.economy.masses_of(float(point[0]))
        return found

    def _from_the_ends(self) -> np.ndarray:
        """What it adds to the gain that an end's given slope is not that of the steady state."""
        found, axis = np.zeros(self.v.shape), self.economy.axis
        for _, side, end in self.problem.ends:
            if end.kind == "slope" and not end.is_cut:
                outward, motion = 2 * side - 1, self.motion.at(-side)
                given = self.agents.values(end.given, np.array(axis.x[-side]), v=self.v[-side])
                pace = (outward * motion.drift).clip(0) + motion.diffusion / axis.weights[-side]
                found[-side] = outward * pace * (given - self.economy.usual[1, -side])
        return found

    def whole_gain(self) -> np.ndarray:
        moves = (self.transposed.T @ self.change.ravel()).reshape(self.v.shape)
        own = self.motion.gain(self.economy.usual) + self._from_the_ends()
        return own + moves - self.motion.rate * self.change

    def gain(self) -> np.ndarray:
        """Less the steady state's own residual, which would swamp the effect of a tiny shock."""
        return self.whole_gain() - self.economy.residual

    def diagonals(self) -> Iterator[tuple[int, np.ndarray]]:
        yield 0, self.motion.rate
        for offset, entries in enumerate(self.bands, -self.economy.reach):
            if entries.any():
                yield offset, -entries

    def inflow(self, masses: np.ndarray) -> np.ndarray:
        moves = (self.transposed @ masses.ravel()).reshape(masses.shape)
        return moves - self.death * masses + self.entrants

    def moved(self, masses: np.ndarray, length: float) -> np.ndarray:
        reach, step = self.economy.reach, POLE * length
        matrix = -step * self.bands
        matrix[reach] += 1 + step * self.death.ravel()
        right = (masses + step * self.entrants).ravel()
        found = solve_banded((reach, reach), matrix, right, True, check_finite=False)
        return (RESIDUE * found).real.reshape(masses.shape)


class NetworkEconomy(Economy):
    """Its totals are those of the steady state's networks, plus their change on these pieces."""

    def __init__(
        self, problem: Problem, steady: Solution, scalars: dict[str, float], axis: Axis
    ) -> None:
        """`steady` has no aggregate risk, and its `scalars` include the prices."""
        self.axis, self.x, self.solution = axis, axis.x, steady
        usual = {name: scalars[name] for name in problem.prices}
        own = problem.with_box(0, *axis.x[[0, -1]]).at_date(0.0, usual)
        self.agents, networks = Agents(own, steady.agents), steady.value.networks
        self.usual = networks(networks.reading(axis.x, networks.pieces.locate(axis.inner())))
        """The steady state's v, with two derivatives."""
        self.derivatives = axis.slopes, axis.weak.bend
        self.stencils = self._stencils()
        self.reach = axis.units.count * self.agents.count
        self._masses_of: dict[float, np.ndarray] = {}
        policy = NetworkPolicy(self, own, self.usual[0], steady.value.policy.at(axis.x))
        self.residual = policy.whole_gain()
        masses = self._stationary(policy, scalars["mass"])
        super().__init__(problem, State(masses, np.array(list(usual.values())), policy))
        self.discount = float(np.vdot(policy.motion.rate, masses) / masses.sum())
        self.nodes = Nodes(steady, axis, scalars["mass"], masses)
        self.offsets: dict[str, float] = {}
        totals = self.totals(own, policy, masses, self.statistics)
        self.offsets = {name: scalars[name] - x for name, x in totals.items()}
        self.totals_by_masses = self._by_masses([*dict.fromkeys([*self.read, *totals])])
        if self.names:
            self.totals_by_prices = self._by_prices()
            self.slopes_of_gaps = prices.slopes_of_gaps(own, scalars)
            self.usual_gaps = prices.gaps(own, scalars)

    def _stencils(self) -> np.ndarray:
        """The weak form's derivatives as bands. On each end, the change of v has no slope."""
        axis, reach = self.axis, self.axis.units.count
        behind, ahead, bend = found = np.array([_banded(x, reach) for x in axis.weak])
        bend[:, 0] += behind[:, 0] / axis.weights[0]
        bend[:, -1] -= ahead[:, -1] / axis.weights[-1]
        behind[:, 0] = ahead[:, -1] = 0
        return found

    def _stationary(self, policy: NetworkPolicy, mass: float) -> np.ndarray:
        x, masses, *_ = self.solution.quadrature
        masses = self.axis.values_at(x).T @ masses * (mass / masses.sum())
        for _ in range(SETTLING_STEPS):
            masses = policy.moved(masses, FOR_GOOD / policy.motion.rate.mean())
        return masses if policy.problem.process.entry else masses * (mass / masses.sum())

    def masses_of(self, place: float) -> np.ndarray:
        """Those that stand for a unit of mass at one point."""
        if place not in self._masses_of:
            self._masses_of[place] = self.axis.values_at(np.array([place])).toarray()[0]
        return self._masses_of[place]

    def policy(self, problem: Problem, v: np.ndarray, near: NetworkPolicy) -> NetworkPolicy:
        return NetworkPolicy(self, problem, v, near.controls)

    def _integrands(self, problem: Problem, policy: NetworkPolicy) -> dict[str, np.ndarray]:
        """A function that is infinite on an end counts as zero there."""
        agents = Agents(problem, self.agents) if problem.has_moving_regimes else self.agents
        points = agents.points(self.axis.beside)
        found = {f"mean_{name}": x for name, x in points.items()}
        for name, formula in problem.outputs.moments.items():
            values = problem.evaluate(formula, {**points, **policy.fields})
            found[name] = np.where(np.isfinite(values), values, 0.0)
        return found

    def totals(
        self,
        problem: Problem,
        policy: NetworkPolicy,
        masses: np.ndarray,
        statistics: Collection[str],
    ) -> dict[str, float]:
        mass, integrands = masses.sum(), self._integrands(problem, policy)
        found = {"mass": mass} | {name: np.vdot(x, masses) / mass for name, x in integrands.items()}
        if problem.process.entry:
            found |= results.entrant_value(policy.entrants, policy.v)
        if statistics:
            fields = self.nodes.fields(policy.agents, policy.change, masses)
            answer = results.under_g(problem, *self.nodes.on_axes(problem, fields), {})
            found |= results.statistics_of(problem, answer)
        return {name: float(x) + self.offsets.get(name, 0.0) for name, x in found.items()}

    def _by_masses(self, names: list[str]) -> np.ndarray:
        """By differences. A statistic that no condition reads is too costly, and gets no row."""
        (masses, _, policy), read = self.steady, prices.statistics_read(self.problem)
        step, usual = MASS_STEP * masses.sum(), self.totals(self.problem, policy, masses, read)
        moved = [
            self.totals(self.problem, policy, masses + step * unit.reshape(masses.shape), read)
            for unit in np.eye(masses.size)
        ]
        return np.array([[x[k] - usual[k] for x in moved] for k in names if k in usual]) / step

    def _by_prices(self) -> np.ndarray:
        masses, usual, near = self.steady
        statistics, columns = prices.statistics_read(self.problem), []
        for step in np.diag(PRICE_STEP * self.sizes):
            above, below = (
                self.totals(own, self.policy(own, near.v, near), masses, statistics)
                for own in (self.problem_at({}, usual + step), self.problem_at({}, usual - step))
            )
            columns.append([(above[name] - below[name]) / (2 * step.sum()) for name in self.read])
        return np.transpose(columns)

    def discounted(self, rows: np.ndarray, rate: float) -> np.ndarray:
        policy, identity = self.steady.policy, np.eye(rows.shape[1])
        matrix = (rate + policy.death.ravel()) * identity - policy.transposed.toarray().T
        return np.linalg.solve(matrix, rows.T).T

    def slopes(self, values: np.ndarray) -> np.ndarray:
        return self.axis.slopes.toarray() @ values
