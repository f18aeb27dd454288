"""One step's equations, linearised in v, the masses and the prices."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import splu

from ...data.answers import agents
from ...data.answers.dates import PRICE_STEP
from ...models.arrays import Array
from ...models.statistics import Law
from ...problem import Problem
from ...problem.actions import WAITS
from ..monotone.flow import Flow, flow_of
from ..monotone.policy import Policy, policy_at
from ..monotone.scheme import Scheme
from .stepping import Mesh, Step

REACH = 2
"""The flow into a node depends on v at most this many nodes away."""
NUDGE = 1e-3
"""The share of its differences by which v is moved at a node, to see how the chain responds."""


class Operator:
    """rates - matrix where the process goes on, and the identity where it stops."""

    def __init__(
        self, rates: Array, matrix: scipy.sparse.sparray, stops: np.ndarray, waits: Array = True
    ) -> None:
        """Time passes only where the agent `waits`."""
        self.inside = (~stops & waits).ravel()
        rows = scipy.sparse.diags_array(1.0 * ~stops.ravel())
        # With one on it, the whole diagonal is stored.
        diagonal = scipy.sparse.diags_array(np.where(stops, 1.0, rates + 1.0 * waits).ravel())
        self.matrix = (diagonal - rows @ matrix).tocsc()
        self.matrix.sum_duplicates()
        columns = np.repeat(np.arange(stops.size), np.diff(self.matrix.indptr))
        self.diagonal = np.flatnonzero(self.matrix.indices == columns)[self.inside]

    def solver(self, rate: complex) -> Callable[[np.ndarray], np.ndarray]:
        """For an implicit step, of length 1 / rate."""
        matrix = self.matrix.astype(np.result_type(rate, float))
        matrix.data[self.diagonal] += rate - 1
        return splu(matrix, "MMD_AT_PLUS_A", 0.0).solve


class Tangent(NamedTuple):
    """Arrays have a row for each node, or for each of the totals that the conditions take."""

    decay: Operator
    """discount - A."""
    gain_by_prices: np.ndarray
    """Where agents stop, the change of what they get."""
    drain: Operator
    """death - A'."""
    inflow_by_v: scipy.sparse.csr_array
    inflow_by_prices: np.ndarray
    """Without the entrants."""
    totals_by_v: np.ndarray
    totals_by_masses: np.ndarray
    totals_by_prices: np.ndarray


