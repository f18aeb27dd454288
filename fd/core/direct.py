"""Which solver takes discount - A."""

from typing import Any, TypeAlias

import numpy as np
import scipy.sparse

from .banded import Banded
from .elimination import Elimination, separable_axes
from .generator import Generator
from .grid import Grid
from .jumping import WithJumps
from .multigrid import Multigrid

WIDEST_BAND = 50
"""Nodes. At about this width, a band and nested dissection take the same time."""
MOST_BY_LU = 4000
"""Nodes, with three states."""


class SparseLU:
    """For jumps that pass over nodes, which nested dissection cannot keep apart."""

    def __init__(
        self, generator: Generator, discount: float | np.ndarray, stops: np.ndarray
    ) -> None:
        from scipy.sparse.csgraph import connected_components

        self.shape, self.goes_on = generator.grid.shape, ~stops.ravel()
        matrix = generator.matrix()[self.goes_on]
        matrix.eliminate_zeros()
        self.to_stops, inner = matrix[:, ~self.goes_on], matrix[:, self.goes_on]
        discounts = np.broadcast_to(discount, self.shape).ravel()[self.goes_on]
        self.system = (scipy.sparse.diags_array(discounts) - inner).tocsc()
        count, classes = connected_components(inner, connection="strong")
        starts, ends = inner.nonzero()
        leaky = (discounts != 0) | (self.to_stops.sum(axis=1) > 0)
        leaky[starts[classes[starts] != classes[ends]]] = True
        self.closed_classes = count - np.unique(classes[leaky]).size
        if not self.closed_classes:
            self.factors = self._factored(self.system)
            # With a discount below zero, time itself may have no finite value.
            self.closed_classes = int(
                (discounts < 0).any() and (self.factors.solve(np.ones(discounts.size)) < 0).any()
            )

    def _factored(self, system: scipy.sparse.csc_array) -> Any:
        from scipy.sparse.linalg import splu

        # The diagonal dominates, so no row need be swapped.
        return splu(system, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})

    def _placed(self, values: np.ndarray | float, elsewhere: np.ndarray) -> np.ndarray:
        elsewhere[self.goes_on] = values
        return elsewhere.reshape(self.shape)

    def values(self, payoff: np.ndarray, on_stopping: np.ndarray) -> np.ndarray:
        flow = payoff.ravel()[self.goes_on] + self.to_stops @ on_stopping.ravel()[~self.goes_on]
        return self._placed(self.factors.solve(flow), on_stopping.flatten())

    def masses(self, source: np.ndarray) -> np.ndarray:
        if self.closed_classes:
            return np.full(self.shape, np.inf)
        found = self.factors.solve(source.ravel()[self.goes_on], "T")
        return self._placed(found.clip(0), np.zeros(source.size))

    def invariant_masses(self) -> np.ndarray:
        """By inverse iteration, with a shift that is just above rounding."""
        shift = scipy.sparse.diags_array(1e-14 * self.system.diagonal() + 1e-200)
        factors, found = self._factored((self.system + shift).tocsc()), np.ones(self.goes_on.size)
        for _ in range(4):
            found = np.abs(factors.solve(shift @ found, "T"))
        return (found / found.sum()).reshape(self.shape)


class Iterative(SparseLU):
    """For three states, where the factors of a fine grid would not fit in memory."""

    def _factored(self, system: scipy.sparse.csc_array) -> Multigrid:
        return Multigrid(system)

    def invariant_masses(self) -> np.ndarray:
        """With the mass held at one node, which a solve with a small leak shows to be heavy."""
        leak = scipy.sparse.diags_array(1e-5 * self.system.diagonal() + 1e-200)
        rough = Multigrid(self.system + leak, 1e-5).solve(leak.diagonal(), "T")
        others = np.arange(rough.size) != (held := int(rough.argmax()))
        rows, found = self.system.tocsr(), np.ones(rough.size)
        inflow = -rows[[held]].toarray()[0, others]
        found[others] = Multigrid(rows[others][:, others]).solve(inflow, "T").clip(0)
        return (found / found.sum()).reshape(self.shape)


