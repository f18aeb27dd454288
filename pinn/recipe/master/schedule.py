"""The loop of training under aggregate risk: tiny shocks, and then more units in turn."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ....models import InputError, NotConverged
from ....numerics.aggregate.dates import dates_of
from ....numerics.aggregate.economy import USE_FIRST_ORDER, State
from ....numerics.aggregate.projection import FINE, ROUGH, Projection, Rule
from ....numerics.aggregate.sample import Sample
from ....numerics.aggregate.shocks import SEED, drawn, history_at
from ....problem import Problem
from ..agents.schedule import Course
from ..base import Training
from ..pieces import Pieces
from .economy import NetworkEconomy
from .impulses import Impulses
from .units import MOST_DEGREE, TanhBasis

LEAST_DEGREE = 3
NO_RESPONSE = 1e-7
"""A response of this share of a series' size counts as none."""
TINY, PROBE = 2e-4, 1e-2
"""The first order is that of shocks which would move v or the distribution by the first share. The
second scales the shocks of the simulation that shows how small those are."""


class Layers(NamedTuple):
    """Trained networks of the shocks and the features. The first five make their `Basis`."""

    integrands: np.ndarray
    centres: np.ndarray
    scales: np.ndarray
    orders: np.ndarray
    degree: int
    output: np.ndarray
    """(products of units, points along the state)."""
    left_open: float
    """The last move of v, over its variation."""


class Layout(NamedTuple):
    """The pieces along the state, and the hidden weights of all units."""

    pieces: Pieces
    units: int
    """On each piece."""
    hidden: np.ndarray
    biases: np.ndarray


class Cycle(NamedTuple):
    """Where training stands."""

    course: Course = Course()
    """That of the steady state without aggregate risk."""
    layout: Layout | None = None
    """It is chosen once that is done."""
    factor: float = 0.0
    """What makes the shocks tiny."""
    linear: Layers | None = None
    """For those shocks."""
    layers: Layers | None = None
    """For the true ones."""
    responses: np.ndarray | None = None
    """At some dates of the history, under the layers before those."""
    is_done: bool = False


class Master:
    """The master equation of one process of shocks, on one set of pieces."""

    def __init__(
        self, problem: Problem, economy: NetworkEconomy, biases: np.ndarray, is_linear: bool = False
    ) -> None:
        assert problem.risk
        self.problem, self.economy, self.biases = problem, economy, biases
        self.shocks, self.is_linear = problem.risk.shocks, is_linear
        self._states: tuple[Layers | None, list[State]] | None = None

    def tiny(self, factor: float) -> "Master":
        assert self.problem.risk
        risk = replace(self.problem.risk, shocks=self.shocks.scaled(factor))
        return Master(replace(self.problem, risk=risk), self.economy, self.biases, True)

    def factor_for_tiny_shocks(self) -> float:
        """From what the shocks do to the distribution and to the gain, if agents ignore them."""
        (masses, _, policy), states = self.economy.steady, self.tiny(PROBE).states(None)
        weights = np.abs(masses) / np.abs(masses).sum()
        of_g = np.mean([np.abs(x.masses - masses).sum() for x in states]) / masses.sum()
        gain = np.mean([np.vdot(weights, np.abs(x.policy.gain())) for x in states])
        spread = np.vdot(weights, np.abs(policy.v - np.vdot(weights, policy.v)))
        size = self.economy.discount * (spread + PROBE * np.vdot(weights, np.abs(policy.v)))
        return float(PROBE * TINY / max(of_g, gain / (size or np.inf), PROBE * TINY))

    def enlarged(self, linear: Layers, factor: float) -> Layers:
        """The first order, from shocks that are `factor` times as large as these."""
        at_rest = np.append(np.zeros(len(linear.integrands)), self.shocks.still)
        centres = at_rest + (linear.centres - at_rest) / factor
        return linear._replace(
            centres=centres, scales=linear.scales / factor, output=linear.output / factor
        )

    def drawn_sample(self, seed: int) -> Sample:
        problem = self.problem
        histories = (
            Impulses(problem, 2).paths
            if self.is_linear
            else [history_at(problem, dates_of(problem))]
        )
        return Sample(drawn(problem, self.economy.discount, seed), histories)

    @cached_property
    def sample(self) -> Sample:
        return self.drawn_sample(SEED)

    def rule(self, layers: Layers) -> Rule:
        integrands, centres, scales, orders, degree, output, _ = layers
        usual = self.economy.steady.masses.ravel()
        basis = TanhBasis(
            self.shocks, integrands, usual, centres, scales, orders, degree, self.biases
        )
        return Rule(self.economy, basis, output)

    def states(self, layers: Layers | None) -> list[State]:
        """At the sample, from a simulation under these layers, or else under the steady state's."""
        if not (self._states and self._states[0] is layers):
            self._states = (
                layers,
                self.sample.states(self.economy, self.rule(layers) if layers else None),
            )
        return self._states[1]

    def fitted(self, states: Sequence[State], degree: int) -> TanhBasis:
        """With the features of these states. To first order, all of them count alike."""
        masses = np.array([x.masses.ravel() for x in states])
        given = self.economy, self.shocks, self.sample.shocked, masses, degree
        basis = TanhBasis.fitted(*given, biases=self.biases)
        if self.is_linear:
            return replace(basis, orders=np.where(basis.orders < np.inf, 1.0, np.inf))
        return basis

    def trained(self, basis: TanhBasis, states: Sequence[State], tolerance: float) -> Layers:
        self.sample.require_room(basis)
        projection = Projection(self.economy, basis, self.sample.shocked, states)
        output = projection.solved(tolerance).coefficients
        own = basis.integrands, basis.centres, basis.scales, basis.orders, basis.degree
        return Layers(*own, output, projection.left_open)

    def adopted(self, layers: Layers, other: NetworkEconomy) -> Layers:
        """About the same function as on the pieces of another economy."""
        matrix = other.axis.values_on(self.economy.axis).toarray()

        def moved(rows: np.ndarray) -> np.ndarray:
            found = matrix @ rows.reshape(-1, *other.steady.masses.shape)
            return found.reshape(len(rows), self.economy.steady.masses.size)

        return layers._replace(integrands=moved(layers.integrands), output=moved(layers.output))

    def with_fewer_units(self, layers: Layers) -> Layers:
        """Trained again from these, with one degree less; to first order, one feature less."""
        states = self.states(layers)
        if not self.is_linear:
            return self.trained(self.fitted(states, max(layers.degree - 1, 1)), states, FINE)
        basis = self.fitted(states, 1)
        if basis.features == len(layers.integrands) > 2:
            orders = basis.orders.copy()
            orders[basis.features - 1] = np.inf
            basis = replace(basis, orders=orders)
        return self.trained(basis, states, FINE)


