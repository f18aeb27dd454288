"""A system's equations, end residuals and conditions, evaluated at some networks and numbers."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ....models.declared.functions import Term
from ....problem.linearization import Linear, Linearization
from ....problem.system import ends
from ....problem.system.equations import Conditions, Terms
from ..networks import Networks
from ..sample import Sample
from .layout import Line

STEP = 1e-6
"""The share of a piece over which the slope of a second derivative is read."""
HOLDING_STEPS = 4
"""Toward the slope at which a state stands still on an end."""


class Stacked(NamedTuple):
    """One residual for each unknown function, at some points."""

    values: np.ndarray
    """(..., equations)."""
    factors: np.ndarray
    """Their slopes in the functions: (..., equations, derivatives, functions)."""
    of_numbers: np.ndarray
    """(..., equations, numbers)."""
    elsewhere: Sequence[tuple[np.ndarray, np.ndarray]] = ()
    """Other places at which they read a function, each with its factors."""


def _as_a_move(linear: Linear, unknown: str, lengths: np.ndarray) -> np.ndarray:
    """A residual, over its slope in a change of the unknown that is as wide as a piece."""
    slopes = (np.abs(linear.slopes.get(Term(unknown, (0,) * k), 0)) / lengths**k for k in range(3))
    return linear.value / (sum(slopes) + 1e-300)


def _finite(values: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(values), values, 0)


def _either(test: np.ndarray, one: Linear, other: Linear) -> Linear:
    keys = dict.fromkeys([*one.slopes, *other.slopes])
    slopes = {k: np.where(test, one.slopes.get(k, 0.0), other.slopes.get(k, 0.0)) for k in keys}
    elsewhere = [
        x._replace(slope=np.where(holds, x.slope, 0.0))
        for own, holds in ((one, test), (other, ~test))
        for x in own.elsewhere
    ]
    return Linear(np.where(test, one.value, other.value), slopes, elsewhere)


class Residuals:
    def __init__(
        self, line: Line, sample: Sample, networks: Networks, numbers: Mapping[str, float]
    ) -> None:
        self.line, self.equations, self.sample = line, line.equations, sample
        self.networks, self.numbers, self.u = networks, numbers, sample.values(networks)
        self.found, shape = self._linearised(self.u, sample.beside), sample.x.shape
        self.straight = line.straight(sample.pieces)
        own = [self.found[self.equations.inside[x].label] for x in line.unknowns]
        self.inside = self._stacked(own, shape)
        self.operators = [
            ends.operator_of(self.equations, x, self.found, shape) for x in line.unknowns
        ]
        self.is_pushed = [self._is_pushed(side) for side in (0, 1)]
        self.on_ends = [self._on_end(side) for side in (0, 1)]

    def moved_to(self, networks: Networks, numbers: Mapping[str, float]) -> "Residuals":
        return Residuals(self.line, self.sample, networks, numbers)

    def _linearised(self, u: np.ndarray, x: np.ndarray) -> Linearization:
        """Where an equation is a max or a min, the branch that would move its unknown most holds.

        The branches have different units, so a wiggle of v_xx must not outweigh a gap in v.
        """
        equations, unknowns = self.equations, self.line.unknowns
        branches = {name: equations.branches(name) for name in unknowns}
        parts = [*equations.parts, *(x for own, _ in branches.values() for x in own)]

        def terms_on(axes: Sequence[np.ndarray]) -> Terms:
            return self.line.terms(self.networks.at(axes[0]))

        found = equations.linearised(parts, [x], self.line.terms(u), self.numbers, True, terms_on)
        pieces = self.sample.pieces
        lengths = self.sample.lengths if x.ndim == 2 else pieces.widths[pieces.locate(x)]
        for name, (own, is_maximum) in branches.items():
            if own:
                one, other = (found[each.label] for each in own)
                is_larger = _as_a_move(one, name, lengths) >= _as_a_move(other, name, lengths)
                found[equations.inside[name].label] = _either(is_larger == is_maximum, one, other)
        return found

    def _stacked(self, linears: Sequence[Linear], shape: tuple[int, ...]) -> Stacked:
        """Where a slope is infinite, as that of a root at zero, the value alone must lead."""
        unknowns, names, count = self.line.unknowns, list(self.numbers), len(linears)
        values, factors = np.zeros((*shape, count)), np.zeros((*shape, count, 3, count))
        of_numbers, elsewhere = np.zeros((*shape, count, len(names))), []
        for k, linear in enumerate(linears):
            values[..., k] = linear.value
            for key, slope in linear.slopes.items():
                if isinstance(key, Term):
                    factors[..., k, len(key.axes), unknowns.index(key.unknown)] = slope
                else:
                    of_numbers[..., k, names.index(key)] = slope
            for (term, *_), (places, *_), slope in linear.elsewhere:
                own = np.zeros(factors.shape)
                own[..., k, len(term.axes), unknowns.index(term.unknown)] = slope
                elsewhere.append((_finite(places + np.zeros(shape)).clip(0, 1), _finite(own)))
        return Stacked(values, _finite(factors), _finite(of_numbers), elsewhere)

    def _is_pushed(self, side: int) -> np.ndarray:
        """For each unknown, whether its equation holds on an end, with no noise and a drift out."""
        here, outward = (-side, -side), 2 * side - 1
        found = [x.diffusions[0][here] == 0 < outward * x.drifts[0][here] for x in self.operators]
        return found & ~self.line.is_given[side]

    def _on_end(self, side: int) -> Stacked:
        """For each unknown, the residual that is given there, or else its equation.

        Where a drift leaves the range, that is read at the slope at which the state stands still;
        or at zero, if no slope would stop it.
        """
        equations, line, found = self.equations, self.line, self.found
        shape: tuple[int, ...] = self.sample.x.shape
        here: Any = (-side, -side)
        if (is_pushed := self.is_pushed[side]).any():
            u, x = self.u[:, -side, -side, None].copy(), np.array([float(side)])
            for k in np.flatnonzero(is_pushed):
                term = Term(line.unknowns[k], (0,))
                for _ in range(HOLDING_STEPS):
                    u[1, :, k] = ends.holding_slope(
                        equations, term, [x], line.terms(u), self.numbers
                    )
                u[1, :, k] = np.nan_to_num(u[1, :, k])
            found, shape, here = self._linearised(u, x), (1,), 0
        parts = (equations.on_ends.get((0, side, x), equations.inside[x]) for x in line.unknowns)
        values, factors, of_numbers, elsewhere = self._stacked(
            [found[x.label] for x in parts], shape
        )
        factors[..., 1, is_pushed] = 0
        elsewhere = [(places[here], own[here]) for places, own in elsewhere]
        return Stacked(values[here], factors[here], of_numbers[here], elsewhere)

    @cached_property
    def conditions(self) -> Conditions:
        def read(at: np.ndarray) -> tuple[Terms, Terms]:
            networks = self.networks
            k = networks.pieces.locate(at)
            step = STEP * networks.pieces.widths[k]
            u = networks(networks.reading(np.append(at, at + step), k.repeat(2)))
            gradient = np.array([*u[1:, :1], np.diff(u[2], axis=0) / step])
            return self.line.terms(u[:, 0]), self.line.terms(gradient)

        return self.equations.conditions(read, self.numbers) if self.numbers else Conditions([], [])

    def divisor_signs(self) -> np.ndarray:
        shape, holds = self.sample.x.shape, ~self.straight.any(axis=1)
        return np.sign([x[holds, 1:-1] for x in self.found.divisors if np.shape(x) == shape])

    def is_finite(self, holds_numbers: bool = False) -> bool:
        inside = np.isfinite(self.inside.values[:, 1:-1]) | self.straight[:, None]
        given = np.array([x.values for x in self.on_ends])[self.line.is_given]
        gaps = [x.value for x in self.conditions.gaps if not holds_numbers]
        return bool(inside.all() and np.isfinite([*given, *gaps]).all())
