"""A system's rows at the patches' points, and their Jacobian.

A row is an equation with the weak derivatives in it. Each unknown's own equation is read as a
backward equation, and so gains terms that vanish at a solution: a point on an edge feels the gap to
the patch that its paths go to, and a point on a wall feels the slope there (Carpenter, Gottlieb and
Abarbanel, 1994). For a linear equation, these are the rows of `hjb.py`.
"""

from collections.abc import Iterator, Mapping
from functools import cached_property, reduce

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array, diags_array

from .....models.declared.functions import Term
from .....numerics.projection import edge
from .....problem.linearization import Linear
from .....problem.system import ends
from .....problem.system.equations import Conditions, Place, Terms
from ... import descent
from ...system import newton
from ...system.newton import Functions, Move
from ..grid import Grid, Places
from ..linear import Factors
from .layout import Layers, Plane

TOO_THIN = 0.2
"""Of the first step: a layer on an open end that the networks cannot see, so it needs no row."""


def _times(factors: np.ndarray, matrix: csr_array) -> csr_array:
    """Where a slope is infinite, as that of a root at zero, the value alone must lead."""
    return diags_array(np.where(np.isfinite(factors), factors, 0).ravel()) @ matrix


class Residuals:
    def __init__(self, plane: Plane, networks: Layers, numbers: Mapping[str, float]) -> None:
        self.plane, self.equations, self.stencils = plane, plane.equations, plane.stencils(networks)
        self.networks, self.numbers, self.grid = networks, numbers, self.stencils.grid
        u = dict(zip(plane.unknowns, networks.output, strict=True))
        self.terms = {
            x: (self.stencils.of[x.axes] @ u[x.unknown].ravel()).reshape(self.grid.shape)
            for x in self.equations.terms
        }
        parts, shares = self.equations.parts, self.stencils.shares
        self.found = self.equations.linearised(parts, shares, self.terms, numbers)

    def moved_to(self, networks: Layers, numbers: Mapping[str, float]) -> "Residuals":
        return Residuals(self.plane, networks, numbers)

    def sources(self, unknown: str) -> Iterator[tuple[Linear, np.ndarray]]:
        """The residuals that are given on ends, and last the equation; each with where it holds."""
        is_free = np.ones(self.grid.shape, bool)
        for (axis, side, own), equation in self.equations.on_ends.items():
            if own == unknown:
                holds = is_free & on_an_end(self.grid, axis, side)
                is_free = is_free & ~holds
                yield self.found[equation.label], holds
        yield self.found[self.equations.inside[unknown].label], is_free

    @cached_property
    def values(self) -> np.ndarray:
        """Of whichever residual holds at each point, with a layer for each unknown."""
        each = (self.sources(name) for name in self.plane.unknowns)
        return np.array([sum(np.where(holds, x.value, 0) for x, holds in own) for own in each])

    @cached_property
    def conditions(self) -> Conditions:
        """They read the derivatives that the rows have. A network's own differ by its gaps."""

        def read(at: np.ndarray) -> tuple[Terms, Terms]:
            places, terms = Places(self.grid, list(at[:, None]), False), self.terms.items()
            slopes = {term: np.append(places.read(x, 0), places.read(x, 1)) for term, x in terms}
            return {term: places.read(x)[0] for term, x in terms}, slopes

        return self.equations.conditions(read, self.numbers) if self.numbers else Conditions([], [])

    def divisor_signs(self) -> np.ndarray:
        shape = self.grid.shape
        return np.sign([(x + np.zeros(shape))[1:-1, 1:-1] for x in self.found.divisors])

    def is_finite(self, holds_numbers: bool = False) -> bool:
        gaps = [] if holds_numbers else [x.value for x in self.conditions.gaps]
        return bool(np.isfinite(self.values).all() and np.isfinite(gaps).all())


def on_an_end(grid: Grid, axis: int, side: int) -> np.ndarray:
    found = np.zeros(grid.shape, bool)
    found[edge(axis, side)] = True
    return found