class Schedule:
    """Each round simulates the economy under the last networks, and trains larger ones there."""

    def __init__(self, master: Master, cycle: Cycle, training: Training, enough: float) -> None:
        """Units are added until that moves no response by more than `enough` of its range."""
        self.master, self.cycle, self.report, self.enough = master, cycle, training.report, enough

    def _responses(self, states: Sequence[State]) -> np.ndarray:
        """Each over its size in the steady state."""
        economy, names = self.master.economy, self.master.problem.outline.responses
        usual, rows = (
            economy.scalars(economy.steady),
            map(economy.scalars, states[self.master.sample.drawn :]),
        )
        return np.array([[x[k] / (abs(usual[k]) or 1.0) for k in names if k in x] for x in rows])

    def _first_order(self) -> Cycle:
        master, linear = self.master.tiny(factor := self.master.factor_for_tiny_shocks()), None
        for tolerance in (ROUGH, FINE):
            states = master.states(linear)
            linear = master.trained(master.fitted(states, 1), states, tolerance)
        return self.cycle._replace(factor=factor, linear=linear)

    def _round(self) -> Cycle:
        master, cycle, layers = self.master, self.cycle, self.cycle.layers
        if not layers:
            assert cycle.linear
            states = master.states(master.enlarged(cycle.linear, cycle.factor))
            return cycle._replace(
                layers=master.trained(master.fitted(states, LEAST_DEGREE - 1), states, ROUGH)
            )
        responses = self._responses(states := master.states(layers))
        is_done = layers.degree == MOST_DEGREE
        # An odd degree adds little to a long-run mean, and so would not show that mean's error.
        if cycle.responses is not None and layers.degree % 2 == 0:
            sizes = np.ptp(responses, axis=0) + NO_RESPONSE
            is_done |= (np.ptp(responses - cycle.responses, axis=0) < self.enough * sizes).all()
        if not is_done:
            try:
                larger = master.trained(master.fitted(states, layers.degree + 1), states, FINE)
                # It must also carry the economy through the whole draw.
                master.states(larger)
                return cycle._replace(layers=larger, responses=responses)
            except (InputError, NotConverged):
                if layers.degree < LEAST_DEGREE:
                    raise
        return cycle._replace(is_done=True)

    def run(self) -> Cycle:
        try:
            while not self.cycle.is_done:
                self.cycle = self._round() if self.cycle.linear else self._first_order()
                if not self.cycle.is_done and (last := self.cycle.layers or self.cycle.linear):
                    self.report(self.cycle, "master equation", last.left_open**2)
        except (InputError, NotConverged) as error:
            raise NotConverged(
                f"The PINN found no global solution. {error} The shocks may be too large. "
                f"{USE_FIRST_ORDER}"
            ) from None
        return self.cycle
