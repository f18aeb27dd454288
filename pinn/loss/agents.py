"""The rows of an agent's problem: the HJB equation, and the conditions on its ends."""

from collections.abc import Mapping, Sequence
from functools import cached_property, reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...models import InputError
from ...models.contract import TIME
from ...problem import Problem
from ...problem.expressions import ZERO, Expr, symbols_of, total
from ...problem.form import Formula
from ...problem.hamiltonian import Hamiltonian
from ...problem.operators import action_gains, bellman_terms, generator_terms
from ..declared.levels import both_hold
from ..recipe.start import standing
from .choices import Controls, jump_gain, switch_gains
from .graphs import TorchProgram, as_array
from .jets import Jet, Network
from .points import drawn, end_name, is_at, is_inside, ranges_of

PROBED = 200
"""Points at which the model's functions show the size of v."""
OF_AN_ACTION = 10.0
"""The weight of the gain from exit or an action, beside that of waiting. A smooth network cannot
follow the jump of v's curvature at the boundary, and should leave its error in the second."""


def _all_hold(branches: Sequence[Tensor]) -> Tensor:
    """Zero where the least of them is. Its square is smooth (Fischer, 1992)."""
    waits, *acts = branches
    return reduce(both_hold, (OF_AN_ACTION * x for x in acts), waits)


class Here:
    """Some of a jet's points, with all that the model's functions take there."""

    def __init__(
        self, rows: "AgentRows", given: Mapping[str, Tensor], jet: Jet, where: Any, follows: bool
    ) -> None:
        """If the controls are to follow autograd, they have their own derivatives."""
        self.rows, self.like = rows, jet(0)[where]
        self.given = {name: x[where] if x.ndim else x for name, x in given.items()}
        self.given |= (
            rows.controls.best(self.given, self.like, follows)
            if len(self.like)
            else dict.fromkeys(rows.problem.controls, self.like)
        )

    def __call__(self, part: Formula | Expr | None) -> Tensor:
        """One of the model's functions; or zeros, if it has no such function."""
        expr = part.expr if isinstance(part, Formula) else ZERO if part is None else part
        program = self.rows.problem.remembered(("torch", expr), lambda: TorchProgram([expr]))
        return program(self.given, self.like)[0].expand(self.like.shape)


