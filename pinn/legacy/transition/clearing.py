"""Newton's method on the path of prices, with the networks' responses to first order.

The conditions hold in the mean against each spline of the path. The totals in them are corrected
for the residuals of the forward equation, so that they follow the prices with no further training.
"""

import numpy as np
import scipy.linalg
import torch

from ....models.quadrature import gauss_rule
from ....problem import prices
from ...core.network import CHANGE, Weights
from ...core.recipe import to_numpy
from ...core.residuals import Residuals, linearise
from ..general.density import Masses
from ..general.population import cohort
from .balance import ORDER, TimeBalance, rule_between
from .economy import Economy
from .value import NAME

NUDGE = 1e-4
"""Of a coefficient, over its price's size."""
RIDGE = 1e-5
"""Over the size of each column of the rows' Jacobian."""
SMOOTHING = 0.04
"""About the relative error of the slopes. A total that a price moves only by accumulation, such as
wealth, would turn that into a step that zigzags."""
NOISE = 3e-6
"""A gap is not chased if a lasting change of the prices by this share would close it."""


class Gaps:
    def __init__(self, economy: Economy, weights: Weights, rng: np.random.Generator) -> None:
        self.economy, self.weights, density = economy, weights, economy.density
        self.rule, self.seed = rule_between(economy.path.edges), int(rng.integers(2**32))
        if economy.given.start:
            self.masses, self.balance = density.balance(
                weights, density.cells(), rng, economy.path.edges
            )
            self.now = to_numpy(self.masses(weights))
            self.now = self.now + self.balance.correction(self.now)
        shares = gauss_rule(np.arange(1.0 * economy.path.edges.size), ORDER)[1]
        basis = economy.path.basis(self.rule[0]).T * np.append(shares, 0)
        self.means = basis / basis.sum(axis=1, keepdims=True)
        self.values = self._of(economy, weights, self._totals())

    def _totals(self) -> dict[str, np.ndarray]:
        if not self.economy.given.start:
            return {}
        return self.economy.density.totals_at(self.masses, self.now, self.rule)

    def _of(self, economy: Economy, weights: Weights, totals: dict[str, np.ndarray]) -> np.ndarray:
        problem, dates = economy.path.quotes.problem, self.rule[0]
        if "entrant_value" in (read := prices.totals_read(problem)):
            totals = totals | economy.entrant_value(weights, self.rule)
        if any(name.startswith("exit_threshold") for name in read):
            totals = totals | economy.thresholds(weights, dates)
        moving = economy.path.values(economy.coefficients, dates)
        gaps = [
            prices.gaps(
                problem.at({x: y[k] for x, y in moving.items()}),
                {x: y[k] for x, y in totals.items()},
            )
            for k in range(dates.size)
        ]
        return (self.means @ gaps).ravel()

    def _moved(self, economy: Economy, weights: Weights) -> np.ndarray:
        """On the same points, with the least change of the masses that meets the moved rows."""
        if not (start := economy.given.start):
            return self._of(economy, weights, {})
        cohorts = [
            cohort(economy.value, weights, x.place.points, np.ones(1), x.kind)._replace(
                sizes=x.sizes
            )
            for x in self.masses.cohorts
        ]
        own = self.balance
        moved = TimeBalance(
            economy.value, weights, own.splines.knots, cohorts, start, self.rule, own.used
        )
        rows = own.whitened(moved.flows @ self.now + moved.sources)
        now = self.now - own.masses * own.masses.sum() * own.pulled_back(rows)
        totals = economy.density.totals_at(Masses(economy.density, cohorts), now, self.rule)
        return self._of(economy, weights, totals)

    def slopes(self) -> np.ndarray:
        """In each coefficient, with v changed as the linearised HJB calls for."""
        economy, weights = self.economy, self.weights

        def problem(at: Economy) -> Residuals:
            return at.hjb.problem(
                weights, np.random.default_rng(self.seed), economy.given.size.points
            )

        rows, jacobian = map(to_numpy, linearise(problem(economy), weights, [NAME]))
        # While the network's output is faint, so are the columns of its hidden layers.
        norms = np.linalg.norm(jacobian, axis=0)
        ridge = RIDGE * np.diag(norms + 1e-8 * norms.max())
        inverse, triangle = scipy.linalg.qr(np.vstack([jacobian, ridge]), mode="economic")
        sizes, columns = economy.path.quotes.sizes(economy.coefficients[-1]), []
        unmoved = self._moved(economy, weights)
        for k, j in np.ndindex(economy.coefficients.shape):
            change = np.zeros(economy.coefficients.shape)
            change[k, j] = step = NUDGE * sizes[j]
            moved = economy.moved(change)
            theirs = to_numpy(problem(moved)(weights, None).vector())
            shift = theirs - rows if theirs.size == rows.size else 0 * rows
            move = -scipy.linalg.solve_triangular(triangle, shift @ inverse[: rows.size])
            total = weights.get(NAME + CHANGE, 0) + torch.as_tensor(move).to(weights[NAME])
            columns.append((self._moved(moved, weights | {NAME + CHANGE: total}) - unmoved) / step)
        return np.transpose(columns)

    def step(self, slopes: np.ndarray, caution: float = 1.0) -> tuple[np.ndarray, float]:
        """Newton's, with a penalty on its bends; and its size over the prices' responses."""
        now, path = self.economy.coefficients, self.economy.path
        units = np.tile(path.quotes.sizes(now[-1]), path.size)
        by_condition = (slopes * units).reshape(path.size, now.shape[1], -1)
        norms = np.tile(np.linalg.norm(by_condition, axis=(0, 2)) + 1e-300, path.size)
        matrix, bends = slopes * units / norms[:, None], np.kron(path.bends, np.eye(now.shape[1]))
        # The column of a short spline is faint, but its error is not.
        columns = np.linalg.norm(matrix, axis=0).reshape(now.shape)
        columns = (columns + 0.01 * columns.max(axis=0)).ravel()
        penalty = caution * SMOOTHING * (np.abs(bends) @ columns)[:, None] * bends
        noise = caution * NOISE * np.tile(np.abs(by_condition).sum(axis=2).max(axis=0), path.size)
        gaps = np.append(
            (self.values - self.values.clip(-noise, noise)) / norms, np.zeros(len(bends))
        )
        step = -units * np.linalg.lstsq(np.vstack([matrix, penalty]), gaps, 1e-12)[0]
        step, basis = step.reshape(now.shape), path.basis(self.rule[0])
        quotes = basis @ (now + step)
        # Without a shock, the networks' own error is all that moves the prices.
        responses = path.quotes.responses(quotes) + 5e-3 * path.quotes.sizes(quotes[-1])
        return step, float((np.abs(basis @ step) / responses).max())
