"""The rows of a `System`: its equations, those on its ends, and its conditions."""

from collections.abc import Mapping, Sequence
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from ...models import InputError
from ...models.declared.functions import Term
from ...problem import Problem, calls
from ...problem.derivatives import gradient
from ...problem.expressions import ZERO, Expr, Reading, apply, symbol, where
from ...problem.system.ends import reflecting_ends
from ...problem.system.equations import Equations
from .graphs import TorchProgram, as_array
from .jets import Jet, Network
from .points import drawn, end_name, is_at, is_inside

PROBED, NUDGE, PHASES = 200, 1e-4, (0.3, 1.4, 2.5)
"""A row's scale is its change at so many points, when the guess moves by this share of its size,
in waves with these phases."""
LEAST_WEIGHT = 0.05
"""Of the equations on a short range, so that a range of no length is no solution."""


class SystemRows:
    def __init__(self, problem: Problem) -> None:
        self.problem, self.equations = problem, Equations(problem)
        self.unknowns, self.numbers = self.equations.unknowns, list(self.equations.guessed_numbers)
        self.limits = TorchProgram([x.expr for each in problem.intervals for x in each.limits])
        self.inside, self.conditions = dict[str, Expr](), dict[str, Expr]()
        self.on_ends: dict[tuple[str, int], dict[str, Expr]] = {}
        for equation in problem.equations:
            if calls.procedure_of(equation):
                raise InputError(
                    f"The condition {equation.label} could not be traced, so torch cannot follow "
                    "it. Write it with NumPy's functions alone."
                )
            if equation.end:
                self._add_on_end(*equation.end, str(equation.field), equation.branches[0])
            else:
                own = self.inside if equation.field else self.conditions
                own[equation.field or equation.label] = equation.branches[0]
        for axis, side, unknown in reflecting_ends(self.equations):
            self._add_on_end(problem.states[axis], side, unknown, self._reflection(unknown, axis))
        self.given_ends = {name for rows in self.on_ends.values() for name in rows}
        # A wrong free boundary can hide in a thin layer, which a mean over the points hardly sees.
        for interval in problem.intervals:
            for side in (k for k, x in enumerate(interval.limits) if x.reads & {*self.numbers}):
                for unknown, expr in self.inside.items():
                    self._add_on_end(interval.name, side, f"the equation of {unknown}", expr)
        self.programs = [
            TorchProgram([*x.values()])
            for x in (self.inside, self.conditions, *self.on_ends.values())
        ]

    def _add_on_end(self, state: str, side: int, unknown: str, expr: Expr) -> None:
        self.on_ends.setdefault((state, side), {})[f"{unknown} at {end_name(state, side)}"] = expr

    def _reflection(self, unknown: str, axis: int) -> Expr:
        """The slope is zero on a wall, if the state diffuses onto it."""
        names = {term: symbol(name) for name, term in reversed([*self.problem.terms.items()])}
        (diffusion,) = gradient(self.inside[unknown], [names[Term(unknown, (axis, axis))]])
        return where(apply(np.equal, diffusion, ZERO), ZERO, names[Term(unknown, (axis,))])

    def require_columns(self, count: int) -> None:
        if count != len(self.unknowns):
            raise InputError(
                f"The network returns {count} columns. It needs one for each of "
                f"{', '.join(self.unknowns)}; and a System's density has no rows."
            )

    def _term(self, jet: Jet, term: Term) -> Tensor:
        return jet(self.unknowns.index(term.unknown), *(self.problem.states[k] for k in term.axes))

    def _read(self, network: Network, reading: Reading, point: Sequence[Tensor]) -> Tensor:
        columns = torch.broadcast_tensors(*point)
        jet = Jet(network, torch.stack([x.flatten() for x in columns], 1), self.problem.states)
        return self._term(jet, reading.term).reshape(columns[0].shape)

    def _placed(self, points: Tensor, scalars: Mapping[str, Tensor]) -> Tensor:
        """Points keep their shares of a range that moves with the scalars."""
        old = points.new_tensor([*self.problem.box.values()]).T
        new = torch.stack(self.limits(scalars, points)).reshape(-1, 2).T
        shares = (points - old[0]) / (old[1] - old[0])
        return new[0] * (1 - shares) + new[1] * shares

    def unscaled(
        self, network: Network, points: Tensor, scalars: Mapping[str, Tensor]
    ) -> dict[str, Tensor]:
        problem, (inside, conditions, *on_ends) = self.problem, self.programs
        jet, read = (
            Jet(network, self._placed(points, scalars), problem.states),
            partial(self._read, network),
        )
        self.require_columns(jet.outputs.shape[1])
        states = jet.named()

        def rows(
            program: TorchProgram, names: Mapping[str, Expr], here: Tensor
        ) -> dict[str, Tensor]:
            given = {name: x[here] for name, x in states.items()}
            for name in (x.data for x in program.symbols if x.data in problem.terms):
                given[name] = self._term(jet, problem.terms[name])[here]
            values = program({**scalars, **given}, points, read)
            return {
                k: x.expand(len(given[problem.states[0]]))
                for k, x in zip(names, values, strict=True)
            }

        found = rows(inside, self.inside, is_inside(problem, points))
        for ((state, side), names), program in zip(self.on_ends.items(), on_ends, strict=True):
            found |= rows(
                program,
                names,
                is_at(points[:, problem.states.index(state)], problem.box[state][side]),
            )
        gaps = zip(self.conditions, conditions(scalars, points, read), strict=True)
        return found | {
            f"{name} (condition)" if name in found else name: x.reshape(1) for name, x in gaps
        }

    @cached_property
    def scales(self) -> dict[str, float]:
        """How much each row moves, if the unknown functions move by their own sizes."""
        problem, points = self.problem, torch.from_numpy(drawn(self.problem, PROBED, 0))
        scalars = {
            k: points.new_tensor(x)
            for k, x in {**problem.values, **self.equations.guessed_numbers}.items()
        }
        guess = TorchProgram([x.guess.expr for x in problem.fields.values() if x.axes and x.guess])
        sizes, (low, high) = (
            points.new_tensor(self.equations.guessed_sizes),
            points.new_tensor([*problem.box.values()]).T,
        )

        def rows(nudge: float, phase: float) -> dict[str, np.ndarray]:
            def network(x: Tensor) -> Tensor:
                own = guess(scalars | dict(zip(problem.states, x.T, strict=True)), x)
                angles = 2 * ((x - low) / (high - low)).sum(1, keepdim=True) + phase * torch.arange(
                    1, len(own) + 1
                )
                return (
                    torch.stack([each.expand(len(x)) for each in own], 1)
                    + nudge * sizes * angles.cos()
                )

            return {
                name: as_array(x) for name, x in self.unscaled(network, points, scalars).items()
            }

        usual, moved = rows(0.0, 0.0), [rows(NUDGE, phase) for phase in PHASES]
        changes = {
            name: np.max([np.abs(each[name] - x) for each in moved], axis=0)
            for name, x in usual.items()
        }
        known = {name: x[np.isfinite(x) & (x > 0)] for name, x in changes.items()}
        return {name: float(np.median(x)) / NUDGE if x.size else 1.0 for name, x in known.items()}

    def __call__(
        self, network: Network, points: Tensor, scalars: Mapping[str, Tensor]
    ) -> dict[str, Tensor]:
        found = {k: x / self.scales[k] for k, x in self.unscaled(network, points, scalars).items()}
        low, high = torch.stack(self.limits(scalars, points)).reshape(-1, 2).T
        ratios = (high - low) / points.new_tensor([x[1] - x[0] for x in self.problem.box.values()])
        # As in shares of the range. Otherwise the loss falls as a free boundary runs away.
        factor = LEAST_WEIGHT + (1 - LEAST_WEIGHT) * ratios.square().prod()
        return {name: x if name in self.given_ends else x * factor for name, x in found.items()}
