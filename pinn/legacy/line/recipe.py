"""The recipe for one diffusing state: rounds for the value, then rounds for the density.

Between rounds the exit thresholds move, and the pieces with the largest residuals are split.
"""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from torch import Tensor

from ....models.quadrature import trapezoid_weights
from ...core.network import Weights
from ...core.recipe import in_chunks, to_numpy
from ...core.settings import Settings, Size
from ...core.unknowns import Unknowns
from ..base import DeclaredRecipe
from .density import LineDensity
from .exits import ROLE, Exits
from .process import Process
from .value import LineValue

ROUNDS = {"value": 16, "density": 8}
OUTPUT_NODES = 32_768


class LineRecipe(DeclaredRecipe):
    form = "line"
    tolerances = dict.fromkeys(("hjb", "boundary", "exit", "kfe", "kfe_boundary"), 2e-3)

    def __init__(self, process: Process, settings: Settings, unknowns: Unknowns) -> None:
        super().__init__(process.model, settings, unknowns)
        self.process, self.value = process, LineValue(self, process)
        self.density = LineDensity(self.value)
        self.exits = None if self.model.exit_value is None else Exits(self.value)

    def default_size(self) -> Size:
        return Size(2, 8, 500, 720 if self.settings.quick else 1200)

    def initial(self, rng: np.random.Generator) -> dict[str, np.ndarray | float]:
        stretches = self.exits.initial() if self.exits else [self.value.ends]
        weights = self.value.laid_out(self.value.chain.empty(), stretches, rng)
        weights = self.density.laid_out(weights | self.density.empty(), rng)
        errors = {f"{name}_error": np.inf for name in ROUNDS}
        return {name: to_numpy(x) for name, x in weights.items()} | errors

    def fits(self, weights: Weights, initial: Weights) -> bool:
        """The number of pieces changes in training."""
        return weights.keys() == initial.keys() and all(
            len(weights[net.name]) == part.chain.pieces(weights).size * net.size
            for part in (self.value, self.density)
            for net in (part.chain.network, part.chain.linear)
        )

    def exempt(self, weights: Weights) -> set[str]:
        has_no_density = isinstance(self.density.support(weights), str)
        return {*["exit"] * (not self.exits), *["kfe", "kfe_boundary"] * has_no_density}

    def check(self, weights: Weights, rng: np.random.Generator) -> dict[str, float]:
        """Each figure is scaled to the relative error that it could cause."""
        inside, gaps = self.value.errors(weights, rng)
        found = {"hjb": float(inside.sum()), "boundary": gaps}
        if self.exits:
            found["exit"] = float(self.exits.improved(weights)[1])
        inside, gaps = self.density.errors(weights, rng)
        return found | ({"kfe": float(inside.sum()), "kfe_boundary": gaps} if inside.size else {})

    def _nodes(self, weights: Weights) -> np.ndarray:
        """Nodes graded like the pieces, and on both sides of each break."""
        (low, high), found = self.model.box[self.process.state], []
        for part in (self.value, self.density):
            if (pieces := part.chain.pieces(weights)).size:
                found += [pieces.low, pieces.high, pieces.draw(OUTPUT_NODES // pieces.size)[0]]
        for each in self.process.marks.breaks():
            found.append(each.at + each.width * np.array([-1, 0, 1]))
        x = np.concatenate([*found, self.process.samples])
        inside = x[(x >= self.density.walls[0]) & (x <= self.density.walls[1])]
        return np.unique([low, high, *self.density.walls, *inside])

    def _v(self, weights: Weights, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """v with two derivatives, and whether exit is chosen, at points in order."""
        pieces, held = (
            self.value.chain.pieces(weights),
            np.clip(x, self.value.walls[0], self.value.walls[1]),
        )
        found, goes_on = np.zeros((3, x.size)), np.zeros(x.size, bool)
        if pieces.size:
            k = pieces.locate(held)
            found = self.value.at(weights, held.clip(pieces.low[k], pieces.high[k]), k)
            goes_on = (held >= pieces.low[k]) & (held <= pieces.high[k])
        if self.exits:
            floor = self.process.derivatives(ROLE, x)
            floor[0] = self.process(ROLE, x)
            found = np.where(goes_on & ~(found[0] < floor[0]), found, floor)
            for border in (each for pair in self.value.stretches(weights) for each in pair):
                if border.stops and (here := held == border.at).any():
                    inner = border.at not in self.value.walls
                    goes_on[here] = not inner and border.given > floor[0, here].max()
                    found[0, here] = border.given
        return found, ~goes_on

    def _log_g(self, weights: Weights, x: np.ndarray) -> np.ndarray:
        return to_numpy(
            in_chunks(lambda part: {"g": self.tensor(self.density.log_g(weights, *part).T)}, [x])[
                "g"
            ]
        ).T

    def _log_mass(self, weights: Weights) -> float:
        """What makes g a probability density, if there is no entry."""
        if self.density.cells.any():
            return 0.0
        x = self._nodes(weights)
        logs = self._log_g(weights, x)[0]
        g = self.density.with_tails(np.exp(logs - (peak := logs[1:-1].max())))
        return peak + np.log(g @ trapezoid_weights([x]))

    def fields(self, weights: Weights, points: Sequence[np.ndarray]) -> dict[str, Tensor]:
        x, back = np.unique(points[0], return_inverse=True)
        suffixes = ["", *(f"_{self.process.state * order}" for order in (1, 2))]

        def compute(chunk: Sequence[np.ndarray]) -> dict[str, Tensor]:
            v, exits = self._v(weights, chunk[0])
            found = {
                f"v{suffix}": self.tensor(each) for suffix, each in zip(suffixes, v, strict=True)
            }
            return found | {"exits": self.tensor(exits) > 0}

        found = in_chunks(compute, [x])
        if self.density.chain.pieces(weights).size:
            logs, slope, bend = self._log_g(weights, x)
            g = np.exp(logs - self._log_mass(weights))
            for suffix, factor in zip(suffixes, (1, slope, bend + slope**2), strict=True):
                found[f"g{suffix}"] = self.tensor(g * factor)
        return {name: each[back] for name, each in found.items()}

    def dataset(self, weights: Weights) -> xr.Dataset:
        x, process = self._nodes(weights), self.process
        found = {name: to_numpy(each) for name, each in self.fields(weights, [x]).items()}
        for side, end in enumerate(process.marks.ends):
            # An end that the process never reaches keeps to its own condition, as on a grid.
            if process.stops[side]:
                found["v"][-side] = process.given(side)
            elif end.trap and not found["exits"][-side]:
                found["v"][-side] = process("payoff", [end.at])[0] / self.model.discount_rate
        if "g" in found:
            found["g"] = self.density.with_tails(found["g"])
        places = {border.at for pair in self.value.stretches(weights) for border in pair}
        support = self.density.support(weights)
        return self.assemble(
            [x],
            found,
            sorted(places - set(self.value.walls)),
            support if isinstance(support, str) else None,
        )
