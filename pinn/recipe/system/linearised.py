"""A system's rows, linearised around the networks as they stand.

Each unknown's own equation is read as a backward equation. That gives its rows their weights, which
are the relative errors that they would cause, and says which way its joints lean.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ....problem.system import ends
from ....problem.system.equations import Place
from .. import backward, gauss_newton
from ..backward import Backward
from ..rows import Rows, Term, by_piece, plain
from ..sample import Sample
from . import newton
from .layout import Line
from .newton import Functions, Move
from .residuals import Residuals

LOCAL = 1e-3
"""Errors are relative to a function's size on each piece, down to this share of its mean size."""
FLAT = 1e-6
"""Times the size of a function: a slope that is as good as none."""


class Linearised:
    """The Jacobian and the weights at one point. Its rows can take the residuals of another."""

    def __init__(self, at: Residuals, pace: float, closure: int, is_viscous: bool) -> None:
        """With a `pace`, the rows are those of an implicit step back in time, one over it long.

        `closure` is added to the order of the differences that vanish on open ends.
        """
        self.at, self.line, self.sample, self.pace = at, at.line, at.sample, pace
        self.count, values = len(at.line.unknowns), np.abs(at.u[0])
        mean = np.einsum("pq,pqk->k", at.sample.weights, values)
        self.usual = newton.usual_sizes(at.equations, mean)
        self.size = values[:, 1:-1].max(axis=1) + LOCAL * self.usual * self.line.depths(
            at.sample.pieces
        )
        """Of each function on each piece."""
        self.signs = np.array([x.sign for x in at.operators])
        self.inertia = pace * newton.clocks(at.equations, at.operators, at.sample.weights)
        self.backward = self._backward()
        self.duration = self.backward.duration(at.sample)
        slopes = np.abs(at.u[1, :, 1:-1]).max(axis=1) + FLAT * self.size
        speeds = np.nan_to_num(at.inside.values) / slopes[:, None]
        self.viscosity = backward.viscosity(at.sample, self.backward, speeds) * is_viscous
        self.closures = {} if pace else ends.raised(self.first_closures(), closure)

    def _backward(self) -> Backward:
        at, lengths = self.at, self.sample.lengths[..., None]
        drift = np.stack([x.drifts[0] for x in at.operators], axis=-1)
        diffusion = np.abs(np.stack([x.diffusions[0] for x in at.operators], axis=-1))
        # Whatever the discount, a change fades once it has crossed the range.
        spans = self.line.span(self.sample.x)[..., None, None, None] ** np.arange(3)[:, None]
        terms = np.abs(at.inside.factors) * self.size[:, None, None, None] / spans
        rate = terms.sum(axis=(3, 4)) / self.size[:, None] + self.inertia + 1e-100
        is_straight = at.straight[:, None]
        return Backward(
            np.where(is_straight, 0, drift),
            np.where(is_straight, lengths**2, diffusion),
            np.where(is_straight, 1, rate),
        )

    def closed_at(self, closure: int) -> "Linearised":
        return Linearised(self.at, 0.0, closure, is_viscous=False)

    def first_closures(self, strict: bool = False) -> dict[Place, ends.Closure]:
        x, first = np.unique(self.sample.x, return_index=True)
        operators = {
            name: ends.Operator(sign, discount.flat[first], [b.flat[first]], [a.flat[first]])
            for name, (sign, discount, (b,), (a,)) in zip(
                self.line.unknowns, self.at.operators, strict=True
            )
        }
        return ends.closures_of(self.at.equations, operators, [x], strict)

    def _on_each(self, order: int, factors: np.ndarray) -> np.ndarray:
        """Factors on one derivative of each equation's own unknown."""
        return factors[..., None, None] * plain(order, (self.count,))

    def _with_other_points(
        self, rows: Rows, elsewhere: Sequence[tuple[np.ndarray, np.ndarray]], at: Residuals
    ) -> Rows:
        """The offsets hold what the networks of `at` give there. That now follows the step."""
        networks, shape = self.sample.networks, (-1, self.count, 3, self.count)
        terms = [Term(networks.reading(np.ravel(x)), own.reshape(shape)) for x, own in elsewhere]
        held = Rows(np.zeros(rows.offset.shape), terms)(at.networks)
        return rows._replace(offset=rows.offset - held, terms=[*rows.terms, *terms])

    def inside(self, at: Residuals) -> Rows:
        sample, count, (_, factors, of_numbers, elsewhere) = self.sample, self.count, self.at.inside
        inertia = self.signs * self.inertia
        offset = at.inside.values - np.einsum("pqeoc,opqc->pqe", factors, at.u)
        offset += inertia * self.at.u[0]
        factors = (
            factors - self._on_each(0, inertia) + self._on_each(2, self.signs * self.viscosity)
        )
        # On a straight piece, the second derivative in t is zero.
        is_straight, lengths = at.straight[:, None], sample.lengths[..., None]
        folds = sample.pieces.folds[:, None, None]
        bend = self._on_each(2, lengths**2) + self._on_each(1, folds * lengths)
        factors = np.where(is_straight[..., None, None], bend, factors)
        rows = Rows(
            np.where(is_straight, 0, offset).reshape(-1, count),
            [Term(sample.reading, factors.reshape(-1, count, 3, count))],
            np.where(is_straight[..., None], 0, of_numbers).reshape(sample.x.size, count, -1),
        )
        others = [(x, own * ~is_straight[..., None, None]) for x, own in elsewhere]
        rows = self._with_other_points(rows, others, at)
        weights = self.duration * np.sqrt(sample.shares)[:, None] / self.size[:, None]
        return rows.times(weights.reshape(-1, count))

    def joints(self) -> list[Rows]:
        equation = self.backward._replace(diffusion=self.backward.diffusion + self.viscosity)
        may_jump = self.sample.is_jump[1:-1, None]
        return backward.joints(self.sample, equation, self.size, self.line.orders > 0, may_jump)

    def end(self, at: Residuals, side: int) -> list[Rows]:
        """The given residual holds. Otherwise noise meets a slope, and without it the equation
        holds. That slope is zero; or on an open end, for as long as time steps, the present one."""
        here, is_given, size = (-side, -side), self.line.is_given[side], self.size[-side]
        reading, is_open = (
            self.sample.on_side(side)(np.array([-side])),
            at.equations.is_open(0, side),
        )
        has_slope = (self.backward.diffusion[here] > 0) & ~is_given & (self.pace > 0 or not is_open)
        old, reach = self.at.u[:, -side, -side], self.backward.reach(side)[-side]
        slope = Rows(-old[1:2] * is_open, [Term(reading, plain(1, (1, self.count)))])

        (_, factors, of_numbers, elsewhere), inertia = (
            self.at.on_ends[side],
            self.signs * self.inertia * ~is_given,
        )
        offset = at.on_ends[side].values - np.einsum("eoc,oc->e", factors, at.u[:, -side, -side])
        offset, factors = offset + inertia * old[0], factors - self._on_each(0, inertia)
        own = Rows(offset[None], [Term(reading, factors[None])], of_numbers[None])
        own = self._with_other_points(own, elsewhere, at)

        scales = size / (reach + self.sample.lengths[here] / 10) ** np.arange(3)[:, None]
        is_pushed = self.at.is_pushed[side]
        # A path that is pushed against the end stays there for good.
        time = np.where(is_pushed, 1 / self.backward.rate[here], self.duration[here])
        weights = np.where(is_given, 1 / (np.abs(factors) * scales).sum(axis=(1, 2)), time / size)
        is_closed = np.array([(0, side, x) in self.closures for x in self.line.unknowns])
        holds = np.isfinite(offset + weights) & ~has_slope & ~(is_closed & is_pushed)
        return [
            own.times(np.where(holds, weights, 0)[None]),
            slope.times((has_slope * reach / size)[None]),
        ]

    def closing(self) -> list[Rows]:
        """On an open end, a difference of high order vanishes. So the row reads several points."""
        found = []
        for (_, side, name), (order, spacing, depth) in self.closures.items():
            depths, k = spacing * np.arange(order + 1), self.line.unknowns.index(name)
            reading = self.sample.networks.reading(abs(side - depths))
            terms = [
                Term(reading(np.array([point])), weight * plain(0, (1, self.count))[:, [k]])
                for point, weight in enumerate(ends.vanishing_weights(depths))
            ]
            size = self.size[-side, k] * (1 - np.exp(-spacing / min(depth, 1))) ** order
            found.append(Rows(np.zeros((1, 1)), terms).times(np.full((1, 1), 1 / size)))
        return found

    def rows(self, at: Residuals) -> list[Rows]:
        return self._own_rows if at is self.at else self._rows(at)

    @cached_property
    def _own_rows(self) -> list[Rows]:
        return self._rows(self.at)

    def _rows(self, at: Residuals) -> list[Rows]:
        return [
            self.inside(at),
            *self.joints(),
            *self.end(at, 0),
            *self.end(at, 1),
            *self.closing(),
        ]

    def conditions(self, at: Residuals) -> list[Rows]:
        """One row for each. It reads as many points as the condition calls functions at."""
        (gaps, calls), unknowns, found = self.at.conditions, self.line.unknowns, []
        # One more point gives a row to a condition on the numbers alone.
        places = [*(np.nan_to_num(x.shares).clip(0, 1) for x in calls), np.zeros(1)]
        readings = list(map(self.sample.networks.reading, places))
        for gap, now in zip(gaps, at.conditions.gaps, strict=True):
            factors = np.zeros((len(places), 1, 1, 3, self.count))
            for key, slope in gap.slopes.items():
                if key not in at.numbers:
                    call, term = key
                    factors[call, 0, 0, len(term.axes), unknowns.index(term.unknown)] = slope
            of_numbers = np.array([gap.slopes.get(x, 0.0) for x in at.numbers], float)
            terms = [Term(*x) for x in zip(readings, factors, strict=True)]
            offset = now.value - Rows(np.zeros((1, 1)), terms)(at.networks)
            size = (np.abs(factors) * self.usual).sum() + abs(
                of_numbers
            ) @ at.equations.number_sizes
            weight = np.full((1, 1), 1 / (size or 1.0))
            found.append(Rows(offset, terms, of_numbers[None, None]).times(weight))
        return found

    def loss(self) -> float:
        return float(np.square(by_piece(self.rows(self.at), self.at.networks)).sum())

    def move_from(self, at: Residuals, holds_numbers: bool = False, optimizer: str = "lm") -> Move:
        rows, conditions = self.rows(at), []
        if holds_numbers:
            rows = [x._replace(of_numbers=np.zeros(1)) for x in rows]
        else:
            conditions = self.conditions(at)
        networks, numbers = gauss_newton.step(rows, at.networks, True, conditions, optimizer)
        numbers = np.zeros(len(at.numbers)) if holds_numbers else numbers
        changes = (at.sample.values(networks)[0] - at.u[0]) / (self.size + self.usual / 10)[:, None]
        return Move(networks, numbers, np.append(changes, numbers / newton.number_sizes(self.at)))

    def noise(self, move: Move) -> float:
        left = by_piece([x.moved(move.numbers) for x in self.rows(self.at)], move.networks).max()
        times = self.duration / self.size[:, None]
        return max(left, backward.cost_of(self.viscosity, self.at.u[2], times))

    def _means(self, values: np.ndarray) -> np.ndarray:
        return np.einsum("pq,pqk->k", self.sample.weights, np.abs(values) / self.usual)

    def gains(self) -> np.ndarray:
        def of_one(rows: Sequence[Rows]) -> list[Rows]:
            return [
                x._replace(offset=np.cos(k + np.zeros(x.offset.shape)) / x.offset.size)
                for k, x in enumerate(rows)
            ]

        at = self.at
        start = at.networks._replace(output=0 * at.networks.output)
        rows, conditions = of_one(self.rows(at)), of_one(self.conditions(at))
        networks, numbers = gauss_newton.step(rows, start, True, conditions)
        functions = self._means(at.sample.values(networks)[0])
        return np.append(functions, np.abs(numbers) / at.equations.number_sizes)

    def distance(self, other: Functions) -> float:
        functions = self._means(self.sample.values(other.networks)[0] - self.at.u[0])
        return float(np.append(functions, newton.number_gaps(self.at, other)).max())


def linearised(
    line: Line, functions: Functions, points: int, rng: np.random.Generator | None = None
) -> Linearised:
    """At so many Gauss points on each piece; or with `rng`, as they are at fresh ones."""
    sample = Sample(functions.networks, line.breaks, points, rng)
    at = Residuals(line, sample, functions.networks, functions.numbers)
    if rng:
        return Linearised(at, 0.0, functions.closure, is_viscous=False)
    return Linearised(at, 1 / functions.time, functions.closure, is_viscous=True)
