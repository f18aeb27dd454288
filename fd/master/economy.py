"""The economy on one grid, where agents move by the monotone scheme's chain."""

from collections.abc import Collection, Iterator
from dataclasses import replace

import numpy as np
from scipy.interpolate import CubicSpline

from ...data.mesh import resample
from ...numerics.aggregate.economy import Economy, Policy, State
from ...numerics.aggregate.projection import Rule
from ...problem import Problem
from ..marching.at_rest import AtRest
from ..marching.stepping import Step, moved
from ..monotone.flow import flow_of
from ..monotone.policy import policy_at
from ..monotone.scheme import Chain


class ChainPolicy(Policy):
    def __init__(self, step: Step, chain: Chain) -> None:
        self.step, self.chain, self.problem, self.v = step, chain, step.problem, step.v

    def gain(self) -> np.ndarray:
        return self.chain.gain(self.v)

    def diagonals(self) -> Iterator[tuple[int, np.ndarray]]:
        generator, shape = self.chain.generator, self.v.shape
        yield 0, self.chain.discount + generator.total_rate()
        for axis, step, rates in generator.jumps():
            yield step * int(np.prod(shape[axis + 1 :])), -np.broadcast_to(rates, shape)

    def inflow(self, masses: np.ndarray) -> np.ndarray:
        flow = self.step.flow
        found = flow.generator.apply_transpose(masses) - flow.death * masses
        return found if flow.entrants is None else found + flow.entrants

    def moved(self, masses: np.ndarray, length: float) -> np.ndarray:
        return moved(masses, self.step.flow, length)


class GridEconomy(Economy):
    def __init__(self, problem: Problem, rest: AtRest) -> None:
        assert rest.level.masses is not None
        self.rest, self.mesh, self.x = rest, rest.mesh, rest.mesh.nodes.grid.axes[0]
        usual = np.array([rest.level.prices[name] for name in problem.prices])
        chain = self._best(rest.step.problem, rest.step.v, rest.step).chain
        super().__init__(problem, State(rest.level.masses, usual, ChainPolicy(rest.step, chain)))
        self.totals_by_masses = rest.tangent.totals_by_masses
        self.totals_by_prices = rest.tangent.totals_by_prices[: len(self.read), : usual.size]
        if self.names:
            self.slopes_of_gaps = rest.gaps

    def _best(self, problem: Problem, v: np.ndarray, near: Step) -> ChainPolicy:
        scheme = self.mesh.scheme(problem)
        policy = policy_at(scheme, near.guess(v), near.stops)
        flow = flow_of(scheme, policy)
        step = Step(scheme.problem, v, policy.controls, near.stops, flow, {}, policy.acts)
        return ChainPolicy(step, policy.chain)

    def policy(self, problem: Problem, v: np.ndarray, near: ChainPolicy) -> ChainPolicy:
        return self._best(problem, v, near.step)

    def totals(
        self, problem: Problem, policy: ChainPolicy, masses: np.ndarray, statistics: Collection[str]
    ) -> dict[str, float]:
        return self.mesh.scalars(problem, policy.step, masses, [*statistics])

    def discounted(self, rows: np.ndarray, rate: float) -> np.ndarray:
        return self.rest.tangent.drain.solver(rate)(rows.T, "T").T  # type: ignore[call-arg]

    def slopes(self, values: np.ndarray) -> np.ndarray:
        return np.gradient(values, self.x, axis=1)

    def adopted(self, rule: Rule) -> Rule:
        """The same function as that of another grid."""
        old, shape = rule.economy.x, (-1, *rule.economy.steady.masses.shape)
        integrands = np.moveaxis(rule.basis.integrands.reshape(shape), 0, -1)
        usual = self.steady.masses.ravel()
        integrands = resample(integrands, [old], [self.x]).reshape(usual.size, -1).T
        rows = CubicSpline(old, rule.coefficients.reshape(shape), axis=1)(self.x)
        basis = replace(rule.basis, integrands=integrands, usual=usual)
        return Rule(self, basis, rows.reshape(len(rows), -1))