class _Linearised:
    def __init__(
        self,
        mesh: Mesh,
        step: Step,
        masses: np.ndarray | None,
        names: Sequence[str],
        frozen: bool,
    ) -> None:
        self.mesh, self.step, self.names, self.shape = mesh, step, names, step.v.shape
        self.masses = np.zeros(self.shape) if masses is None else masses
        self.boundary = step.flow.boundary if frozen else None
        self.laws: dict[str, Law] = {}
        if masses is not None and step.problem.outputs.statistics:
            beside = mesh.nodes_for(step.problem).beside
            self.laws = agents.laws(step.problem, beside, masses, step.fields, names)

    def at(self, scheme: Scheme, v: np.ndarray) -> tuple[Policy, Flow]:
        policy = policy_at(scheme, self.step.guess(v), self.step.stops)
        return policy, flow_of(scheme, policy, self.boundary)

    def integrand(self, problem: Problem, name: str, policy: Policy, flow: Flow) -> np.ndarray:
        """What a total sums or averages over the masses."""
        nodes = self.mesh.nodes_for(problem)
        if name in self.laws:
            fields = {"v": policy.v, **policy.controls}
            values = agents.laws(problem, nodes.beside, self.masses, fields, [name])[name].shaped
            return self.laws[name].influence(problem.outputs.statistics[name][0], values)
        if name == "mass" or name in flow.held:
            return np.ones(self.shape) * flow.held.get(name, 1)
        if name.endswith("_rate") and name not in problem.outputs.moments:
            return flow.jumps.rates[name.removesuffix("_rate")]
        if name not in problem.outputs.moments:
            return nodes.points[name.removeprefix("mean_")]
        given = agents.given_fields(problem, nodes.grid.axes, {"v": policy.v, **policy.controls})
        values = nodes.beside(partial(problem.evaluate, problem.outputs.moments[name]), given)
        return np.where(np.isfinite(values), values, 0)

    def _part(self, problem: Problem, name: str, policy: Policy, flow: Flow) -> np.ndarray:
        """What each node adds to a total."""
        if name == "entrant_value":
            assert flow.entrants is not None
            return flow.entrants * policy.v / flow.entrants.sum()
        if name in (thresholds := self.step.flow.named_thresholds()):
            found, usual = np.zeros(self.shape), thresholds[name]
            nearest = np.abs(self.mesh.nodes.grid.axes[0] - usual).argmin()
            found[nearest] = flow.named_thresholds().get(name, usual) / found[0].size
            return found
        is_sum = name == "mass" or name in flow.held
        shares = self.masses / (1 if is_sum else self.masses.sum())
        return shares * self.integrand(problem, name, policy, flow)

    def local(self, scheme: Scheme, v: np.ndarray) -> np.ndarray:
        """At each node: the gain from staying, the net inflow, and the part of each total."""
        policy, flow = self.at(scheme, v)
        gain = np.where(self.step.stops, scheme.obstacle, policy.chain.gain(v))
        inflow = flow.generator.apply_transpose(self.masses) - flow.death * self.masses
        parts = (self._part(scheme.problem, name, policy, flow) for name in self.names)
        return np.array([gain, inflow, *parts]).reshape(-1, v.size)

    def _nudges(self) -> np.ndarray:
        """For each node, a change of v that is small beside its differences."""
        v, surplus = self.step.v, self.step.flow.boundary.surplus
        found = np.full(self.shape, np.inf) if surplus is None else np.abs(surplus)
        for axis in range(len(self.mesh.marks)):
            rises = np.abs(np.diff(v, axis=axis, prepend=np.inf, append=np.inf))
            both = np.minimum(np.delete(rises, 0, axis), np.delete(rises, -1, axis))
            found = np.minimum(found, np.where(both > 0, both, np.inf))
        found = np.minimum(found, np.abs(v).max() / 100)
        return np.where(self.step.stops, 0, NUDGE * found + 1e-12 * np.abs(v) + 1e-100)

    def _causes(self, scheme: Scheme) -> Iterator[np.ndarray]:
        """For each set of nodes that are nudged together, the one that each node feels, or -1.

        They are too far apart to share a neighbour. But where v decides how much mass jumps, any
        node may feel any other.
        """
        count, size, period = len(self.mesh.marks), self.step.v.size, 2 * REACH + 1
        if any(x.is_optional or x.gain not in scheme.fixed for x in scheme.process.jumps):
            yield from (np.full(size, k) for k in range(size))
            return
        places = np.indices(self.shape).reshape(-1, size)
        for colour in product(*[range(period)] * count, *map(range, self.shape[count:])):
            own = np.array(colour)[:, None] + 0 * places
            own[:count] = places[:count] + (own[:count] - places[:count] + REACH) % period - REACH
            is_inside = ((own >= 0) & (own < np.array(self.shape)[:, None])).all(axis=0)
            causes = np.ravel_multi_index(tuple(own), self.shape, "clip")
            yield np.where(is_inside, causes, -1)

    def by_v(self, scheme: Scheme) -> tuple[scipy.sparse.csr_array, np.ndarray]:
        size, nudges = self.step.v.size, self._nudges().ravel()
        inflows, totals = scipy.sparse.csr_array((size, size)), np.zeros((len(self.names), size))
        for causes in self._causes(scheme):
            nudge = (nudges * (causes == np.arange(size))).reshape(self.shape)
            above, below = (self.local(scheme, self.step.v + x) for x in (nudge, -nudge))
            rows = np.flatnonzero((causes >= 0) & (nudge.ravel()[causes] > 0))
            changes = (above - below)[1:, rows] / (2 * nudges[causes[rows]])
            inflows += scipy.sparse.csr_array((changes[0], (rows, causes[rows])), (size, size))
            for total, change in zip(totals, changes[1:], strict=True):
                total += np.bincount(causes[rows], change, size)
        return inflows, totals

    def by_masses(self, scheme: Scheme) -> np.ndarray:
        found = np.zeros((len(self.names), *self.shape))
        policy, flow = self.at(scheme, self.step.v)
        for k, name in enumerate(self.names):
            if name == "mass" or name in flow.held:
                found[k] = self.integrand(scheme.problem, name, policy, flow)
            elif name in (
                *scheme.problem.outline.moments,
                *(f"{x}_rate" for x in flow.jumps.rates),
            ):
                values, mass = self.integrand(scheme.problem, name, policy, flow), self.masses.sum()
                found[k] = (values - (values * self.masses).sum() / mass) / mass
        return found.reshape(len(found), self.masses.size)


def tangent(
    mesh: Mesh,
    t: float,
    quotes: np.ndarray,
    step: Step,
    masses: np.ndarray | None,
    names: Sequence[str],
    frozen: bool,
) -> Tangent:
    """For the totals with these `names`. With `frozen`, the exit boundary does not respond."""

    def scheme_at(moved: np.ndarray) -> Scheme:
        return mesh.scheme(mesh.problem.at_date(t, mesh.quotes.prices(moved)))

    def local(moved: np.ndarray) -> np.ndarray:
        other = scheme_at(moved)
        return around.local(other, np.where(step.stops, other.obstacle, step.v))

    around, scheme = _Linearised(mesh, step, masses, names, frozen), scheme_at(quotes)
    moves = np.diag(PRICE_STEP * mesh.quotes.sizes(quotes))
    by_prices = np.stack(
        [(local(quotes + x) - local(quotes - x)) / (2 * x.sum()) for x in moves], axis=-1
    )
    (policy, flow), (inflow_by_v, totals_by_v) = around.at(scheme, step.v), around.by_v(scheme)
    return Tangent(
        Operator(
            policy.chain.discount, policy.chain.generator.matrix(), step.stops, policy.acts == WAITS
        ),
        by_prices[0],
        Operator(flow.death, flow.generator.matrix().T, flow.stops),
        inflow_by_v,
        by_prices[1],
        totals_by_v,
        around.by_masses(scheme),
        by_prices[2:].sum(axis=1),
    )
