"""The value on the stretches where the process goes on, and the rows that train it."""

from collections.abc import Callable, Sequence

import numpy as np
from torch import Tensor

from ...core.jets import Jet
from ...core.network import Tape, Weights
from ...core.recipe import Recipe, to_numpy
from ...core.residuals import Residuals, Rows
from .gauge import Border, Gauge, walls_of
from .pieces import FEATURES, Chain, Pieces
from .process import Process

Block = Callable[[Weights, Tape], Tensor]
Stretches = Sequence[Sequence[Border]]


class LineValue:
    def __init__(self, recipe: Recipe, process: Process) -> None:
        self.recipe, self.process, self.chain = recipe, process, Chain(recipe, "value")
        self.ends = walls_of(process)
        self.walls = [end.at for end in self.ends]
        self.anchors, self.cuts = process.anchors("payoff", self.walls)

    def stretches(self, weights: Weights) -> Stretches:
        return [
            [Border(at, bool(stops), given) for at, stops, given in pair]
            for pair in weights["borders"].view(-1, 2, 3).tolist()
        ]

    def gauge(self, weights: Weights) -> Gauge:
        return Gauge(self.process, self.chain.pieces(weights), self.stretches(weights))

    def laid_out(self, weights: Weights, stretches: Stretches, rng: np.random.Generator) -> Weights:
        """Weights for these stretches, kept from the given ones as far as they serve."""
        inner = [x.at for pair in stretches for x in pair if x.at not in self.walls]
        anchors = [*self.anchors, *((at, self.process.layer([at])[0]) for at in inner)]
        ranges = [(low.at, high.at) for low, high in stretches]
        pieces = Pieces.over(ranges, anchors, [*self.cuts, *self.chain.splits(weights)])
        gains, envelopes = np.zeros((2, 0))
        if stretches:
            gauge = Gauge(self.process, pieces, stretches)
            features = pieces.features(self.recipe.states([gauge.x], 0)[0], gauge.k)
            envelopes = gauge.envelopes(np.transpose([to_numpy(x.value) for x in features]))
            gains = gauge.gains()
        return self.chain.laid_out(weights, pieces, gains, rng) | {
            "borders": self.recipe.tensor(np.ravel(stretches)),
            "envelopes": self.recipe.tensor(envelopes.ravel()),
        }

    def _v(self, weights: Weights, x: np.ndarray, k: np.ndarray) -> Callable[[Weights, Tape], Jet]:
        at = self.chain.inputs(weights, x, k, 2)
        *slopes, constant = weights["envelopes"].view(-1, FEATURES + 1)[k].T
        first, *others = (
            feature * slope for feature, slope in zip(at.features, slopes, strict=True)
        )
        envelope = sum(others, first + constant).exp()
        return lambda trial, tape: self.chain(trial, at, tape) * envelope

    def at(self, weights: Weights, x: np.ndarray, k: np.ndarray) -> np.ndarray:
        """v and two derivatives, at points in order."""
        return to_numpy(self._v(weights, x, k)(weights, None).stacked())

    def _linear(self, weights: Weights, x: np.ndarray, k: np.ndarray, terms: np.ndarray) -> Block:
        """Rows that are sums of 1, v and its two derivatives, times these four terms."""
        v, factors = self._v(weights, x, k), self.recipe.tensor(terms)
        return lambda trial, tape: factors[0] + (factors[1:] * v(trial, tape).stacked()).sum(0)

    def _hjb(self, gauge: Gauge, x: np.ndarray, k: np.ndarray) -> np.ndarray:
        process, discount = self.process, np.full(x.size, -self.process.model.discount_rate)
        terms = [process("payoff", x), discount, process.drift(x), process.diffusion(x)]
        return np.array(terms) * gauge.duration(x, k) / gauge.size(x, k)

    def _borders(self, weights: Weights, gauge: Gauge) -> tuple[np.ndarray, ...]:
        """The points, pieces and terms of the conditions at the ends of the stretches."""
        borders = [border for pair in self.stretches(weights) for border in pair]
        x, stops, given = np.array(borders).T
        k = gauge.pieces.outermost
        weight = np.where(stops, 1, gauge.reach(x, k)) / gauge.size(x, k)
        terms = np.array([-given, stops, 1 - stops, 0 * x]) * weight
        for end in (end for end in self.process.marks.ends if end.degenerate):
            # Without volatility, an end's condition is the equation, less any drift out of it.
            for j in np.flatnonzero((x == end.at) & (stops == 0)):
                terms[:, j] = self._hjb(gauge, x[[j]], k[[j]])[:, 0]
                if terms[2, j] * end.inward < 0:
                    terms[0, j], terms[2, j] = terms[0, j] + terms[2, j] * given[j], 0
        return x, k, terms

    def _joints(self, weights: Weights, gauge: Gauge) -> Block:
        """The gaps in v and its slope between neighbouring pieces."""
        k = gauge.pieces.joints.repeat(2)
        x, of_slope = gauge.pieces.high[k], np.arange(k.size) % 2
        reach = np.maximum(
            *(gauge.reach(x - j * 1e-9 * gauge.pieces.length(x, k), k) for j in (1, -1))
        )
        terms = np.array([0 * x, 1 - of_slope, of_slope * reach, 0 * x]) / gauge.size(x, k)
        below, above = (self._linear(weights, x, k + j, terms) for j in (0, 1))
        return lambda trial, tape: below(trial, tape) - above(trial, tape)

    def problem(self, weights: Weights, rng: np.random.Generator, each: int) -> Residuals:
        gauge = self.gauge(weights)
        x, k = gauge.pieces.draw(each, rng, crowding=0.7)
        inside = x, k, self._hjb(gauge, x, k) * (4 / each) ** 0.5
        x, k, terms = (
            np.concatenate(pair, -1)
            for pair in zip(inside, self._borders(weights, gauge), strict=True)
        )
        order = np.argsort(k, kind="stable")
        blocks = {"hjb": self._linear(weights, x[order], k[order], terms[:, order])}
        if gauge.pieces.joints.size:
            blocks["joints"] = self._joints(weights, gauge)
        return lambda trial, tape: Rows({name: rows(trial, tape) for name, rows in blocks.items()})

    def errors(self, weights: Weights, rng: np.random.Generator) -> tuple[np.ndarray, float]:
        """The relative error that fresh residuals could cause: by piece, and at joints."""
        gauge = self.gauge(weights)
        if not gauge.pieces.size:
            return np.zeros(0), 0.0
        x, k = gauge.pieces.draw(600, rng)
        v, terms = self.at(weights, x, k), self._hjb(gauge, x, k)
        inside = np.abs(terms[0] + (terms[1:] * v).sum(axis=0)).reshape(-1, 600).mean(axis=1)
        conditions = [self._linear(weights, *self._borders(weights, gauge))]
        conditions += [self._joints(weights, gauge)] if gauge.pieces.joints.size else []
        gaps = sum(float(rows(weights, None).abs().sum()) for rows in conditions)
        # Payoffs that cancel leave v under its bound, and the same residual then matters more.
        share = float(np.clip((np.abs(v[0]) / gauge.size(x, k)).max(), 1e-3, 1))
        return inside * gauge.pieces.folds / share, gaps / share
