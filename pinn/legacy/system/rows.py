"""A `System`'s residuals on one set of points, each as the relative error that it could make."""

from collections.abc import Mapping
from math import prod
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ....models.declared.functions import Term
from ....problem.linearization import Linear
from ....problem.system import ends
from ....problem.system.equations import Conditions, Place, Terms
from ...core.network import Tape, Weights
from ...core.recipe import to_numpy
from ...core.residuals import Rows
from ...declared.sites import mesh
from .functions import Functions
from .space import Points

END_WEIGHT, READ_WEIGHT, CLOSURE_WEIGHT = 0.3, 30.0, 1e-3
THINNEST_CLOSURE = 2e-3
STEP = 1e-5


def _attached(
    linear: Linear, inputs: Mapping[Any, Tensor], like: Tensor, holds: Any = True
) -> Tensor:
    """A tensor with the linear's value and slopes, so that the user's functions need no torch."""

    def tensor(x: Any) -> Tensor:
        return like.new_tensor(np.where(holds, x, 0))

    found = tensor(linear.value)
    for key, slope in linear.slopes.items() if torch.is_grad_enabled() else ():
        factor = tensor(np.where(np.isfinite(slope), slope, 0))
        found = found + factor * (inputs[key] - inputs[key].detach())
    return found


def read_conditions(
    functions: Functions, weights: Weights, tape: Tape = None
) -> tuple[Conditions, dict[Any, Tensor]]:
    """The conditions, and the tensor behind each of their inputs."""
    read_at: dict[tuple[float, ...], dict[Term, Tensor]] = {}

    def read(at: np.ndarray) -> tuple[Terms, Terms]:
        moves = np.diag(np.where(at < 0.5, STEP, -STEP))
        if (key := tuple(at)) not in read_at:
            place = functions.place(list(np.vstack([at, at + moves]).T))
            read_at[key] = functions.terms(weights, place, tape)
        found = {term: to_numpy(x) for term, x in read_at[key].items()}
        slopes = {term: (x[1:] - x[0]) / moves.diagonal() for term, x in found.items()}
        return {term: x[0] for term, x in found.items()}, slopes

    conditions = functions.equations.conditions(read, functions.floats(weights))
    inputs: dict[Any, Tensor] = {**functions.numbers(weights)}
    for k, call in enumerate(conditions.calls):
        there = read_at[tuple(np.nan_to_num(call.shares).clip(0, 1))]
        inputs |= {(k, term): x[0] for term, x in there.items()}
    return conditions, inputs


