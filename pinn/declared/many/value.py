"""v in many states, and the rows that train it."""

import numpy as np
import torch
from torch import Tensor

from ...core.network import Tape, Weights
from ...core.recipe import Recipe, to_numpy
from ...core.residuals import InPieces, Residuals, Rows
from ..levels import both_hold
from ..scattered.derivatives import Derivatives, Smooth, in_parts
from ..scattered.equations import Equations, Linear
from .inputs import Frame, Inputs
from .network import Batch, Parts, WideNetwork
from .pool import INSIDE, Pool

ENTRIES = 250_000
"""Of one layer's parts, so that they stay in the processor's cache."""


def frame_of(weights: Weights) -> Frame:
    return Frame(*(to_numpy(weights[name]) for name in Frame._fields))


class ManyValue:
    def __init__(self, recipe: Recipe, equations: Equations) -> None:
        self.equations, self.tensor, self.inputs = equations, recipe.tensor, Inputs(equations)
        sizes = self.inputs.degree, recipe.size.depth, recipe.size.width
        self.network = WideNetwork(equations.count, len(equations.regimes), *sizes)
        self.chunk = max(ENTRIES // ((equations.count + 2) * recipe.size.width), 64)

    def guided(self, weights: Weights) -> Equations:
        """The equations, with the controls' reach taken from the plain policy."""
        return self.equations.around(to_numpy(weights["plain"]))

    def guides(self, weights: Weights, x: np.ndarray, order: int) -> Derivatives:
        return Inputs(self.guided(weights)).guides(frame_of(weights).moves, x, order)

    def _batch(
        self, weights: Weights, x: np.ndarray, guides: Derivatives, order: int, sums: Tensor | None
    ) -> Batch:
        equations, frame = self.equations, frame_of(weights)
        parts = Parts(equations.count, equations.pairs, order, sums, weights["scale"])
        return Batch(parts, frame, self.inputs.powers(frame, x), guides)

    def at(self, weights: Weights, x: np.ndarray, guides: Derivatives, order: int) -> Derivatives:
        def part(k: np.ndarray, order: int) -> Derivatives:
            batch = self._batch(weights, x[k], guides.at(k), order, None)
            value, *others = (
                to_numpy(x).T for x in batch.parts.split(self.network(weights, batch))
            )
            pairs = zip(others, self.equations.flat(k)[1:], strict=True)
            return Derivatives(value[..., 0], *(own if own.size else zero for own, zero in pairs))

        return in_parts(part, np.arange(len(x)), order, self.chunk * (1 if order else 4))

    def function(self, weights: Weights) -> Smooth:
        def part(x: np.ndarray, order: int) -> Derivatives:
            return self.at(weights, x, self.guides(weights, x, order), order)

        return lambda x, order: in_parts(part, x, order, 4096)

    def _conditions(
        self, weights: Weights, pool: Pool, reach: float, pace: float
    ) -> tuple[Linear, np.ndarray]:
        """Each point's condition at v = 0, under the present controls; and the size of v there.

        `pace` is one over a step of false time, which holds v near where it was.
        """
        equations, (x, regime, wall, effect) = self.guided(weights), pool[:4]
        order = equations.control_order if equations.hamiltonian else 0
        v = self.at(weights, x, pool.guides, order)
        own, motion = v.own(regime)[0], equations.motion(x, regime, v, reach)
        motion = motion._replace(payoff=motion.payoff + pace * own, rate=motion.rate + pace)
        found = Linear(*map(np.array, equations.operator(motion, regime)))
        if (k := np.flatnonzero(wall != INSIDE)).size:
            ends = equations.on_ends(x[k], regime[k], wall[k], v.at(k))
            ends = ends._replace(gap=ends.gap - ends.change(v.at(k), regime[k]))
            for whole, part in zip(found, ends, strict=True):
                whole[k] = part
        sizes = np.abs(own) + 0.3 * np.abs(found.gap) * effect + 0.3 * float(weights["scale"])
        return found, sizes

    def _block(
        self, name: str, weights: Weights, pool: Pool, rows: Linear, factors: np.ndarray
    ) -> Residuals:
        tensor, equations, points = self.tensor, self.equations, np.arange(len(pool.x))
        batch = self._batch(weights, pool.x, pool.guides, 2, tensor(rows.second.T))
        gap, values, first, effect = map(tensor, (*rows[:2], rows.first.T, pool.effect))
        scales, is_inside = tensor(factors), tensor(pool.wall) == INSIDE
        floor = None
        if equations.model.exit_value is not None:
            floor = tensor(equations.values(["exit_value"], equations.named(*pool[:2]))[0])
            axis, side = np.divmod(pool.wall, 2)
            is_inside |= tensor(equations.stops[side, axis]) == 0

        def block(trial: Weights, tape: Tape) -> Rows:
            v = self.network(trial, batch, tape)
            own = v[:, points, pool.regime]
            found = effect * (gap + (values * v[0]).sum(1) + (first * own[1:-1]).sum(0) + own[-1])
            if floor is not None:
                found = torch.where(is_inside, -both_hold(-found, own[0] - floor), found)
            return Rows({name: found * scales})

        return block

    def problem(
        self, weights: Weights, pool: Pool, reach: float = np.inf, pace: float = 0.0
    ) -> Residuals:
        """The squares of the rows bound that of the relative error of v."""
        rows, sizes = self._conditions(weights, pool, reach, pace)
        is_inside, scale = pool.wall == INSIDE, float(weights["scale"])
        typical = np.average(sizes[is_inside], weights=pool.chance[is_inside])
        factors = np.sqrt(pool.chance * typical / sizes) / scale
        blocks = []
        for name, kind in (("hjb", is_inside), ("boundary", ~is_inside)):
            places = np.flatnonzero(kind)
            for start in range(0, places.size, self.chunk):
                k = places[start : start + self.chunk]
                part = Linear(*(each[k] for each in rows))
                blocks.append(
                    self._block(f"{name} {start}", weights, pool.part(k), part, factors[k])
                )
        return InPieces(blocks)
