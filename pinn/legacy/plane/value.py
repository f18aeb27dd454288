"""The value of two diffusing states, and the rows that train it."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from scipy.interpolate import RegularGridInterpolator
from torch import Tensor

from ...core.jets import Jet
from ...core.network import Tape, Weights
from ...core.recipe import to_numpy
from ...core.residuals import Residuals, Rows, mean_square_rows
from ...declared.sites import Points, mesh
from ..base import DeclaredRecipe
from ..line.gauge import Gauge, envelope, spread, walls_of
from ..line.process import Process
from .ruler import Ruler, Sheet

TABLE = 200
Block = Callable[[Weights, Tape], Tensor]


class PlaneValue:
    def __init__(self, recipe: DeclaredRecipe, processes: Sequence[Process]) -> None:
        self.recipe, self.model, self.sites = recipe, recipe.model, recipe.sites
        self.walls = list(map(walls_of, processes))
        rulers = [
            Ruler(process, "payoff", [wall.at for wall in pair])
            for process, pair in zip(processes, self.walls, strict=True)
        ]
        self.sheet, self.table = Sheet(recipe, "value", rulers, 1), [x.nodes(TABLE) for x in rulers]
        self.gauges = [
            Gauge(ruler.process, ruler.pieces, [pair])
            for ruler, pair in zip(rulers, self.walls, strict=True)
        ]
        # The time spent near a point is not in proportion to the points there.
        self.stays = [
            gauge.response(x, gauge.pieces.locate(x)) * np.gradient(x)
            for gauge, x in zip(self.gauges, self.table, strict=True)
        ]
        logs = self._log_sizes()
        self.log_size = RegularGridInterpolator(
            self.table, logs, bounds_error=False, fill_value=None
        )
        features = [to_numpy(x.value) for x in self.sheet.features(mesh(self.table), 0)]
        self.envelope = envelope(np.transpose(features), logs.ravel())

    def initial(self, rng: np.random.Generator) -> dict[str, np.ndarray]:
        return self.sheet.initial(rng)

    def _reach(self, axis: int, side: int) -> float:
        x, gauge = np.array([self.walls[axis][side].at]), self.gauges[axis]
        return 1.0 if self.walls[axis][side].stops else gauge.reach(x, gauge.pieces.locate(x))[0]

    def _given(self, axis: int, side: int, points: Points) -> Tensor:
        process = self.gauges[axis].process
        return self.sites.value_of(self.model.end_role(process.state, side), points)

    def _edge(self, axis: int, side: int, across: np.ndarray) -> list[np.ndarray]:
        return [np.full(across.size, self.walls[axis][side].at), across][:: 1 - 2 * axis]

    def _conditions(self) -> list[tuple[int, int]]:
        """The ends that have a condition of their own. At the others the equation holds."""
        return [
            (axis, side)
            for axis, side in np.ndindex(2, 2)
            if self.walls[axis][side].stops
            or not self.gauges[axis].process.marks.ends[side].degenerate
        ]

    def _log_sizes(self) -> np.ndarray:
        """A rough bound on |v| on the table."""
        places = [
            (x, gauge.pieces.locate(x)) for gauge, x in zip(self.gauges, self.table, strict=True)
        ]
        durations = [gauge.duration(*at) for gauge, at in zip(self.gauges, places, strict=True)]
        sources = np.abs(self.model.on_grid("payoff", self.table)) * np.minimum.outer(*durations)
        for axis, side in self._conditions():
            given = self._given(axis, side, self._edge(axis, side, self.table[1 - axis]))
            sources.swapaxes(0, axis)[-side] += to_numpy(given.abs()) * self._reach(axis, side)
        logs = np.log(sources + (sources.max() or 1e30) * 1e-30)
        for axis, (gauge, at) in enumerate(zip(self.gauges, places, strict=True)):
            logs = spread(logs.swapaxes(axis, 1), *gauge.fading(*at)).swapaxes(axis, 1)
        # Errors are measured against the whole, so no digits are needed far below most of it.
        return np.logaddexp(logs, np.quantile(logs, 0.75) - 5)

    def _v(self, points: Points, order: int) -> Callable[[Weights, Tape], Jet]:
        features, (*slopes, constant) = self.sheet.features(points, order), self.envelope
        first, *others = (x * float(slope) for x, slope in zip(features, slopes, strict=True))
        factor = sum(others, first + float(constant)).exp()
        return lambda weights, tape: self.sheet(weights, features, tape)[0] * factor

    def at(self, weights: Weights, points: Points, order: int) -> Jet:
        return self._v(self.sheet.held(points), order)(weights, None)

    def _size(self, points: Points) -> np.ndarray:
        inside = [x.clip(table[0], table[-1]) for x, table in zip(points, self.table, strict=True)]
        return np.exp(self.log_size(np.transpose(inside)))

    def _stay(self, axis: int, x: np.ndarray) -> np.ndarray:
        return np.interp(x, self.table[axis], self.stays[axis] / self.stays[axis].mean())

    def _hjb(self, points: Points) -> Block:
        """The residual, as the relative error in v that it would cause."""
        v, discount = self._v(points, 2), self.model.discount_rate
        drift, diffusion = map(torch.stack, zip(*self.sites.motion(points), strict=True))
        payoff = self.sites.value_of("payoff", points)
        weight = self._stay(0, points[0]) * self._stay(1, points[1]) / self._size(points)
        scale = self.recipe.tensor(weight / discount)

        def block(weights: Weights, tape: Tape) -> Tensor:
            found = v(weights, tape)
            moves = (drift * found.first + diffusion * found.second).sum(0)
            return (payoff + moves - discount * found.value) * scale

        return block

    def _end(self, axis: int, side: int, across: np.ndarray) -> Block:
        points, stops = self._edge(axis, side, across), self.walls[axis][side].stops
        v, given = self._v(points, 1), self._given(axis, side, points)
        weight = self._reach(axis, side) * self._stay(1 - axis, across) / self._size(points)
        scale = self.recipe.tensor(weight)

        def block(weights: Weights, tape: Tape) -> Tensor:
            found = v(weights, tape)
            return ((found.value if stops else found.first[axis]) - given) * scale

        return block

    def _blocks(self, rng: np.random.Generator, count: int) -> dict[str, Block]:
        return {"hjb": self._hjb(self.sheet.draw(count, rng))} | {
            f"end {axis} {side}": self._end(
                axis, side, self.sheet.rulers[1 - axis].nodes(max(count // 20, 8), rng)
            )
            for axis, side in self._conditions()
        }

    def problem(self, weights: Weights, rng: np.random.Generator, count: int) -> Residuals:
        blocks = self._blocks(rng, count)
        return lambda trial, tape: Rows(
            {name: mean_square_rows(block(trial, tape)) for name, block in blocks.items()}
        )

    def check(self, weights: Weights, rng: np.random.Generator) -> dict[str, float]:
        """The relative error in v that residuals on fresh points could cause."""
        points = self.sheet.draw(2000, rng)
        # Payoffs that cancel leave v under its bound, and the same residual then matters more.
        shares = np.abs(to_numpy(self.at(weights, points, 0).value)) / self._size(points)
        sizes = {
            name: float(block(weights, None).abs().mean() / np.clip(shares.max(), 1e-3, 1))
            for name, block in self._blocks(rng, 16_000).items()
        }
        return {"hjb": sizes.pop("hjb"), "boundary": sum(sizes.values())}
