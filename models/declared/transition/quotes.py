"""The prices along a path, on the scale on which both families of solvers move them."""

from collections.abc import Callable, Mapping

import numpy as np

from ..equilibrium import Equilibrium
from ..prices import Market
from .declaration import Transition

PRICE_STEP = 1e-6
"""For differences, over a price's size."""


def slopes(
    function: Callable[[np.ndarray], np.ndarray], at: np.ndarray, steps: np.ndarray
) -> np.ndarray:
    """By forward differences, with a column for each argument."""
    here = function(at)
    columns = [(function(at + x) - here) / x.sum() for x in np.diag(steps)]
    return np.transpose(columns).reshape(here.size, at.size)


class Quotes:
    """Prices as Newton's method moves them: in logs where their range is searched so."""

    def __init__(self, model: Transition, is_signed: bool) -> None:
        """If `is_signed`, only a price that must be positive is in logs."""
        self.model = model
        self.names, self.in_logs, self.spans = model.prices, np.zeros(0, bool), np.zeros(0)
        if isinstance(model.after, Equilibrium):
            table = model.agents.parameter_table
            is_positive = np.array([table[name].low >= 0 for name in self.names])
            self.in_logs = Market(model.after).in_logs & (is_positive | (not is_signed))
            self.spans = np.ptp(list(model.after.ranges.values()), axis=1)

    def of(self, prices: Mapping[str, float]) -> np.ndarray:
        found = np.array([prices[name] for name in self.names])
        found[self.in_logs] = np.log(found[self.in_logs])
        return found

    def prices(self, quotes: np.ndarray) -> dict[str, float]:
        found = np.where(self.in_logs, np.exp((quotes * self.in_logs).clip(-600, 600)), quotes)
        return dict(zip(self.names, found.tolist(), strict=True))

    def sizes(self, quotes: np.ndarray) -> np.ndarray:
        """What a change of each is relative to."""
        return np.where(self.in_logs, 1.0, np.maximum(np.abs(quotes), self.spans / 50))

    def responses(self, path: np.ndarray) -> np.ndarray:
        """The range of each over a path, up to its size. At rest, a millionth of its size."""
        sizes = self.sizes(path[-1])
        return np.minimum(np.ptp(path, axis=0), sizes) + 1e-6 * sizes

    def cleared_at(
        self,
        t: float,
        quotes: np.ndarray,
        totals: Callable[[dict[str, float]], Mapping[str, float]],
    ) -> np.ndarray:
        """The nearest quotes that clear one date's conditions, as far as they can at once.

        `totals` gives those of a distribution that is held, at any prices.
        """

        def gaps(trial: np.ndarray) -> np.ndarray:
            return self.model.gaps(t, prices := self.prices(trial), totals(prices))

        for _ in range(6 * bool(self.names)):
            changes = slopes(gaps, quotes, steps := PRICE_STEP * self.sizes(quotes)) * steps
            changes[np.abs(changes) < 1e-13] = 0
            if not (np.isfinite(changes).all() and changes.any()):
                break
            move = np.linalg.pinv(changes, 1e-7) @ gaps(quotes)
            quotes = quotes - steps * move
            if np.abs(move).max() < 1:
                break
        return quotes
