"""A system on one grid, as the residuals and the Jacobian that Newton's method needs.

At each node, F(x, u, D u, D2 u, numbers) = 0, where D and D2 are the stencils of `differences.py`.
If `linearize` gives the slopes F_u, F_ux and F_uxx, the Jacobian is F_u + F_ux D + F_uxx D2. It is
bordered by a column for each unknown number, and by a row for each condition.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache, partial, reduce
from typing import Any, NamedTuple

import numpy as np

from ...models.declared.functions import Term
from ...numerics.newton import Point
from ...numerics.stencils import Stencil, stencils
from ...problem.linearization import Linear, Linearization
from ...problem.system import ends
from ...problem.system.ends import Closure
from ...problem.system.equations import Conditions, Equations, Place, Terms
from .differences import Differences, Entries
from .upwinding import Upwinding

FIRMNESS = 6.0
"""A wall holds the slope at zero over this fraction of a step."""
STRIDE = 0.3
"""The most that one step changes the length of a range."""

Triplets = tuple[np.ndarray, np.ndarray, np.ndarray]


class Solution(NamedTuple):
    axes: list[np.ndarray]
    """On the unit box."""
    values: np.ndarray
    """One layer for each unknown function."""
    numbers: dict[str, float]


class Context(NamedTuple):
    terms: dict[Term, np.ndarray]
    numbers: dict[str, float]
    found: Linearization
    conditions: Conditions


def _edge(axis: int, side: int) -> tuple[Any, ...]:
    return (*[slice(None)] * axis, -side)


class Scheme:
    """Its unknowns are the changes from a start, which keeps digits that differences would lose.

    At a wall the equation gains a penalty on the slope, which vanishes where the state cannot
    reach the wall. At an open end a `Closure` may take the equation's place. If `propped`, an
    open end is a wall with the start's slope, which keeps false time stable.
    """

    def __init__(
        self,
        equations: Equations,
        start: Solution,
        accurate: bool,
        closures: Mapping[Place, Closure] | None = None,
        propped: bool = False,
    ) -> None:
        self.equations, self.start, self.unknowns = equations, start, equations.unknowns
        self.differences = Differences(start.axes, accurate, equations.singular)
        self.shape, self.size = self.differences.shape, self.differences.places.size
        self.shares = np.meshgrid(*start.axes, indexing="ij")
        self.parts, self.accurate = equations.parts, accurate
        self.holds_numbers, self.is_confined, self.propped = False, True, propped
        self.has_local_time, self._reading = False, lru_cache(16)(self._weights_at)
        self.reach, self.first_widths = np.inf, equations.widths(start.numbers)
        self.leans = np.zeros((len(self.unknowns), equations.count, *self.shape))
        self.walls: dict[Place, np.ndarray] = {}
        self.rates = np.zeros(start.values.shape)
        self.closures = dict(self._closing(closures or {}))
        self.owners = self._owners()
        self._lean_on()
        self.wall_slopes: dict[Place, Any] = dict.fromkeys(ends.reflecting_ends(equations), 0.0)
        for axis, side, unknown in ends.open_ends(equations) if propped else ():
            self.wall_slopes[axis, side, unknown] = self.base[Term(unknown, (axis,))]

    def _closing(self, closures: Mapping[Place, Closure]) -> Iterator[tuple[Place, Entries]]:
        for (axis, side, unknown), (order, spacing, depth) in closures.items():
            depths = np.abs(self.start.axes[axis] - side)[:: 1 - 2 * side]
            # Far below a step, the choice that a closure makes is one that the grid cannot see.
            if depth > depths[1] / 5:
                order = min(order, depths.size // 3)
                chosen = [0]
                for _ in range(order):
                    beyond = np.abs(depths - depths[chosen[-1]] - spacing).argmin()
                    chosen.append(max(int(beyond), chosen[-1] + 1))
                places = np.moveaxis(self.differences.places, axis, -1)[..., :: 1 - 2 * side]
                yield (
                    (axis, side, unknown),
                    (places[..., chosen], ends.vanishing_weights(depths[chosen])),
                )

    def _owners(self) -> dict[Place | str, np.ndarray]:
        """The nodes at which each residual at an end, each closure and each equation holds."""
        found: dict[Place | str, np.ndarray] = {x: np.ones(self.shape, bool) for x in self.unknowns}
        for axis, side, unknown in (*self.equations.on_ends, *self.closures):
            own = found[axis, side, unknown] = found[unknown] & (self.shares[axis] == side)
            found[unknown] &= ~own
        return found

    def _lean_on(self) -> None:
        self.base = self._terms(self.start.values, self.equations.terms, self.leans)
        self._entries: dict[Term, Entries] = {}

    def _terms(
        self, values: np.ndarray, terms: list[Term], leans: np.ndarray
    ) -> dict[Term, np.ndarray]:
        layers = map(self.unknowns.index, (x.unknown for x in terms))
        return {
            x: self.differences.of(values[k], x.axes, leans[k])
            for x, k in zip(terms, layers, strict=True)
        }

    def split(self, x: np.ndarray) -> tuple[np.ndarray, dict[str, float]]:
        """The change in the functions, and the numbers themselves."""
        count, numbers = self.start.values.size, self.start.numbers
        moved = zip(numbers.items(), x[count:].tolist(), strict=True)
        return x[:count].reshape(self.start.values.shape), {k: y + z for (k, y), z in moved}

    def solution(self, point: Point) -> Solution:
        change, numbers = self.split(point.x)
        return Solution(self.start.axes, self.start.values + change, numbers)

    def all_terms(self, point: Point) -> dict[Term, np.ndarray]:
        parts = (self.start.values, self.split(point.x)[0])
        base, change = (self._terms(x, self.equations.all_terms, self.leans) for x in parts)
        return {term: base[term] + change[term] for term in base}

    def origin(self) -> Point | None:
        """The start, with the choices that suit it."""
        confined, self.is_confined = self.is_confined, False
        point = self.at(np.zeros(self.start.values.size + len(self.start.numbers)))
        self.is_confined = bool(confined and point and point.context.conditions.is_inside)
        return point and self.adapted(point)

    def _weights_at(self, *place: float) -> tuple[np.ndarray, np.ndarray]:
        """The nodes around a point; and weights for a value there, and for each of its slopes."""
        width = 6 if self.accurate else 4
        along = [stencils(x, np.full(1, place[k]), width, 2) for k, x in enumerate(self.start.axes)]
        nodes = self.differences.places[np.ix_(*(x[0].nodes[0] for x in along))]
        weights = [
            reduce(
                np.multiply.outer, (x[k == axis].weights[0] for k, x in enumerate(along))
            ).ravel()
            for axis in range(-1, len(along))
        ]
        return nodes.ravel(), np.array(weights)

    def _stencils(self, places: np.ndarray) -> list[Stencil]:
        """In one state, for a value and two derivatives at other points than the nodes."""
        return stencils(self.start.axes[0], places, 6 if self.accurate else 4, 3)

    def _terms_on(self, values: np.ndarray, axes: Sequence[np.ndarray]) -> Terms:
        return {
            Term(unknown, (0,) * order): (own[nodes] * weights).sum(axis=1)
            for order, (nodes, weights) in enumerate(self._stencils(axes[0]))
            for unknown, own in zip(self.unknowns, values, strict=True)
        }

    def _conditions(self, terms: Terms, numbers: Mapping[str, float]) -> Conditions:
        def read(place: np.ndarray) -> tuple[Terms, Terms]:
            nodes, weights = self._reading(*place)
            found = {term: weights @ x.flat[nodes] for term, x in terms.items()}
            return {k: x[0] for k, x in found.items()}, {k: x[1:] for k, x in found.items()}

        if self.holds_numbers or not numbers:
            return Conditions([], [])
        return self.equations.conditions(read, numbers)

    def _sources(self, found: Mapping[str, Linear]) -> Iterator[tuple[int, np.ndarray, Linear]]:
        """Each of the model's residuals, with its unknown's number and the nodes where it holds."""
        for k, unknown in enumerate(self.unknowns):
            yield k, self.owners[unknown], found[self.equations.inside[unknown].label]
        for place, equation in self.equations.on_ends.items():
            yield self.unknowns.index(place[2]), self.owners[place], found[equation.label]

    def at(self, x: np.ndarray) -> Point | None:
        change, numbers = self.split(x)
        widths = self.equations.widths(numbers)
        if not ((widths > 0) & (widths <= self.reach * self.first_widths)).all():
            return None
        moves = self._terms(change, self.equations.terms, self.leans)
        terms = {term: self.base[term] + move for term, move in moves.items()}
        terms_on = partial(self._terms_on, self.start.values + change)
        found = self.equations.linearised(self.parts, self.shares, terms, numbers, True, terms_on)
        conditions, rows = self._conditions(terms, numbers), np.zeros(change.shape)
        if self.is_confined and not conditions.is_inside:
            return None
        for k, holds, linear in self._sources(found):
            np.copyto(rows[k], linear.value, where=holds)
        for (axis, side, unknown), firmness in self.walls.items():
            excess = terms[Term(unknown, (axis,))] - self.wall_slopes[axis, side, unknown]
            rows[self.unknowns.index(unknown)] += firmness * excess
        for place, (nodes, weights) in self.closures.items():
            k, edge = self.unknowns.index(place[2]), _edge(*place[:2])
            near = (each[k].flat[nodes] for each in (self.start.values, change))
            gaps = sum((each - each[..., :1]) @ weights for each in near)
            rows[k][edge] += gaps * self.owners[place][edge]
        gaps = x[change.size :] if self.holds_numbers else [gap.value for gap in conditions.gaps]
        if not np.isfinite(residual := np.append(rows, gaps)).all():
            return None
        inside: Any = (..., *[slice(1, -1)] * len(self.shape))
        signs = np.sign(found.divisors)[inside] if found.divisors else np.zeros(0)
        return Point(x, residual, signs, Context(terms, numbers, found, conditions))

    def operators(self, point: Point) -> dict[str, ends.Operator]:
        found = point.context.found
        return {x: ends.operator_of(self.equations, x, found, self.shape) for x in self.unknowns}

    def _leaning(self, point: Point, leans: np.ndarray) -> dict[str, Linear]:
        terms = self._terms(self.solution(point).values, self.equations.terms, leans)
        return self.equations.linearised(
            self.equations.motion, self.shares, terms, point.context.numbers
        )

    def _constrain(self, point: Point, operators: Mapping[str, ends.Operator]) -> None:
        terms, numbers = point.context.terms, point.context.numbers
        for place, firmness in self.walls.items():
            axis, _, unknown = place
            if ((firmness != 0) & (operators[unknown].diffusions[axis] == 0)).any():
                term = Term(unknown, (axis,))
                found = ends.holding_slope(self.equations, term, self.shares, terms, numbers)
                self.wall_slopes[place] = np.where(np.isnan(found), self.wall_slopes[place], found)

    def adapted(self, point: Point) -> Point:
        equations, operators, lines = self.equations, self.operators(point), self.differences.lines
        before = self.leans, dict(self.walls)
        leaning = None if self.accurate else partial(self._leaning, point)
        self.leans = Upwinding(equations, self.differences).leans(point.context.found, leaning)
        for axis, side, unknown in self.wall_slopes:
            own, holds = operators[unknown], self.owners[unknown] & (self.shares[axis] == side)
            firmness = ends.reflection(own, axis, side, lines[axis].steps[-side] / FIRMNESS)
            self.walls[axis, side, unknown] = own.sign * (1 - 2 * side) * firmness * holds
        for k, (unknown, own) in enumerate(operators.items()):
            moves = equations.is_differential(unknown)
            rate = own.rate() if self.has_local_time else np.median(own.rate())
            self.rates[k] = own.sign * rate * self.owners[unknown] * moves
        if self.propped:
            self._constrain(point, operators)
        if not np.array_equal(before[0], self.leans):
            self._lean_on()
        if found := self.at(point.x):
            return found
        self.leans, self.walls = before
        self._lean_on()
        return point

    def inertia(self, point: Point) -> np.ndarray:
        return np.append(self.rates, np.zeros(len(self.start.numbers)))

    def scale(self, point: Point) -> np.ndarray:
        solution = self.solution(point)
        sizes = np.abs(solution.values).reshape(len(self.unknowns), -1)
        largest = sizes.max(axis=1, keepdims=True)
        guessed = self.equations.guessed_sizes[:, None]
        numbers = np.abs(list(solution.numbers.values())) + self.equations.number_sizes / 10
        return np.append(
            sizes + np.where(largest > 1e-30 * guessed, largest / 10, guessed), numbers
        )

    def longest(self, point: Point, step: np.ndarray) -> float:
        if not self.equations.moving_ends:
            return 1.0
        now, then = (self.equations.widths(self.split(point.x + x * step)[1]) for x in (0, 1e-3))
        return min(1.0, STRIDE / (1e3 * np.abs(then / now - 1).max() + 1e-300))

    def _chained(self, rows: np.ndarray, nodes: np.ndarray, term: Term, factors: Any) -> Triplets:
        """The Jacobian's entries for rows that depend on one term at these nodes."""
        k = self.unknowns.index(term.unknown)
        if term not in self._entries:
            self._entries[term] = self.differences.entries(term.axes, self.leans[k])
        places, weights = (x[nodes] for x in self._entries[term])
        return rows.repeat(places.shape[1]), k * self.size + places, factors[:, None] * weights

    def _triplets(self, context: Context) -> Iterator[Triplets]:
        first = self.start.values.size
        columns = {name: first + k for k, name in enumerate(self.start.numbers)}
        for k, holds, linear in self._sources(context.found):
            rows = k * self.size + (nodes := np.flatnonzero(holds))
            for key, slope in linear.slopes.items():
                factors = np.broadcast_to(slope, self.shape)[holds]
                if key not in columns:
                    yield self._chained(rows, nodes, key, factors)
                elif not self.holds_numbers:
                    yield rows, np.full(rows.size, columns[key]), factors
            for (term, *_), (places, *_), slope in linear.elsewhere:
                places, factors = (np.broadcast_to(x, self.shape)[holds] for x in (places, slope))
                read, weights = self._stencils(places.clip(0, 1))[len(term.axes)]
                read = read + self.unknowns.index(term.unknown) * self.size
                yield rows.repeat(read.shape[1]), read, factors[:, None] * weights
        for (axis, _, unknown), firmness in self.walls.items():
            rows = self.unknowns.index(unknown) * self.size + (nodes := np.flatnonzero(firmness))
            yield self._chained(rows, nodes, Term(unknown, (axis,)), firmness.flat[nodes])
        for place, (nodes, weights) in self.closures.items():
            offset = self.unknowns.index(place[2]) * self.size
            own = offset + nodes[self.owners[place][_edge(*place[:2])]]
            yield own[:, 0].repeat(weights.size), own, weights + 0 * own
        for row, gap in enumerate(context.conditions.gaps, first):
            for key, slope in gap.slopes.items():
                if key in columns:
                    yield np.array([row]), np.array([columns[key]]), np.array([slope])
                else:
                    nodes, weights = self._reading(
                        *context.conditions.calls[key[0]].shares.clip(0, 1)
                    )
                    yield self._chained(np.full(nodes.size, row), nodes, key[1], slope * weights[0])

    def jacobian(self, point: Point, pace: float = 0.0) -> Any:
        from scipy.sparse import csc_array

        diagonal, every = -pace * self.inertia(point), np.arange(point.x.size)
        diagonal[self.start.values.size :] = self.holds_numbers
        parts = zip(*self._triplets(point.context), (every, every, diagonal), strict=True)
        rows, columns, entries = (np.concatenate(part, axis=None) for part in parts)
        # Where a slope is infinite, as that of a root at zero, the value alone must lead the way.
        kept = np.isfinite(entries) & ((entries != 0) | (rows == columns))
        return csc_array((entries[kept], (rows[kept], columns[kept])), (every.size,) * 2)

    def residuals(self, point: Point) -> dict[str, float]:
        """The largest of each kind, over the size of its row's terms."""
        gaps = np.abs(point.residual) / (abs(self.jacobian(point)) @ self.scale(point) + 1e-300)
        found = zip(self.unknowns, self.split(gaps)[0], strict=True)
        labels = (x.label for x in self.equations.problem.conditions)
        left = zip(labels, gaps[self.start.values.size :], strict=True)
        return {f"equation {name}": float(x.max()) for name, x in found} | {
            f"condition {name}": float(x) for name, x in left
        }