class Marched:
    """Along an axis on which the chain moves one way only, as it does along age.

    Each layer of nodes is then a problem of its own. v goes back from the last layer, and the mass
    forward from the first.
    """

    def __init__(
        self, generator: Generator, discount: float | np.ndarray, stops: np.ndarray, axis: int
    ) -> None:
        self.axis, self.shape = axis, generator.grid.shape
        self.way = 1 if generator.up[axis].any() else -1
        self.stops = self._layers(stops.reshape(self.shape))
        self.onward = self._layers(generator.up[axis] + generator.down[axis]) * ~self.stops
        grid = Grid(generator.grid.axes[:axis] + generator.grid.axes[axis + 1 :])
        up, down = (
            [self._layers(x) for k, x in enumerate(way) if k != axis]
            for way in (generator.up, generator.down)
        )
        switches = [(k - 1, step, self._layers(x)) for k, step, x in generator.switches]
        self.parts: list[Factors] = []
        for k, leak in enumerate(self._layers(discount) + self.onward):
            rates = (tuple(x[k] for x in way) for way in (up, down))
            own = Generator(grid, *rates, False, tuple((*x[:2], x[2][k]) for x in switches))  # type: ignore
            self.parts.append(factors(own, leak, self.stops[k]))
        self.closed_classes: int = sum(x.closed_classes for x in self.parts)

    def _layers(self, values: float | np.ndarray) -> np.ndarray:
        return np.moveaxis(np.broadcast_to(values, self.shape), self.axis, 0)[:: self.way]

    def _on_grid(self, layers: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(np.moveaxis(layers[:: self.way], 0, self.axis))

    def values(self, payoff: np.ndarray, on_stopping: np.ndarray) -> np.ndarray:
        payoff, on_stopping, later = self._layers(payoff), self._layers(on_stopping), np.zeros(())
        found = np.empty(payoff.shape)
        for k in reversed(range(len(found))):
            found[k] = later = self.parts[k].values(
                payoff[k] + self.onward[k] * later, on_stopping[k]
            )
        return self._on_grid(found)

    def masses(self, source: np.ndarray) -> np.ndarray:
        source, arriving = self._layers(source.reshape(self.shape)), np.zeros(())
        found = np.empty(source.shape)
        for k, part in enumerate(self.parts):
            found[k] = part.masses(source[k] + arriving)
            arriving = found[k] * self.onward[k]
        return self._on_grid(found)

    def invariant_masses(self) -> np.ndarray:
        found, k = np.zeros(self.stops.shape), np.argmax([x.closed_classes for x in self.parts])
        found[k] = self.parts[k].invariant_masses()
        return self._on_grid(found)


Factors: TypeAlias = Banded | Elimination | SparseLU | Marched


def solver(
    generator: Generator,
    discount: float | np.ndarray,
    stops: np.ndarray,
    guess: np.ndarray | None = None,
) -> Factors | WithJumps:
    """For any chain. Only one with far jumps has a use for a `guess` at the solution."""
    if generator.far:
        return WithJumps(generator, discount, stops, factors, guess)
    return factors(generator, discount, stops)


def factors(generator: Generator, discount: float | np.ndarray, stops: np.ndarray) -> Factors:
    """For a chain with no far jumps."""
    assert not generator.far
    is_large = len(generator.up) > 1 and Banded.width(generator) > WIDEST_BAND
    for axis in range(len(generator.up) if is_large and generator.wide is None else 0):
        if not (generator.up[axis].any() and generator.down[axis].any()):
            return Marched(generator, discount, stops, axis)
    if len(generator.up) > 2:
        is_small = stops.size <= MOST_BY_LU
        return (SparseLU if is_small else Iterative)(generator, discount, stops)
    if generator.wide is not None:
        return SparseLU(generator, discount, stops)
    # Dissection pays only if it can cut along two axes.
    narrow = Banded.width(generator) <= WIDEST_BAND or len(separable_axes(generator)) < 2
    return (Banded if narrow else Elimination)(generator, discount, stops)
