"""A `System`'s unknown functions and numbers, as a network and some scalars give them."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ....models.declared.functions import Term
from ....problem.system.equations import Equations
from ....problem.system.survey import guessed_terms
from ...core.jets import Jet
from ...core.network import Network, Tape, Weights
from ...core.recipe import CHUNK, to_numpy
from ...core.residuals import Residuals, Rows, mean_square_rows
from ...declared.sites import mesh
from .space import Points, Space

FIRST_POWER = 0.6
ZERO = 1e-4
"""A function this small beside its guess has its residuals measured as if it were no smaller."""


class Place(NamedTuple):
    points: Points
    shares: list[Jet]
    inputs: list[Jet]


class Pin(NamedTuple):
    """A value that is given at an end where the equation is singular."""

    axis: int
    side: int
    value: float


def _pins(equations: Equations, space: Space, unknown: str) -> list[Pin]:
    """Beside these, an unknown goes like some power of the distance, which is built in."""
    found = list[Pin]()
    for axis, side in np.ndindex(space.count, 2):
        equation, marks = equations.on_ends.get((axis, side, unknown)), space.axes[axis].marks
        if not (equation and (marks.singular[side] or marks.degenerate[side])):
            continue
        if not equations.residuals[equation.label].reads <= {unknown, equations.states[axis]}:
            continue
        points = [np.full(1, side if k == axis else 0.5) for k in range(space.count)]
        terms = guessed_terms(equations, points)
        for _ in range(30):
            linear = equations.linearised([equation], points, terms, equations.guessed_numbers)
            gap = linear[equation.label]
            step = gap.value / gap.slopes.get(Term(unknown), np.nan)
            terms[Term(unknown)] = terms[Term(unknown)] - step
        value = float(terms[Term(unknown)][0])
        if abs(step[0]) <= 1e-12 * abs(value) + 1e-300 and all(x.axis == axis for x in found):
            found.append(Pin(axis, side, value))
    return found


class Functions:
    def __init__(self, equations: Equations, space: Space) -> None:
        self.equations, self.space, self.recipe = equations, space, space.recipe
        self.unknowns, size = equations.unknowns, space.recipe.size
        self.network = Network(
            "network", space.input_count, len(self.unknowns), size.depth, size.width
        )
        with np.errstate(all="ignore"):
            self.pins = {x: _pins(equations, space, x) for x in self.unknowns}
        self.powers = [f"power {x} {pin.side}" for x in self.unknowns for pin in self.pins[x]]
        self.guesses = equations.guessed_numbers
        self.number_weights = [f"number {name}" for name in self.guesses]
        self.survey = self.place(space.draw(400, np.random.default_rng(0)))

    def initial(self, rng: np.random.Generator, numbers: Mapping[str, float]) -> dict[str, Any]:
        guess = self.equations.guess(self.survey.points, numbers)
        sizes = np.ptp(guess, axis=1) / 2 + np.abs(guess).max(axis=1) / 10
        design = np.transpose([1 + 0 * guess[0], *self.survey.points])
        planes = np.linalg.lstsq(design, guess.T)[0].T
        return {
            "network": self.network.initial(rng, 0.0, 0.5),
            "planes": np.where([[bool(x)] for x in self.pins.values()], 0, planes),
            "scales": np.where(sizes > 0, sizes, 1.0),
            **dict.fromkeys(self.powers, np.log(FIRST_POWER)),
            **{f"number {k}": (numbers[k] - x) / (abs(x) or 1.0) for k, x in self.guesses.items()},
        }

    def place(self, points: Points) -> Place:
        shares = self.space.shares(points)
        return Place(points, shares, self.space.inputs(shares))

    def numbers(self, weights: Weights) -> dict[str, Tensor]:
        return {k: x + (abs(x) or 1.0) * weights[f"number {k}"] for k, x in self.guesses.items()}

    def floats(self, weights: Weights) -> dict[str, float]:
        return {name: float(x.detach()) for name, x in self.numbers(weights).items()}

    def _pinned(self, weights: Weights, unknown: str, free: Jet, shares: Sequence[Jet]) -> Jet:
        pins = self.pins[unknown]
        for axis, side, _ in pins:
            depth = (1 - shares[axis] if side else shares[axis]) + 1e-30
            free = free * (depth.log() * weights[f"power {unknown} {side}"].exp()).exp()
        if not pins:
            return free
        return free + shares[pins[0].axis] * (pins[-1].value - pins[0].value) + pins[0].value

    def terms(self, weights: Weights, place: Place, tape: Tape = None) -> dict[Term, Tensor]:
        found, count = {}, self.space.count
        for k, output in enumerate(self.network(weights, place.inputs, tape)):
            level, *slopes = weights["planes"][k]
            free = sum(
                map(Jet.__mul__, place.shares, slopes), output * weights["scales"][k] + level
            )
            jet = self._pinned(weights, name := self.unknowns[k], free, place.shares)
            found[Term(name)] = jet.value
            for axis in range(count):
                found[Term(name, (axis,))] = jet.first[axis]
                found[Term(name, (axis, axis))] = jet.second[axis]
            if len(jet.second) > count:
                found[Term(name, (0, 1))] = (jet.second[2] - jet.second[0] - jet.second[1]) / 2
        return found

    def plain(self, weights: Weights, points: Points) -> dict[Term, np.ndarray]:
        starts = range(0, max(points[0].size, 1), CHUNK)
        parts = [
            self.terms(weights, self.place([x[k : k + CHUNK] for x in points])) for k in starts
        ]
        return {term: to_numpy(torch.cat([x[term] for x in parts])) for term in parts[0]}

    def on_grid(self, weights: Weights, axes: Sequence[np.ndarray]) -> dict[Term, np.ndarray]:
        shape = [x.size for x in axes]
        return {term: x.reshape(shape) for term, x in self.plain(weights, mesh(axes)).items()}

    def largest(self, weights: Weights) -> dict[str, float]:
        terms = self.terms(weights, self.survey)
        floors = zip(self.unknowns, ZERO * self.equations.guessed_sizes, strict=True)
        return {x: max(float(terms[Term(x)].abs().max()), floor) for x, floor in floors}

    def toward(
        self, targets: Mapping[Term, Any], sizes: Mapping[Term, Any], place: Place
    ) -> Residuals:
        """The rows that bring some terms to their targets, each relative to its size."""
        tensor = self.recipe.tensor

        def rows(weights: Weights, tape: Tape) -> Rows:
            terms = self.terms(weights, place, tape)
            gaps = {x: (terms[x] - tensor(y)) / tensor(sizes[x]) for x, y in targets.items()}
            return Rows({str(term): mean_square_rows(x) for term, x in gaps.items()})

        return rows
