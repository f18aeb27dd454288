"""The states of the economy at which the master equation is imposed."""

from collections.abc import Iterator, Sequence
from functools import reduce

import numpy as np

from ...models import InputError
from .basis import Basis
from .economy import Economy, State
from .projection import Rule
from .shocks import Shocked

SAMPLES, FOR_EACH_SHOCK, OF_THE_HISTORY = 160, 140, 30
"""States at which the equation is imposed: in each regime, more for each continuous shock, and
some along the history that is reported."""
FOR_EACH_FUNCTION = 6
"""The least number of those states for each polynomial."""
BEYOND, USUAL = 0.1, 4.0
"""A history gets a warning if it leaves the range of the draw by this share of it, and is further
than so many standard deviations from the draw's mean."""
STRIDE = 4
"""A history need only be near the true one here, so one date in so many is simulated."""


def _evenly(places: np.ndarray, count: int) -> np.ndarray:
    return places[np.unique(np.linspace(0, places.size - 1, min(count, places.size)).astype(int))]


class Sample:
    """Some dates of a long draw of the shocks, and then some of each history."""

    def __init__(self, draw: Shocked, histories: Sequence[Shocked]) -> None:
        self.draw, self.histories = draw, histories
        count = SAMPLES + FOR_EACH_SHOCK * draw.continuous.shape[1]
        picked = [_evenly(np.flatnonzero(is_in), count) for is_in in draw.regimes.T]
        self.most_functions = min(x.size for x in picked) // FOR_EACH_FUNCTION
        self._parts = [(draw, np.concatenate(picked))]
        self.drawn = self._parts[0][1].size
        """The number of the states that come from the draw."""
        for history in histories:
            places = _evenly(np.arange(history.dates.size), OF_THE_HISTORY)
            some = np.union1d(places, np.arange(0, history.dates.size, STRIDE))
            self._parts.append((history.part(some), np.searchsorted(some, places)))
        self.shocked = reduce(Shocked.joined, (x.part(places) for x, places in self._parts))

    def states(self, economy: Economy, rule: Rule | None = None) -> list[State]:
        """Under a rule, or else under the steady state's v."""

        def simulated(own: Shocked) -> Iterator[State]:
            if rule:
                return rule.simulated(own)
            return economy.simulated(own, lambda *_: economy.steady.policy.v)

        found = []
        for own, places in self._parts:
            wanted = set(places.tolist())
            kept = {k: x for k, x in enumerate(simulated(own)) if k in wanted}
            found += [kept[k] for k in places]
        return found

    def require_room(self, basis: Basis) -> None:
        if len(basis.powers) > self.most_functions:
            raise InputError("There are too many shocks or regimes, or one of them is too rare.")

    def caveats(self, basis: Basis, masses: np.ndarray) -> list[str]:
        """One if a history goes further than the draw, in a shock or in the main feature."""
        features = basis.variables(self.shocked.continuous, masses)[:, : min(basis.features, 1)]
        pairs = [(self.draw.continuous, x.continuous) for x in self.histories]
        for seen, own in [*pairs, (features[: self.drawn], features[self.drawn :])]:
            margin = BEYOND * np.ptp(seen, axis=0)
            is_out = (own < seen.min(axis=0) - margin) | (own > seen.max(axis=0) + margin)
            if (is_out & (np.abs(own - seen.mean(axis=0)) > USUAL * seen.std(axis=0))).any():
                return [
                    "The history leaves the states that the economy visited in a simulation of "
                    f"length {self.draw.dates[-1]:.3g}. What agents expect there is extrapolated."
                ]
        return []