class Linearised:
    """The Jacobian at one point. Its rows can take the residuals of another."""

    def __init__(self, at: Residuals, pace: float, closure: int) -> None:
        """With a `pace`, the rows are those of an implicit step back in time, one over it long.

        `closure` is added to the order of the differences that vanish on open ends.
        """
        self.at, self.grid, self.pace, self.closure = at, at.grid, pace, closure
        self.equations, self.unknowns, u = at.equations, at.plane.unknowns, at.networks.output
        self.usual = newton.usual_sizes(at.equations, self._means(u))
        self.size = np.array([at.grid.over_patches(np.maximum, np.abs(x)) for x in u])
        self.size += self.usual[:, None, None] / 10
        """What a change of each function is relative to, at each point."""
        self.operators = [
            ends.operator_of(at.equations, name, at.found, at.grid.shape) for name in self.unknowns
        ]
        self._factors: dict[bool, Factors] = {}

    def _means(self, values: np.ndarray) -> np.ndarray:
        return np.tensordot(np.abs(values), self.grid.weights, 2)

    def closed_at(self, closure: int) -> "Linearised":
        return Linearised(self.at, 0.0, closure)

    def first_closures(self, strict: bool = False) -> dict[Place, ends.Closure]:
        x, firsts = zip(*(np.unique(a.x, return_index=True) for a in self.grid.axes), strict=True)
        once, operators = np.ix_(*firsts), {}
        for name, (sign, discount, *motion) in zip(self.unknowns, self.operators, strict=True):
            drifts, diffusions = ([each[once] for each in own] for own in motion)
            operators[name] = ends.Operator(sign, discount[once], drifts, diffusions)
        return ends.closures_of(self.equations, operators, x, strict)

    @cached_property
    def _closing(self) -> list[csr_array]:
        """For each unknown, the rows of the differences that vanish on open ends."""
        grid, closures = self.grid, {} if self.pace else self.first_closures()
        found = {name: csr_array((grid.size,) * 2) for name in self.unknowns}
        for (k, side, name), (order, spacing, depth) in ends.raised(closures, self.closure).items():
            axis = grid.axes[k]
            if depth > TOO_THIN * (step := abs(axis.x[1 - 3 * side] - side)):
                depths = max(spacing, step) * np.arange(min(order, axis.units.count - 2) + 1)
                row = ends.vanishing_weights(depths) @ axis.values_at(abs(side - depths))
                on_the_end = np.outer(np.arange(axis.size) == -side % axis.size, row)
                *_, (_, is_free) = self.at.sources(name)
                is_free = is_free.ravel() & (abs(found[name]).sum(axis=1) == 0)
                found[name] += _times(1.0 * is_free, grid.whole(k, csr_array(on_the_end)))
        return list(found.values())

    @cached_property
    def _is_closed(self) -> np.ndarray:
        return np.array([abs(x).sum(axis=1).reshape(self.grid.shape) > 0 for x in self._closing])

    def _walls(self, k: int) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """The axis of each, how firmly it holds an unknown's slope, and that slope.

        While time steps, an open end keeps the slope that it has, and a wall holds in any state
        that a control would drive out.
        """
        at, own, equations = self.at, self.operators[k], self.equations
        propped = ends.open_ends(equations) if self.pace else []
        for place in (*ends.reflecting_ends(equations), *propped):
            if place[2] != self.unknowns[k]:
                continue
            axis, side, name = place
            firmness = ends.reflection(own, axis, side, self.grid.axes[axis].weights[-side])
            firmness = own.sign * (1 - 2 * side) * firmness * on_an_end(self.grid, axis, side)
            slope = at.terms[Term(name, (axis,))] * (place in propped)
            if self.pace and ((firmness != 0) & (own.diffusions[axis] == 0)).any():
                term, shares = Term(name, (axis,)), at.stencils.shares
                holding = ends.holding_slope(equations, term, shares, at.terms, at.numbers)
                slope = np.where(np.isnan(holding), slope, holding)
            yield axis, firmness, slope

    @cached_property
    def _added(self) -> list[tuple[csr_array, np.ndarray]]:
        """For each unknown, the matrix on it and the constant that its rows gain."""
        at, stencils, found = self.at, self.at.stencils, []
        clocks = newton.clocks(self.equations, self.operators, self.grid.weights)
        for k, (name, own) in enumerate(zip(self.unknowns, self.operators, strict=True)):
            inertia = own.sign * self.pace * clocks[k]
            matrix, constant = -inertia * stencils.of[()], inertia * at.networks.output[k]
            for drift, gaps in zip(own.drifts, stencils.gaps, strict=True):
                matrix = matrix + _times(own.sign * np.abs(drift) / 2, gaps)
            for axis, firmness, slope in self._walls(k):
                matrix = matrix + _times(firmness, stencils.slopes[axis])
                constant = constant - firmness * slope
            *_, (_, is_free) = at.sources(name)
            holds = 1.0 * (is_free & ~self._is_closed[k])
            found.append((_times(holds, matrix) + self._closing[k], holds * constant))
        return found

    def rows(self, at: Residuals, holds_numbers: bool = False) -> np.ndarray:
        """At each point for each unknown, and then for each condition."""
        found = np.where(self._is_closed, 0, at.values)
        for k, (matrix, constant) in enumerate(self._added):
            found[k] += constant + (matrix @ at.networks.output[k].ravel()).reshape(constant.shape)
        gaps = [0.0] * len(at.numbers) if holds_numbers else [x.value for x in at.conditions.gaps]
        return np.append(found, gaps)

    def _of_functions(self, k: int) -> list[csr_array]:
        """The Jacobian of one unknown's rows: a block for each function, and one of the numbers."""
        size, names = self.grid.size, list(self.at.numbers)
        blocks = {name: csr_array((size, size)) for name in self.unknowns}
        of_numbers = np.zeros((size, len(names)))
        for linear, holds in self.at.sources(self.unknowns[k]):
            for key, slope in linear.slopes.items():
                factors = np.where(holds & ~self._is_closed[k] & np.isfinite(slope), slope, 0.0)
                if isinstance(key, Term):
                    blocks[key.unknown] += _times(factors, self.at.stencils.of[key.axes])
                else:
                    of_numbers[:, names.index(key)] += factors.ravel()
        blocks[self.unknowns[k]] += self._added[k][0]
        return [*blocks.values(), csr_array(of_numbers)]

    def _of_a_condition(self, gap: Linear) -> np.ndarray:
        """Its row reads as many points as it calls functions at."""
        functions, calls = np.zeros(self.size.shape), self.at.conditions.calls
        for key, slope in gap.slopes.items():
            if key not in self.at.numbers:
                (call, term), stencils = key, self.at.stencils
                pairs = zip(self.grid.axes, np.nan_to_num(calls[call].shares), strict=True)
                weights = reduce(np.outer, (a.values_at(np.array([x])).toarray() for a, x in pairs))
                row = (weights.ravel() @ stencils.of[term.axes]).reshape(weights.shape)
                functions[self.unknowns.index(term.unknown)] += slope * row
        return np.append(functions, [gap.slopes.get(name, 0.0) for name in self.at.numbers])

    @cached_property
    def scales(self) -> np.ndarray:
        """What a change of each weight, and of each number, is relative to."""
        return np.append(self.size, newton.number_sizes(self.at))

    def matrix(self, holds_numbers: bool = False) -> csr_array:
        """In relative changes of the unknowns."""
        count, size = len(self.at.numbers), self.scales.size
        last = scipy.sparse.eye_array(count, size, k=size - count)
        if count and not holds_numbers:
            last = csr_array(np.array(list(map(self._of_a_condition, self.at.conditions.gaps))))
        rows = [scipy.sparse.hstack(self._of_functions(k)) for k in range(len(self.unknowns))]
        return csr_array(scipy.sparse.vstack([*rows, last]) @ diags_array(self.scales))

    def factors(self, holds_numbers: bool = False) -> Factors:
        if holds_numbers not in self._factors:
            count, size = self.size.size, self.scales.size
            order = np.add.outer(self.grid.order, np.arange(0, count, self.grid.size))
            order, none = np.append(order, np.arange(count, size)), np.zeros(size, bool)
            self._factors[holds_numbers] = Factors(self.matrix(holds_numbers), none, order)
        return self._factors[holds_numbers]

    def relative_rows(self) -> np.ndarray:
        """The relative change that each asks for by itself."""
        return self.rows(self.at) * self.factors().scales

    def loss(self) -> float:
        holds_numbers, factors = next(iter(self._factors.items()))
        return float(np.mean((self.rows(self.at, holds_numbers) * factors.scales) ** 2))

    def move_from(self, at: Residuals, holds_numbers: bool = False, optimizer: str = "lm") -> Move:
        factors, rows = self.factors(holds_numbers), self.rows(at, holds_numbers)
        if optimizer == "lm":
            changes = factors.values(-rows)
        else:
            changes = descent.of_matrix(factors.matrix, factors.scales * rows, optimizer)
        functions, numbers = np.split(changes * self.scales, [self.size.size])
        output = at.networks.output + functions.reshape(self.size.shape)
        return Move(at.networks._replace(output=output), numbers * (not holds_numbers), changes)

    def noise(self, move: Move) -> float:
        """There is a row for each weight, so the rows themselves can all be met."""
        return 0.0

    def gains(self) -> np.ndarray:
        factors, size = self.factors(), self.scales.size
        changes = factors.values(np.cos(np.arange(size)) / size / factors.scales)
        functions, numbers = np.split(changes, [self.size.size])
        return np.append(self._means(functions.reshape(self.size.shape)), np.abs(numbers))

    def gain_of_condition(self, k: int) -> float:
        """The largest relative change that a gap of one in it calls for."""
        rows = 1.0 * (np.arange(self.scales.size) == self.size.size + k)
        return float(np.abs(self.factors().values(rows)).max())

    def distance(self, other: Functions) -> float:
        """The other's networks are on the same patches."""
        functions = self._means(other.networks.output - self.at.networks.output) / self.usual
        return float(np.append(functions, newton.number_gaps(self.at, other)).max())