class AgentRows:
    def __init__(self, problem: Problem) -> None:
        assert problem.objective
        self.problem, self.objective, self.controls = problem, problem.objective, Controls(problem)
        self.states, self.numbers = list(problem.outline.states), list(problem.prices)
        self.widths = {name: high - low for name, (low, high) in ranges_of(problem).items()}
        self.gain, self.actions = (
            total(bellman_terms(problem, generator_terms(problem))),
            action_gains(problem),
        )
        others = [*(x.given for *_, x in problem.ends), *problem.outputs.moments.values()]
        reads = (
            symbols_of(self.gain, *self.actions, *(x.expr for x in others)) | self.controls.reads
        )
        self.regimes = {k: TorchProgram([x.expr for x in own]) for k, own in problem.regime_axes}
        self.terms = {k: x for k, x in problem.terms.items() if k in reads or len(x.axes) < 2}

    @cached_property
    def sizes(self) -> tuple[float, float]:
        """Of v, and of the rate at which it is discounted, from the model's functions alone."""
        problem, objective = self.problem, self.objective
        at = dict(zip(self.states, (points := drawn(problem, PROBED, 0)).T, strict=True))
        problem = problem.at_date(0.0) if problem.time else problem
        inside = is_inside(problem, torch.from_numpy(points)).numpy()
        # At some prices a model may have no meaning, but that is for the training to avoid.
        for formula in (x for x in problem.coefficients() if x.reads <= at.keys()):
            problem.checked(formula, {name: x[inside] for name, x in at.items()})
        with np.errstate(all="ignore"):
            if problem.controls:
                unknown = [*problem.terms, *(x.label for x in problem.process.rates())]
                hamiltonian, span = (
                    Hamiltonian(problem),
                    np.full(PROBED, np.ptp(problem.intervals[0].focus)),
                )
                local = hamiltonian.bounded(at | dict.fromkeys(unknown, np.zeros(PROBED)))
                at |= zip(problem.controls, standing(hamiltonian, local, 0, span, {}), strict=True)

            def size(formula: Formula | None) -> float:
                values = np.abs(problem.evaluate(formula, at)) if formula else np.zeros(1)
                return (
                    float(np.mean(values[np.isfinite(values)]))
                    if np.isfinite(values).any()
                    else 0.0
                )

            rate = size(objective.discount) + size(problem.process.death)
            if objective.terminal or not rate:
                spreads = zip(problem.process.volatility, problem.states, strict=True)
                rate += (
                    1 / problem.time.horizon
                    if problem.time
                    else max((size(x) / self.widths[k]) ** 2 for x, k in spreads) or 1.0
                )
            given = [x.given for *_, x in problem.ends if x.kind == "value"]
            paid = [size(x) for x in (objective.exit_value, objective.terminal, *given)]
            paid += [
                size(x.given) * self.widths[problem.states[k]]
                for k, _, x in problem.ends
                if x.kind == "slope" and not x.is_cut and "v" not in x.given.reads
            ]
        return max(size(objective.payoff) / rate, *paid) or 1.0, rate

    def _with_regimes(self, points: Tensor, regimes: Mapping[str, list[Tensor]]) -> Tensor:
        """Each point in the nearest regime, at the value that the parameters give it."""
        columns = list(points.unbind(1))
        for state, values in regimes.items():
            k, usual = (
                self.states.index(state),
                points.new_tensor(np.asarray(self.problem.regimes[state])),
            )
            columns[k] = torch.stack(values)[(columns[k][:, None] - usual).abs().argmin(1)]
        return torch.stack(columns, 1) if regimes else points

    def _on_the_dates(self, t: Tensor, scalars: Mapping[str, Any]) -> dict[str, Tensor]:
        """The prices, and the parameters that follow a path."""
        assert self.problem.time
        paths = self.problem.time.paths
        program = self.problem.remembered(
            "torch paths", lambda: TorchProgram([x.expr for x in paths.values()])
        )
        found = dict(zip(paths, program({**scalars, TIME: t}, t), strict=True))
        return found | {
            name: torch.as_tensor(scalars[name](t)).to(t).reshape(-1).expand(t.shape)
            for name in self.numbers
        }

    def read(
        self, network: Network, points: Tensor, scalars: Mapping[str, Any]
    ) -> tuple[Jet, dict[str, Tensor]]:
        """The network at the points, and all that the model's functions take but the controls."""
        problem, axes = self.problem, [*self.problem.states, TIME]
        if (
            problem.time
            and problem.has_moving_regimes
            and any(
                x.reads & {*problem.time.paths, *self.numbers}
                for axis in problem.regime_axes
                for x in axis.values
            )
        ):
            raise InputError("The values of a regime may not move over time here.")
        regimes = {name: own(scalars, points) for name, own in self.regimes.items()}
        jet = Jet(network, self._with_regimes(points, regimes), self.states)
        given = {**scalars, **jet.named()}
        given |= self._on_the_dates(given[TIME], scalars) if problem.time else {}
        given |= {name: jet(0, *(axes[k] for k in x.axes)) for name, x in self.terms.items()}
        given |= switch_gains(problem, jet, regimes)
        for jump in problem.process.landing:
            given[jump.gain] = jump_gain(self._for_jumps(given), jump, jet)
        return jet, given

    def _for_jumps(self, given: Mapping[str, Tensor]) -> Problem:
        """Where jumps land is found in NumPy, and so with single numbers that need no gradient."""
        process = self.problem.process
        parts: list[Any] = [
            *process.of_jumps(),
            *(x for jump in process.landing for x in jump.draws.values()),
        ]
        names = self.problem.values.keys() & set[str]().union(*(x.reads for x in parts))
        for name in (x for x in sorted(names) if given[x].ndim or given[x].requires_grad):
            raise InputError(
                f"Where a jump lands, or what it costs, depends on {name}. So that must be a "
                "single number with no gradient. A jump's rate may have one."
            )
        return self.problem.at(
            {
                k: float(as_array(x))
                for k, x in given.items()
                if k in self.problem.values and not x.ndim
            }
        )

    def branches(self, here: Here, is_stationary: bool = False) -> list[Tensor]:
        """The least of these is zero: to wait, to exit, and each impulse and push."""
        (size, rate), process = self.sizes, self.problem.process
        gain = here(self.gain) + (0 if is_stationary else here.given.get(f"v_{TIME}", 0))
        found = [-gain / rate]
        found += (
            [here.given["v"] - here(self.objective.exit_value)] if self.objective.exit_value else []
        )
        lengths = [1.0] * len(process.impulses) + [
            min(self.widths[x] for x in push.direction) for push in process.pushes
        ]
        return [
            x / size
            for x in (*found, *(-here(x) * k for x, k in zip(self.actions, lengths, strict=True)))
        ]

    def _on_an_end(self, here: Here, axis: int, side: int) -> Tensor:
        problem, (size, rate), outward = self.problem, self.sizes, 2 * side - 1
        end, width = problem.intervals[axis].ends[side], self.widths[problem.states[axis]]
        leaves, diffuses = (
            outward * here(problem.process.drift[axis]),
            here(problem.process.volatility[axis]) != 0,
        )
        waits, *acts = self.branches(here)
        if end.kind == "constraint":
            # The best controls must keep the state inside, unless agents act at once.
            return reduce(torch.minimum, (x.abs() for x in acts), leaves.relu() / (rate * width))
        if end.kind == "value":
            gap = (here.given["v"] - here(end.given)) / size
        else:
            gap = outward * (here.given[problem.derivative(axis)] - here(end.given)) * width / size
            acts += [(here.given["v"] - here(end.or_stop)) / size] if end.or_stop else []
        # If no path comes to the end, the equation itself holds there.
        is_given = diffuses | (leaves > 0) | (end.kind == "value" and end.named is None)
        is_forced = diffuses & (end.kind == "value")
        return torch.where(
            is_forced, gap, reduce(torch.minimum, acts, torch.where(is_given, gap, waits))
        )

    def _at_the_horizon(self, here: Here) -> Tensor:
        """v is the terminal value; or else it is that of the last steady state."""
        if not (terminal := self.objective.terminal):
            return _all_hold(self.branches(here, is_stationary=True))
        best = here(terminal).maximum(here(self.objective.exit_value or terminal))
        return (here.given["v"] - best) / self.sizes[0]

    def __call__(self, jet: Jet, given: Mapping[str, Tensor]) -> dict[str, Tensor]:
        problem = self.problem
        inside = Here(self, given, jet, is_inside(problem, jet.points), False)
        found = {"hjb": _all_hold(self.branches(inside))}
        for axis, side, end in (x for x in problem.ends if not x[2].is_cut):
            where = is_at(given[state := problem.states[axis]], problem.box[state][side])
            here = Here(self, given, jet, where, end.kind == "constraint")
            found[f"v at {end_name(state, side)}"] = self._on_an_end(here, axis, side)
        if problem.time:
            found["v at the horizon"] = self._at_the_horizon(
                Here(self, given, jet, is_at(given[TIME], problem.time.horizon), False)
            )
        return found
