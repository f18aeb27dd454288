"""The loop of training under aggregate risk: more units in turn, and then the first order."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ....models import InputError, NotConverged
from ....numerics.aggregate.dates import dates_of
from ....numerics.aggregate.economy import USE_FIRST_ORDER, State
from ....numerics.aggregate.projection import Projection, Rule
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
ROUGH, FINE = 3e-3, 1e-5
"""Tolerances on v: for the first networks, which only place the sample, and for the others."""
TINY = 1e-4
"""The first order is that of shocks which move v or the distribution by this share."""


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
    layers: Layers | None = None
    responses: np.ndarray | None = None
    """At some dates of the history, under the layers before those."""
    factor: float = 0.0
    """Once the layers are final: what makes the shocks tiny."""
    linear: Layers | None = None
    """For the tiny shocks."""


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

    @cached_property
    def impulses(self) -> Impulses:
        return Impulses(self.problem)

    def drawn_sample(self, seed: int) -> Sample:
        problem = self.problem
        histories = (
            self.impulses.paths if self.is_linear else [history_at(problem, dates_of(problem))]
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
            basis.orders[basis.features - 1] = np.inf
        return self.trained(replace(basis), states, FINE)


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

    def _factor(self, states: Sequence[State]) -> float:
        masses, _, policy = (economy := self.master.economy).steady
        moves = [np.abs(x.masses - masses).sum() / masses.sum() for x in states]
        weights, slopes = np.abs(masses), economy.usual[1]
        changes = economy.slopes(np.array([x.policy.v - policy.v for x in states]))
        of_v = (
            np.sum(weights * np.abs(changes))
            / len(states)
            / (np.sum(weights * np.abs(slopes)) or np.inf)
        )
        return TINY / max(float(np.mean(moves)), of_v, TINY)

    def _round(self) -> Cycle:
        master, cycle, layers = self.master, self.cycle, self.cycle.layers
        states = master.states(layers)
        if not layers:
            return cycle._replace(layers=master.trained(master.fitted(states, 1), states, ROUGH))
        responses, is_done = self._responses(states), layers.degree == MOST_DEGREE
        if layers.degree >= LEAST_DEGREE and cycle.responses is not None:
            # A response that is a hundred thousandth of its size counts as none.
            sizes = np.ptp(responses, axis=0) + 1e-5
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
        return cycle._replace(factor=self._factor(states))

    def _first_order(self) -> Cycle:
        master, linear = self.master.tiny(self.cycle.factor), None
        for tolerance in (ROUGH, FINE):
            states = master.states(linear)
            linear = master.trained(master.fitted(states, 1), states, tolerance)
        return self.cycle._replace(linear=linear)

    def run(self) -> Cycle:
        try:
            while not self.cycle.linear:
                self.cycle = self._first_order() if self.cycle.factor else self._round()
                if (layers := self.cycle.linear) or not self.cycle.factor:
                    last = layers or self.cycle.layers
                    assert last
                    self.report(self.cycle, "master equation", last.left_open**2)
        except (InputError, NotConverged) as error:
            raise NotConverged(
                f"The PINN found no global solution. {error} The shocks may be too large. "
                f"{USE_FIRST_ORDER}"
            ) from None
        return self.cycle
