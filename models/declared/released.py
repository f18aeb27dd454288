"""Helpers of the declarations that a release's API reference showed, and that no solver needs.

They are kept so that programs written against that release go on working. Solvers read the same
things from the lowered problem. tests/models/test_released.py lists every such member.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..moments import moment_role


class EquilibriumViews:
    def gaps(self: Any, prices: Mapping[str, float], totals: Mapping[str, float]) -> np.ndarray:
        """The conditions' values; NaN for one that needs a total which is missing."""
        scope, given = self.scope.at(prices), {k: np.array(x) for k, x in totals.items()}
        given = dict.fromkeys(self.rates.values(), np.zeros(())) | given
        roles = (f"conditions['{name}']" for name in self.conditions)
        return np.array(
            [scope.evaluate(x, given) if scope.needs[x] <= given.keys() else np.nan for x in roles]
        )


class TransitionViews:
    @property
    def inherited(self: Any) -> list[str]:
        """The totals that follow from the distribution, whatever v and the controls are."""
        agents = self.agents
        means, needs = agents.moments_by_kind.means, agents.scope.needs
        chosen = [
            x for x in agents.moments if x not in means or needs[moment_role(x)] - {*agents.states}
        ]
        return [x for x in agents.totals if x not in (*chosen, "entrant_value")]

    @property
    def totals_taken(self: Any) -> list[str]:
        """By the conditions."""
        return sorted(set[str]().union(*self.after.scope.needs.values())) if self.prices else []

    def gaps(
        self: Any, t: float, prices: Mapping[str, float], totals: Mapping[str, float]
    ) -> np.ndarray:
        """The conditions' values at one date."""
        if not self.prices:
            return np.zeros(0)
        own = {name: x for name, x in totals.items() if name in self.after.scope.variables}
        return self.after.gaps({**self.values_at(t), **prices}, own)
