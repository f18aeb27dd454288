"""The stationary density along one state, and the rows that train it.

The forward equation says that the flux, drift g - (diffusion g)', grows by the entrants. The
networks give log(diffusion g), so the equation is of first order and its residual is a relative
error, at the bottom of a barrier as at a peak.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.integrate import cumulative_trapezoid
from torch import Tensor

from ....models.exits import (
    NEVER_LEAVE,
    NOBODY_STAYS,
    ONE_POINT,
    ONLY_ENTRY,
    ONLY_EXIT,
)
from ....models.quadrature import gauss_rule
from ...core.jets import Jet
from ...core.network import Network, Tape, Weights
from ...core.recipe import to_numpy
from ...core.residuals import Residuals, Rows
from ..hull import hull
from .pieces import Chain, Pieces
from .value import LineValue

DEEPEST = 100.0
"""Factors of e down a tail at which g counts as zero."""
SHARES = Network("shares", 1, 1, 0, 0)
"""For a stretch that absorbs at both ends: the log odds that an entrant leaves by the lower."""


class Support(NamedTuple):
    """The stretches that hold mass. The first two fields have a column for each end."""

    ends: np.ndarray
    absorbs: np.ndarray


class LineDensity:
    def __init__(self, value: LineValue) -> None:
        self.value, self.recipe, self.process = value, value.recipe, value.process
        self.chain = Chain(self.recipe, "density")
        self.trainable = [*self.chain.trainable, SHARES.name]
        # Beside a degenerate end g is a power of the distance, so the networks stop short of it.
        self.walls = [self.process.inset(side, 1e-6) for side in (0, 1)]
        self.anchors, self.cuts = self.process.anchors("entry", self.walls)
        table = Pieces.over([self.walls], self.anchors, self.cuts)
        self.edges = np.unique([*table.low, *table.draw(200)[0], *table.high])
        self.cells = self._entrants_between(self.edges[:-1], self.edges[1:])
        self.limits = [self._last_mass(side) for side in (0, 1)]

    def _last_mass(self, side: int) -> float:
        """The wall; or short of it, where a drift away from it leaves too little mass to matter."""
        x, process = self.edges[:: 2 * side - 1], self.process
        against = (1 - 2 * side) * process.drift(x) / process.diffusion(x)
        fed = (against < 0) | (self._entrants_beyond(x, side) > 1e-60 * self.cells.sum())
        x, against = (each[max(np.flatnonzero(fed), default=0) :] for each in (x, against))
        barrier = np.abs(cumulative_trapezoid(against, x, initial=0))
        return x[-1] if process.absorbs(side) else float(np.interp(DEEPEST, barrier, x))

    def _tail_power(self, side: int, wall: float) -> float:
        end, process = self.process.marks.ends[side], self.process
        if not end.degenerate:
            return 1.0
        return (
            (process.drift([wall]) * (wall - end.at) / process.diffusion([wall]))[0] + 1 - end.order
        )

    def _entrants_between(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        if self.process.model.entry is None:
            return np.zeros(low.size)
        points, weights = gauss_rule(np.column_stack([low, high]), 3)
        return (self.process("entry", points) * weights).sum(axis=1)

    def _entrants_beyond(self, x: np.ndarray, side: int) -> np.ndarray:
        """The entrants between points and an end; summed from there, to keep a thin tail."""
        k = np.searchsorted(self.edges, x).clip(1, self.edges.size - 1)
        if side:
            later = np.append(self.cells[::-1].cumsum()[::-1], 0)
            return later[k] + self._entrants_between(x, self.edges[k])
        return np.append(0, self.cells.cumsum())[k - 1] + self._entrants_between(
            self.edges[k - 1], x
        )

    def support(self, weights: Weights) -> Support | str:
        """Where the mass is, or why there is no stationary density."""
        ends, absorbs, sticks = [], [], False
        for pair in self.value.stretches(weights):
            walls = [border.at == wall for border, wall in zip(pair, self.value.walls, strict=True)]
            places = np.where(walls, self.limits, [border.at for border in pair])
            entrants = np.diff(self._entrants_beyond(places, 0))[0]
            if not self.cells.any() or entrants > 1e-14 * self.cells.sum():
                ends.append(places)
                absorbs.append([border.stops for border in pair])
                sticks |= any(
                    wall and not border.stops and end.mass_power < 1e-3
                    for wall, border, end in zip(walls, pair, self.process.marks.ends, strict=True)
                )
        if not self.cells.any():
            if self.process.model.entry is not None and np.any(absorbs or True):
                return NOBODY_STAYS
            if np.any(absorbs or True):
                return ONLY_EXIT
            missing = ONE_POINT if sticks else self.process.model.escapes
            return missing or Support(np.array(ends), np.array(absorbs))
        if not ends:
            return NOBODY_STAYS
        if not np.any(absorbs):
            return ONLY_ENTRY
        return NEVER_LEAVE if sticks else Support(np.array(ends), np.array(absorbs))

    def _support(self, weights: Weights) -> Support:
        stored = to_numpy(weights["support"]).reshape(2, -1, 2)
        return Support(stored[0], stored[1] > 0)

    def laid_out(self, weights: Weights, rng: np.random.Generator) -> Weights:
        """Weights for the present stretches of the value; none if there is no density."""
        support = self.support(weights)
        if isinstance(support, str):
            return weights | self.empty()
        inner = [at for at in support.ends.ravel() if at not in (*self.walls, *self.limits)]
        anchors = [*self.anchors, *((at, self.process.layer([at])[0]) for at in inner)]
        pieces = Pieces.over(list(support.ends), anchors, [*self.cuts, *self.chain.splits(weights)])
        x, k = pieces.draw(16)
        steepness = np.abs(self.process.drift(x)) / self.process.diffusion(x) * pieces.length(x, k)
        gains = 1 + steepness.reshape(-1, 16).mean(axis=1) * pieces.folds / 2
        found = self.chain.laid_out(weights, pieces, gains, rng)
        if len(weights[SHARES.name]) != support.ends.size:
            found[SHARES.name] = self.recipe.tensor(np.zeros(support.ends.size))
        return found | {"support": self.recipe.tensor(np.ravel(support))}

    def empty(self) -> Weights:
        return self.chain.empty() | dict.fromkeys(("support", SHARES.name), self.recipe.tensor([]))

    def _vanishing(self, support: Support, x: Jet, stretch: np.ndarray) -> Jet:
        """The log of a factor that takes diffusion g to zero at each absorbing end."""
        tensor, total = self.recipe.tensor, x * 0.0
        if not self.cells.any():
            return total
        layers = self.process.layer(support.ends)
        for side, (end, wall) in enumerate(zip(self.process.marks.ends, self.walls, strict=True)):
            at, absorbs = support.ends[:, side], support.absorbs[:, side]
            layers[(at == wall) & end.degenerate, side] = end.length
            layers[:, side] = np.minimum(layers[:, side], np.ptp(support.ends, axis=1))
            distance = (x - tensor(at[stretch])) * tensor(
                end.inward / layers[stretch, side]
            ) + 1e-14
            total += (distance.log() - (distance + 1).log()) * tensor(absorbs[stretch])
        flows = np.ptp(self._entrants_beyond(support.ends.ravel(), 0).reshape(-1, 2), axis=1)
        thinnest = layers.min(axis=1, where=support.absorbs, initial=self.process.marks.span)
        return total + tensor(np.log(flows * thinnest)[stretch])

    def _log_h(
        self, weights: Weights, x: np.ndarray, k: np.ndarray, order: int = 1
    ) -> Callable[[Weights, Tape], Jet]:
        """log(diffusion g), at points in order."""
        stretch = self.chain.pieces(weights).stretch.astype(int)[k]
        state = self.recipe.states([x], min(order, 1), order // 2)[0]
        factor = self._vanishing(self._support(weights), state, stretch)
        at = self.chain.inputs(weights, x, k, order)
        return lambda trial, tape: self.chain(trial, at, tape) + factor

    def _flux(
        self, weights: Weights, x: np.ndarray, k: np.ndarray
    ) -> Callable[[Weights, Tape], Tensor]:
        """Entrants below x who will leave at the top, less those above who will leave below."""
        support, stretch = self._support(weights), self.chain.pieces(weights).stretch.astype(int)[k]
        below, above = (
            self.recipe.tensor(
                support.absorbs[stretch, 1 - side]
                * (
                    self._entrants_beyond(x, side)
                    - self._entrants_beyond(support.ends[:, side], side)[stretch]
                )
            )
            for side in (0, 1)
        )
        two_ends = support.absorbs[:, 0] & support.absorbs[:, 1]
        if not two_ends.any():
            return lambda trial, tape: below - above
        both = self.recipe.tensor(two_ends[stretch]) > 0
        nothing = self.recipe.states([0 * x], 0)

        def flux(trial: Weights, tape: Tape) -> Tensor:
            odds = SHARES(trial, nothing, tape, stretch)[0].value
            return ((-odds).sigmoid() * below - odds.sigmoid() * above).where(both, below - above)

        return flux

    def _equation(
        self, weights: Weights, x: np.ndarray, k: np.ndarray
    ) -> tuple[Callable[[Weights, Tape], Tensor], np.ndarray]:
        """The error in log g that each residual makes in a fold; and how much it matters."""
        process, tensor = self.process, self.recipe.tensor
        log_h, flux, pieces = (
            self._log_h(weights, x, k),
            self._flux(weights, x, k),
            self.chain.pieces(weights),
        )
        steepness, length = tensor(process.drift(x) / process.diffusion(x)), pieces.length(x, k)

        def pace(trial: Weights, tape: Tape, found: Jet) -> Tensor:
            return flux(trial, tape) * (-found.value).clamp(max=300).exp()

        # Where mass flows through, an error fades within a short distance.
        fading = 1 / tensor(length) + pace(weights, None, log_h(weights, None)).abs()

        def residual(trial: Weights, tape: Tape) -> Tensor:
            found = log_h(trial, tape)
            return ((found.first[0] - steepness + pace(trial, tape, found)) / fading).asinh()

        masses = to_numpy(log_h(weights, None).value) + np.log(length / process.diffusion(x))
        flows = np.abs(to_numpy(flux(weights, None))) > 1e-6 * self.cells.sum()
        levels = hull(x, masses, length, flows)
        least = 0.03 / (1 + np.abs(to_numpy(steepness)) * length)
        return residual, np.maximum(np.exp((levels - levels.max()) / 3), least)

    def _joints(self, weights: Weights) -> Callable[[Weights, Tape], Tensor]:
        pieces = self.chain.pieces(weights)
        k = pieces.joints
        below, above = (self.chain.inputs(weights, pieces.high[k], k + j, 0) for j in (0, 1))
        return lambda trial, tape: (
            self.chain(trial, below, tape).value - self.chain(trial, above, tape).value
        )

    def problem(self, weights: Weights, rng: np.random.Generator, each: int) -> Residuals:
        pieces = self.chain.pieces(weights)
        residual, matters = self._equation(weights, *pieces.draw(each, rng, crowding=0.7))
        scale = self.recipe.tensor(matters * (4 / each) ** 0.5)
        blocks = {"kfe": lambda trial, tape: residual(trial, tape) * scale}
        if pieces.joints.size:
            blocks["joints"] = self._joints(weights)
        return lambda trial, tape: Rows({name: rows(trial, tape) for name, rows in blocks.items()})

    def errors(self, weights: Weights, rng: np.random.Generator) -> tuple[np.ndarray, float]:
        """The error in log g that fresh residuals could cause: by piece, and at joints."""
        pieces = self.chain.pieces(weights)
        if not pieces.size:
            return np.zeros(0), 0.0
        residual, matters = self._equation(weights, *pieces.draw(600, rng))
        inside = np.abs(to_numpy(residual(weights, None)) * matters).reshape(-1, 600).mean(axis=1)
        gaps = (
            float(self._joints(weights)(weights, None).abs().sum()) if pieces.joints.size else 0.0
        )
        return inside * pieces.folds, gaps

    def log_g(self, weights: Weights, x: np.ndarray) -> np.ndarray:
        """log g, up to a constant if there is no entry, and two derivatives; at points in order."""
        pieces, process = self.chain.pieces(weights), self.process
        k = pieces.locate(x)
        held = x.clip(pieces.low[k], pieces.high[k])
        volatility = Jet(*self.recipe.tensor(process.derivatives(process.motion[1], held)).split(1))
        volatility.value = volatility.value[0]
        log_h = self._log_h(weights, held, k, 2)(weights, None)
        found = to_numpy((log_h - (volatility * volatility * 0.5).log()).stacked())
        absorbing = self._support(weights).ends[self._support(weights).absorbs]
        beyond = (held != x) & ~np.isin(held, self.walls)
        found[:, np.isin(held, absorbing) | beyond] = [[-np.inf], [0], [0]]
        for side, (end, wall) in enumerate(zip(process.marks.ends, self.walls, strict=True)):
            if (tail := (held == wall) & (x != wall)).any():
                power = self._tail_power(side, wall) - 1
                gap = end.inward * np.maximum(np.abs(x[tail] - end.at), end.closest)
                found[0, tail] += power * np.log(gap / (wall - end.at))
                found[1:, tail] = power / gap, -power / gap**2
        return found

    def with_tails(self, g: np.ndarray) -> np.ndarray:
        """g at nodes, such that the step from a degenerate end to its wall holds the right mass."""
        for side, (end, wall) in enumerate(zip(self.process.marks.ends, self.walls, strict=True)):
            if end.degenerate and (beside := g[1 - 3 * side]):
                g[-side] = beside * max(2 / self._tail_power(side, wall) - 1, 0)
        return g
