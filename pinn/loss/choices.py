"""What agents choose at some points, given a network's v: their controls, and where they jump."""

from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...models.declared.functions import Points
from ...problem import Problem
from ...problem.derivatives import gradient
from ...problem.expressions import symbol, total
from ...problem.form import Jump
from ...problem.hamiltonian import Hamiltonian, Local
from ...problem.operators import bellman_terms, generator_terms
from ...problem.outcomes import outcomes_of
from .graphs import TorchProgram, as_array
from .jets import Jet, outputs_of
from .points import ranges_of

MARKS = 200
"""Even places at which the best place to land is first sought."""
REACH = 1e3
"""Times its plain size: how far a control with no bound may go. An untrained v may have no best."""
NEWTON_STEPS = 2
"""From the maximum itself. They do not move it, but give it derivatives up to the third."""


class Controls:
    def __init__(self, problem: Problem) -> None:
        self.problem, self.names = problem, list(problem.controls)
        self.reads = Hamiltonian(problem).reads if self.names else frozenset[str]()

    @cached_property
    def _slopes(self) -> TorchProgram:
        """The Hamiltonian's gradient in the controls, and then its Hessian."""
        own = list(map(symbol, self.names))
        first = gradient(total(bellman_terms(self.problem, generator_terms(self.problem))), own)
        return TorchProgram([*first, *(y for x in first for y in gradient(x, own))])

    @cached_property
    def _bounds(self) -> dict[tuple[int, int], TorchProgram]:
        bounds = enumerate(self.problem.controls.values())
        return {
            (k, j): TorchProgram([x.expr]) for k, own in bounds for j, x in enumerate(own[:2]) if x
        }

    def _found(
        self, given: Mapping[str, Tensor], count: int
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The best controls; whether each is on either bound; and whether it is free."""
        hamiltonian = Hamiltonian(self.problem)
        at: Local = hamiltonian.bounded(
            {k: np.broadcast_to(as_array(x), count) for k, x in given.items()}
        )
        with np.errstate(all="ignore"):
            near = hamiltonian.first_choice(at)
            best = hamiltonian.best(at, near, reach=REACH)[: len(near)]
        low, high = hamiltonian.region(at, near, REACH)
        return best, best == np.array(hamiltonian.bounds(at)), (best > low) & (best < high)

    def best(self, given: Mapping[str, Tensor], like: Tensor, follows: bool) -> dict[str, Tensor]:
        """Unless they are to follow autograd they are held, which is exact for the HJB."""
        if not self.names:
            return {}
        best, is_on_bound, is_free = self._found(given, len(like))
        found = like.new_tensor(best)
        if follows:
            rows = list(found)
            for (k, side), program in self._bounds.items():
                (bound,) = program(given, like)
                rows[k] = torch.where(like.new_tensor(is_on_bound[side, k]) > 0, bound, rows[k])
            found = torch.stack(rows)
            for _ in range(NEWTON_STEPS):
                found = found - self._step(given, found, like.new_tensor(is_free.T) > 0)
        return dict(zip(self.names, found, strict=True))

    def _step(self, given: Mapping[str, Tensor], controls: Tensor, is_free: Tensor) -> Tensor:
        count, own = len(controls), dict(zip(self.names, controls, strict=True))
        slopes = torch.stack(
            [x.expand(controls.shape[1]) for x in self._slopes({**given, **own}, controls)], 1
        )
        hessian, identity = (
            slopes[:, count:].unflatten(1, (count, count)),
            torch.eye(count).to(controls),
        )
        is_free = is_free & (hessian.diagonal(dim1=1, dim2=2) < 0)
        hessian = torch.where(is_free[:, None] & is_free[..., None], hessian, identity)
        return torch.linalg.solve(hessian, torch.where(is_free, slopes[:, :count], 0.0)).T


def switch_gains(
    problem: Problem, jet: Jet, regimes: Mapping[str, list[Tensor]]
) -> dict[str, Tensor]:
    """What each switch between regimes adds to v, by the label of its rate."""
    found = {}
    for state, listed in regimes.items():
        column, values = jet.states.index(state), torch.stack(listed)
        is_own = torch.arange(len(jet.states), device=values.device) == column
        places, gains = (jet.points[:, [column]] - values).abs().argmin(1), {}
        for _, start, end, rate in (x for x in problem.process.switches if x.state == state):
            # All points move by so many regimes at once, which serves every switch of that length.
            if (shift := (end - start) % len(values)) not in gains:
                moved = torch.where(
                    is_own, values[(places + shift) % len(values), None], jet.points
                )
                gains[shift] = outputs_of(jet.network, moved)[:, 0] - jet(0)
            found[rate.label] = gains[shift] * (places == start)
    return found


def _value_anywhere(problem: Problem, jet: Jet, places: Mapping[str, Tensor]) -> Tensor:
    """Past an end that stops the state, v is its value. Past another, v goes on straight."""
    ranges = {x.name: x.extent for x in problem.intervals}
    inside = {k: x.clip(*ranges[k]) if k in ranges else x for k, x in places.items()}
    columns = torch.broadcast_tensors(*(inside[name] for name in jet.states))
    found = outputs_of(jet.network, torch.stack([x.flatten() for x in columns], 1))[:, 0]
    found = found.reshape(columns[0].shape)
    for axis, side, end in (x for x in problem.ends if not x[2].is_cut):
        past = places[state := problem.states[axis]] - inside[state]
        if (is_past := (2 * side - 1) * past > 0).any():
            at = dict(zip(jet.states, map(as_array, columns), strict=True))
            given = found.new_tensor(problem.evaluate(end.given, at | {"v": as_array(found)}))
            found = torch.where(
                is_past, given if end.kind == "value" else found + given * past, found
            )
    return found


class _Values(NamedTuple):
    """A network's v, as the choices at a jump read it."""

    problem: Problem
    jet: Jet

    def __call__(self, points: Points, is_smooth: bool = False) -> np.ndarray:
        places = {name: self.jet.points.new_tensor(np.array(x)) for name, x in points.items()}
        return as_array(_value_anywhere(self.problem, self.jet, places))

    def marks(self, state: str) -> np.ndarray:
        return np.linspace(*ranges_of(self.problem)[state], MARKS)


def jump_gain(problem: Problem, jump: Jump, jet: Jet) -> Tensor:
    """E[v(to) - cost] - v, under the best choices. Those are held, as the controls are."""
    here = jet.named()

    def tensor(values: np.ndarray) -> Tensor:
        return jet.points.new_tensor(np.array(values))

    outcomes = outcomes_of(
        problem, jump, {k: as_array(x) for k, x in here.items()}, _Values(problem, jet)
    )
    found = -tensor(outcomes.cost)
    for chances, places in outcomes.as_points():
        own = {name: x[:, None] for name, x in here.items()} | {
            k: tensor(x) for k, x in places.items()
        }
        found = found + (
            tensor(chances) * (_value_anywhere(problem, jet, own) - jet(0)[:, None])
        ).sum(1)
    return found
