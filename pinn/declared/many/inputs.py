"""What the network for many states is shown: each state on its own, and the payoff."""

from typing import NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermevander
from scipy.special import factorial

from ..scattered.derivatives import Derivatives, by_differences, in_parts
from ..scattered.equations import DIFFERENCE, Equations

MOVES = ((1.0, 0.0), (1.0, 1.0), (0.5, 0.0), (1.6, 0.0))
"""Of the point at which each guide reads the payoff: its stretch about the middle of the focus,
and the share of the paths' mean travel that is added."""


class Frame(NamedTuple):
    """The sizes that make the inputs of order one. They are kept with the weights."""

    centres: np.ndarray
    spreads: np.ndarray
    moves: np.ndarray
    """For each guide: its factor and its shift, for each state's coordinate."""
    sizes: np.ndarray
    """For each guide: its root mean square, and the size under which it is read linearly."""
    whitening: np.ndarray
    """From the logs of the guides, and one, to inputs that are uncorrelated."""


class Inputs:
    """v is a discounted mean of the payoff along paths. So the payoff, read at a few points to
    which paths may lead, says much of what v does with the states together: these are the guides.
    With controls, it is the payoff under the plain policy, if there is one.
    """

    def __init__(self, equations: Equations) -> None:
        self.equations = equations
        self.in_logs = equations.is_geometric | ((equations.ends[0] > 0) & self._is_long)
        self.degree = 6 if equations.count <= 30 else 4

    @property
    def _is_long(self) -> np.ndarray:
        return self.equations.ends[1] > 10 * self.equations.ends[0]

    def coordinates(self, x: np.ndarray) -> np.ndarray:
        if not self.in_logs.any():
            return x
        return np.where(self.in_logs, np.log(np.abs(x) + 1e-12 * self.equations.widths), x)

    def powers(self, frame: Frame, x: np.ndarray) -> np.ndarray:
        """Hermite's polynomials in each state, shaped (3 orders, points, states, degrees)."""
        degrees = np.arange(1, self.degree + 1)
        plain = hermevander((self.coordinates(x) - frame.centres) / frame.spreads, self.degree)
        rate = np.where(self.in_logs, 1 / (np.abs(x) + 1e-12 * self.equations.widths), 1)
        pace = (rate / frame.spreads)[..., None]
        found = np.zeros((3, *x.shape, self.degree))
        found[0], found[1] = plain[..., 1:], plain[..., :-1] * degrees * pace
        found[2, ..., 1:] = plain[..., :-2] * (degrees * (degrees - 1))[1:] * pace**2
        found[2] -= found[1] * (rate * self.in_logs)[..., None]
        return found / factorial(degrees)

    def _read(self, moves: np.ndarray, x: np.ndarray) -> np.ndarray:
        equations, y, found = self.equations, self.coordinates(x), np.zeros((len(moves), len(x)))
        for row, (factor, shift) in zip(found, moves, strict=True):
            moved = y * factor + shift
            if self.in_logs.any():
                moved = np.where(self.in_logs, np.exp(moved * self.in_logs), moved)
            chosen = dict(
                zip(equations.model.controls, equations.plain_controls(moved), strict=False)
            )
            for regime in range(len(equations.regimes)):
                at = equations.named(moved, np.full(len(x), regime)) | chosen
                row += equations.model.scope.evaluate("payoff", at)
        return found

    def guides(self, moves: np.ndarray, x: np.ndarray, order: int) -> Derivatives:
        """With a row for each guide."""
        equations = self.equations

        def part(x: np.ndarray, order: int) -> Derivatives:
            steps, ends, pairs = DIFFERENCE * equations.lengths(x), equations.ends, equations.pairs
            return by_differences(lambda at: self._read(moves, at), x, steps, ends, pairs, order)

        if not len(moves):
            return Derivatives(*(each[:0] for each in equations.flat(x)))
        return in_parts(part, x, order, 1024)

    def _is_smooth(self, move: np.ndarray, x: np.ndarray) -> bool:
        """A kink or a jump in a guide would be one in v. On a fine line, it spoils differences."""
        shares = np.linspace(0, 1, 201)[:, None, None]
        lines = x[:100] + shares * (x[100:200] - x[:100])
        values = self._read(move[None], lines.reshape(-1, x.shape[1])).reshape(201, -1)
        fourth, sixth = (np.abs(np.diff(values, k, axis=0)).max(axis=0) for k in (4, 6))
        is_rough = (sixth > fourth) & (sixth > 1e-9 * np.abs(values).max(axis=0))
        return bool(np.isfinite(values).all() and np.ptp(values) and not is_rough.any())

    def frame(self, starts: np.ndarray, visits: np.ndarray) -> Frame:
        """From points of the focus, and points along the paths from there."""
        equations, (near, far) = self.equations, map(self.coordinates, (starts, visits))
        middle, least = near.mean(axis=0), near.std(axis=0)
        travel = (far.mean(axis=0) - middle).clip(-6 * least, 6 * least)
        is_free = np.isinf(equations.ends[1]) & (
            np.isinf(equations.ends[0]) | equations.is_geometric
        )
        found = []
        for stretch, share in MOVES[: len(MOVES) if is_free.any() else 1]:
            factor = np.where(is_free, stretch, 1)
            found.append(np.array([factor, middle * (1 - factor) + share * travel * is_free]))
        is_known = len(equations.plain) == len(equations.model.controls)
        kept = [x for x in found if is_known and self._is_smooth(x, visits)]
        moves = np.reshape(kept, (-1, 2, equations.count))
        values = self._read(moves, visits)
        floors = np.where(
            np.ptp(np.sign(values), axis=1), *np.quantile(abs(values), [0.5, 0.01], 1)
        )
        sizes = np.transpose([np.sqrt((values**2).mean(axis=1)), floors + 1e-300])
        logs = np.arcsinh(values / sizes[:, 1:])
        variances, directions = np.linalg.eigh(
            np.atleast_2d(np.cov(logs))[: len(logs), : len(logs)]
        )
        whitening = directions / np.sqrt(variances.clip(0) + 1e-5 * variances.sum())
        whitening = np.vstack([whitening, -logs.mean(axis=1) @ whitening])
        return Frame(
            middle + travel, far.std(axis=0).clip(least, 6 * least), moves, sizes, whitening
        )