def closures_at(
    functions: Functions, weights: Weights, strict: bool = False
) -> dict[Place, ends.Closure]:
    """Only if `strict` is an open end refused, since untrained weights say little about it."""
    equations = functions.equations
    if not any(equations.is_open(*end) for end in np.ndindex(equations.count, 2)):
        return {}
    axes = [x.nodes(200 // equations.count**3) for x in functions.space.axes]
    terms, shape = functions.on_grid(weights, axes), tuple(x.size for x in axes)
    found = equations.linearised(equations.motion, np.ix_(*axes), terms, functions.floats(weights))
    operators = {x: ends.operator_of(equations, x, found, shape) for x in equations.unknowns}
    closures = ends.closures_of(equations, operators, axes, strict).items()
    thick = {place: x for place, x in closures if x.depth > THINNEST_CLOSURE}
    return ends.raised(thick, round(float(weights["closure"])))


class Problem:
    """The scales, the walls' firmness and the closures are fixed when the points are drawn."""

    def __init__(
        self,
        functions: Functions,
        weights: Weights,
        inside: Points,
        rng: np.random.Generator,
    ) -> None:
        self.functions, self.equations = functions, functions.equations
        equations, space, count = self.equations, functions.space, inside[0].size
        self.parts = equations.parts
        walls = [
            space.wall(k, side, count // 20 + 2, rng) for k, side in np.ndindex(space.count, 2)
        ]
        conditions = read_conditions(functions, weights)[0]
        # A derivative that a condition reads is only as good as the equations just there.
        read = [
            x.shares.clip(1e-9, 1 - 1e-9)[:, None]
            for x in conditions.calls
            if x.name not in equations.unknowns
        ]
        self.place = functions.place(
            [np.concatenate(x) for x in zip(inside, *read, *walls, strict=True)]
        )
        self.is_inside = np.arange(self.place.points[0].size) < count
        shares = np.full(count, 1 / count)
        on_ends = np.full((~self.is_inside).sum(), END_WEIGHT / walls[0][0].size)
        on_ends[: len(read)] = READ_WEIGHT
        self.roots = functions.recipe.tensor(np.append(shares, on_ends) ** 0.5)
        self.largest = functions.largest(weights)
        self.before = {k: to_numpy(x) for k, x in functions.terms(weights, self.place).items()}
        self.numbers = functions.floats(weights)
        found = equations.linearised(self.parts, self.place.points, self.before, self.numbers)
        self._weigh(found)
        self._close(weights, rng)
        self.condition_sizes = [self._size_of_condition(gap) for gap in conditions.gaps]

    def _size_of_condition(self, gap: Linear) -> float:
        guesses = self.functions.guesses
        sizes = [
            abs(slope)
            * (abs(guesses[key]) or 1.0 if key in guesses else self.largest[key[1].unknown])
            for key, slope in gap.slopes.items()
        ]
        return float(np.nansum(sizes)) or 1.0

    def _weigh(self, found: Mapping[str, Linear]) -> None:
        equations, points = self.equations, self.place.points
        lengths = [
            axis.length(x) for axis, x in zip(self.functions.space.axes, points, strict=True)
        ]
        local = {x: (abs(self.before[Term(x)]) + 0.2 * y) / 1.2 for x, y in self.largest.items()}

        def size_of(linear: Linear) -> np.ndarray:
            terms = [(key, x) for key, x in linear.slopes.items() if isinstance(key, Term)]
            parts = [abs(x) * local[k.unknown] / prod(lengths[y] for y in k.axes) for k, x in terms]
            return np.nan_to_num(sum(parts, 0 * lengths[0]), posinf=0)

        self.owners: dict[str, dict[str, np.ndarray]] = {}
        self.walls: dict[str, list[tuple[Term, np.ndarray]]] = {x: [] for x in equations.unknowns}
        self.sizes = {}
        for unknown in equations.unknowns:
            free, owners = np.ones(self.is_inside.size, bool), {}
            for axis, side, _ in (x for x in equations.on_ends if x[2] == unknown):
                own = free & (points[axis] == side)
                owners[equations.on_ends[axis, side, unknown].label] = own
                free = free & ~own
            self.owners[unknown] = owners = owners | {equations.inside[unknown].label: free}
            size = sum(np.where(own, size_of(found[role]), 0) for role, own in owners.items())
            operator = ends.operator_of(equations, unknown, found, free.shape)
            for axis, side, _ in (x for x in ends.reflecting_ends(equations) if x[2] == unknown):
                firmness = ends.reflection(operator, axis, side, lengths[axis] / 4)
                firmness = firmness * (free & (points[axis] == side))
                pull = operator.sign * (1 - 2 * side) * firmness
                self.walls[unknown].append((Term(unknown, (axis,)), pull))
                size = size + firmness * local[unknown] / lengths[axis]
            self.sizes[unknown] = size + 1e-9 * (np.median(size) or 1e9)

    def _close(self, weights: Weights, rng: np.random.Generator) -> None:
        """Lines into the box from each open end, and the matrix that takes differences on them."""
        from scipy.linalg import block_diag

        space, parts, layers, blocks = self.functions.space, [], [], []
        closures = closures_at(self.functions, weights)
        for (axis, side, unknown), (order, spacing, depth) in closures.items():
            depths, starts = spacing * np.arange(order + 1), space.wall(axis, side, 12, rng)
            lines = mesh([starts[1 - axis if space.count > 1 else 0], abs(side - depths)])
            parts.append([lines[k == axis] for k in range(space.count)])
            layers += [self.equations.unknowns.index(unknown)] * lines[0].size
            size = self.largest[unknown] * (1 - np.exp(-spacing / min(depth, 1))) ** order
            row = ends.vanishing_weights(depths) * (CLOSURE_WEIGHT / starts[0].size) ** 0.5 / size
            blocks += [row] * starts[0].size
        self.closing = parts and (
            self.functions.place([np.concatenate(x) for x in zip(*parts, strict=True)]),
            layers,
            space.recipe.tensor(block_diag(*blocks)),
        )

    def relative(self, weights: Weights, tape: Tape = None) -> dict[str, Tensor]:
        """For each unknown, the residual that holds at each point, over its size."""
        functions, numbers = self.functions, self.functions.floats(weights)
        terms, tensor = functions.terms(weights, self.place, tape), functions.recipe.tensor
        plain = {term: to_numpy(terms[term]) for term in self.equations.terms}
        found = self.equations.linearised(
            self.parts, self.place.points, plain, numbers, with_slopes=torch.is_grad_enabled()
        )
        inputs: dict[Any, Tensor] = {**terms}
        inputs |= functions.numbers(weights)
        rows = {}
        for unknown, owners in self.owners.items():
            parts = [
                _attached(found[role], inputs, self.roots, own) for role, own in owners.items()
            ]
            parts += [tensor(x) * terms[k] for k, x in self.walls[unknown]]
            rows[unknown] = sum(parts, tensor(0.0)) / tensor(self.sizes[unknown])
        return rows

    def conditions(self, weights: Weights, tape: Tape = None) -> dict[str, Tensor]:
        if not self.condition_sizes:
            return {}
        found, inputs = read_conditions(self.functions, weights, tape)
        labels = (x.label for x in self.equations.problem.conditions)
        gaps = zip(labels, found.gaps, self.condition_sizes, strict=True)
        return {name: _attached(gap, inputs, self.roots) / size for name, gap, size in gaps}

    def __call__(self, weights: Weights, tape: Tape) -> Rows:
        rows = Rows(
            {name: x * self.roots for name, x in self.relative(weights, tape).items()},
            self.conditions(weights, tape),
        )
        if self.closing:
            place, layers, matrix = self.closing
            terms = self.functions.terms(weights, place, tape)
            values = torch.stack([terms[Term(x)] for x in self.equations.unknowns])
            own = values[layers, np.arange(len(layers))]
            rows.combined = own, lambda x: matrix @ x, matrix.new_zeros(len(matrix))
        return rows
